"""The layers and losses that are checked and timed on a device, at their default sizes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torchpatch as tp

SIGMA = 0.1

Call = Callable[[Any, Tensor, Tensor], Tensor]
"""Runs a layer on an image, beside which it may use a second one."""


def _dncnn(channels: int) -> nn.Module:
    """The 17 layers of Zhang and others (2017), untrained: a yardstick that every reader knows."""
    layers: list[nn.Module] = [nn.Conv2d(channels, 64, 3, padding=1), nn.ReLU(inplace=True)]
    for _ in range(15):
        layers += [nn.Conv2d(64, 64, 3, padding=1, bias=False), nn.BatchNorm2d(64), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers, nn.Conv2d(64, channels, 3, padding=1))


def _denoise(layer: Any, image: Tensor, _: Tensor) -> Tensor:
    return layer(image, SIGMA)


def _with_sigma_map(layer: Any, image: Tensor, other: Tensor) -> Tensor:
    return layer(image, SIGMA * (0.7 + other[:, :1].abs()))


def _alone(layer: Any, image: Tensor, _: Tensor) -> Tensor:
    return layer(image)


def _compare(layer: Any, image: Tensor, other: Tensor) -> Tensor:
    return layer(image, other)


def _compare_at_sigma(layer: Any, image: Tensor, other: Tensor) -> Tensor:
    return layer(image, other, SIGMA)


def _sure(loss: Any, image: Tensor, _: Tensor) -> Tensor:
    """This denoiser's divergence is the same for every probe, and each device draws its own."""
    return loss(lambda noisy, _: 0 * noisy + image.mean(), image, SIGMA)


# For each name: the layer for so many channels, and how it is called. Those that matter most come first.
TIMED: dict[str, tuple[Callable[[int], nn.Module], Call]] = {
    "DnCNN": (_dncnn, _alone),
    "NLM": (lambda _: tp.NLM(), _denoise),
    "NLM-WDM": (lambda _: tp.NLM(distance="wdm"), _denoise),
    "WhitenessLoss": (lambda _: tp.WhitenessLoss(), _compare_at_sigma),
    "WienerNet": (lambda _: tp.WienerNet(), _denoise),
    "CAWF": (lambda _: tp.CAWF(), _denoise),
    "NonLocal": (lambda channels: tp.NonLocal(channels, value_channels=16), _alone),
    "WDMLoss": (lambda _: tp.WDMLoss(), _compare),
    "WhitenessLoss-no-sigma": (lambda _: tp.WhitenessLoss(), _compare),
    "AWF": (lambda _: tp.AWF(), _denoise),
    "AdaptiveNLM": (lambda _: tp.AdaptiveNLM(), _denoise),
    "CascadeNet": (lambda _: tp.CascadeNet(), _denoise),
    "RCR": (lambda _: tp.RCR(), _denoise),
}
LAYERS = TIMED | {
    "NLM-box-max-map": (lambda _: tp.NLM(patch_kernel="box", self_weight="max"), _with_sigma_map),
    "NLM-no-sigma": (lambda _: tp.NLM(), _alone),
    "CAWF-blur": (lambda _: tp.CAWF.preset("blur", psf=tp.gaussian_psf(1.0).float()), _with_sigma_map),
    "Deblur": (lambda _: tp.Deblur(tp.NLM(), psf=tp.gaussian_psf(1.0).float(), steps=2), _denoise),
    "RCR-one-iteration": (lambda _: tp.RCR(iterations=1), _denoise),
    "Cascade": (lambda _: tp.Cascade(), _with_sigma_map),
    "Prior": (lambda _: tp.Prior(tp.NLM()), _denoise),
    "WScore": (lambda _: tp.WScore(stride=4), _compare),
    "ResidualCorrelationLoss": (lambda _: tp.ResidualCorrelationLoss(), _compare_at_sigma),
    "RecorruptionLoss": (lambda _: tp.RecorruptionLoss(), _sure),
    "SURELoss": (lambda _: tp.SURELoss(), _sure),
}

# DnCNN is not ours. Over RCR's ten iterations, rounding in float32 changes the dictionary, and so the gradient.
ONLY_TIMED = "DnCNN", "RCR"


def training_step(
    name: str, shape: tuple[int, ...], device: torch.device, *, backward: bool = True, compiled: bool = False
) -> Callable[[], None]:
    """The pixels are random, since nothing that runs on a GPU depends on them."""
    build, call = LAYERS[name]
    layer = build(shape[1]).to(device).train(backward)
    if compiled:
        torch.compiler.reset()
        layer.compile(fullgraph=True)
    image, other = torch.rand(shape, device=device, requires_grad=True), torch.rand(shape, device=device)

    def step() -> None:
        with torch.set_grad_enabled(backward):
            result = call(layer, image, other)
        if backward:
            torch.autograd.grad(result.sum(), [image, *layer.parameters()], allow_unused=True)

    return step
