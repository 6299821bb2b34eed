"""The choices that the pages of a stack share: one noise model and one denoiser."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

import torchpatch as tp
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.wrapped import as_denoiser, in_unit_range
from torchpatch.noise.spread import centre_and_spread, relative_noise
from torchpatch.pipeline.defects import count_scattered
from torchpatch.pipeline.devices import device_for, placed_on
from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.methods import BLUR, Method, build_denoiser, choose_method
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.settings import Settings

_MOST_SAMPLED_VALUES, _MOST_SAMPLED_PAGES = 32_000_000, 32
_ENOUGH_SAMPLED_PIXELS = 1 << 20
_LEAST_DEBLURRING_NOISE = 0.015  # of the image's spread. With none, the inverse of a blur has no bound
_MOST_INTERPOLATED_SHARE = 0.1  # with more pixels missing, CAWF's filling is worth its weaker denoising


@dataclass(frozen=True)
class Plan:
    name: str
    denoiser: Denoiser
    """The filter for white noise."""
    strength: float
    device: torch.device
    model: "tp.NoiseModel | None"
    """The noise of pages that come with no sigma, pooled over them."""
    noise: str
    """The noise, in words."""
    tuned: dict[str, float]
    frames: int
    """How many pages a search may span."""

    def on(self, device: torch.device) -> "Plan":
        return (
            self if device == self.device else replace(self, denoiser=placed_on(self.denoiser, device), device=device)
        )


def make_plan(pages: Sequence[NoisyPage], settings: Settings) -> Plan:
    sampled = sample_pages(pages)
    batch = sampled[0].encoded() if len(sampled) == 1 else torch.cat([page.encoded() for page in sampled])
    kind, given = pages[0].kind, [page.sigma for page in sampled if page.sigma is not None]
    kind.check(sampled[0].sampled_rows(64))
    sigma = torch.stack(given).to(batch) if given else None
    model = None if given else sampled[0].model or kind.fit(batch, pooled=True)
    method, strength = settings.method, settings.strength
    device = device_for(pages[0], settings)

    def noisiness() -> float:
        level = strength * (tp.estimate_sigma(batch).view(-1, 1, 1, 1) if sigma is None else sigma)
        return relative_noise(level, centre_and_spread(batch)[1]).median().item()

    need = "an error map" if pages[0].error is not None else BLUR if settings.psf is not None else None
    if isinstance(method, str):
        if method == "auto" and need is None and any(page.has_holes for page in pages) and _is_riddled(batch):
            method = "cawf"
        name = choose_method(method, need)
        with torch.device("cpu"):
            denoiser = build_denoiser(name, settings.psf, noisiness, device)
    else:
        name, denoiser = name_of(method), _adopt(method, settings, device, need)
    frames = _frames_for(denoiser, name, settings)
    tuned = {}
    if settings.tune and name == "deblur":
        warn("deblur was not tuned, since the residual cannot show amplified noise: change its strength instead")
    elif settings.tune:
        if denoiser.pretrained:
            warn(f"{name} is already trained, and tuning it often makes it worse")
        denoiser = copy.deepcopy(denoiser)  # others may hold it
        tuned = _tune(denoiser, batch.to(device), None if sigma is None else sigma.to(device), strength, pages[0].model)
    kind.check_method(deblurs=denoiser.deblurs)
    if model is not None and denoiser.deblurs:
        model = model.with_least_sigma(_LEAST_DEBLURRING_NOISE * centre_and_spread(batch)[1].median())
    noise = str(model) if sigma is None else f"sigma {sigma.mean().item():g}"
    noise = kind.describe(noise) + (", as given" if given or pages[0].model is not None else "")
    return Plan(name, denoiser, strength, device, model, noise, tuned, frames)


def sample_pages(pages: Sequence[NoisyPage]) -> list[NoisyPage]:
    """Evenly spaced pages, as many as a model needs and memory allows."""
    enough = max(_MOST_SAMPLED_PAGES, _ENOUGH_SAMPLED_PIXELS // pages[0].area)
    count = min(len(pages), enough, max(1, _MOST_SAMPLED_VALUES // pages[0].pixels.numel()))
    return [pages[(2 * index + 1) * len(pages) // (2 * count)] for index in range(count)]


def name_of(method: Method) -> str:
    return choose_method(method) if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def _frames_for(denoiser: Denoiser, name: str, settings: Settings) -> int:
    if settings.frames is None:
        return denoiser.frames if settings.method == "auto" and denoiser.takes_volumes else 1
    if settings.frames > 1 and not denoiser.takes_volumes:
        raise ValueError(f"{name} has no 3-D form, so frames must be 1, got {settings.frames}")
    return settings.frames


def _is_riddled(batch: Tensor) -> bool:
    return count_scattered(~batch.isfinite()) > _MOST_INTERPOLATED_SHARE * batch[:, 0].numel()


def _adopt(method: Callable[..., Tensor], settings: Settings, device: torch.device, need: str | None) -> Denoiser:
    """Make a user's own Module or function ready for tiles."""
    if settings.psf is not None:
        raise ValueError("psf goes with the methods auto, cawf and awf: give a Module its psf when you build it")
    if need and not as_denoiser(method).gives_error:
        raise ValueError(f"{name_of(method)} cannot make {need}, since it has no with_error method")
    return in_unit_range(placed_on(method, device) if isinstance(method, nn.Module) else method)


def _tune(
    denoiser: Denoiser, batch: Tensor, sigma: Tensor | None, strength: float, model: "tp.NoiseModel | None"
) -> dict[str, float]:
    """Tune in place, and return the values that changed."""
    before = _tunable_values(denoiser)
    if sigma is None:
        tp.tune(tp.Blind(denoiser, strength=strength, noise=model), batch, progress=False)
    else:
        tp.tune(denoiser, batch, strength * sigma, progress=False)
    return {name: value for name, value in _tunable_values(denoiser).items() if value != before[name]}


def _tunable_values(denoiser: nn.Module) -> dict[str, float]:
    """The natural value of each `raw_<name>` in a denoiser, averaged over the places that have that name."""
    values: dict[str, list[Tensor]] = {}
    for path, raw in denoiser.named_parameters():
        owner, _, name = path.rpartition(".")
        if name.startswith("raw_"):
            values.setdefault(name[4:], []).append(getattr(denoiser.get_submodule(owner), name[4:], raw).flatten())
    return {name: torch.cat(parts).mean().item() for name, parts in values.items()}
