"""Is a back end right on a device? Each check yields rows of results, and raises nothing for a mere mismatch."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchpatch as tp
from benchmarks.layers import LAYERS, SIGMA

Row = dict[str, Any]

SIZE = 37, 45
# In float32 the last bit decides between mirrored patches, and between RCR's atoms. So a device may stray from the
# exact result some times further than the CPU does in float32, up to a limit.
_EXACT, _ROUNDING, _TIMES_THE_CPU, _MOST = 1e-6, 3e-4, 10, 0.3


def photograph() -> np.ndarray:
    """A part of scikit-image's `camera`, which is CC0, binned to 16 bits."""
    return np.load(Path(__file__).with_name("photograph.npy"))


def compare_layer(name: str, device: torch.device, backend: Any) -> Iterator[Row]:
    """Compare the result and the gradients with those of the torch back end on the CPU, in float64."""
    torch.backends.cudnn.allow_tf32 = False
    cpu = torch.device("cpu")
    for channels, dtype in (3, torch.float32), (1, torch.float32), (1, torch.float64):
        if dtype == torch.float64 and device.type == "mps":
            continue
        with tp.use_backend("torch"):
            exact = _result_and_gradients(name, channels, cpu, torch.float64)
            scatter = _errors(_result_and_gradients(name, channels, cpu, dtype), exact)
        with tp.use_backend(backend) as used:
            errors = _errors(_result_and_gradients(name, channels, device, dtype), exact)
        limits = [
            _EXACT if dtype == torch.float64 else min(_ROUNDING + _TIMES_THE_CPU * each, _MOST) for each in scatter
        ]
        passed = all(error <= limit for error, limit in zip(errors, limits, strict=True))
        yield {
            "case": f"{channels} channel(s), {dtype}",
            "passed": passed,
            "errors": errors,
            "limits": limits,
            "used": used,
        }


def _result_and_gradients(name: str, channels: int, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """Return the result, the image's gradient, and all of the parameters' gradients as one."""
    torch.manual_seed(0)
    build, call = LAYERS[name]
    layer, clean = build(channels).to(device, dtype), _crops(2, channels, SIZE)
    image = (clean + SIGMA * torch.randn_like(clean)).to(device, dtype).requires_grad_()
    result = call(layer, image, clean.to(device, dtype))
    weights = 1 + torch.randn(result.shape, generator=torch.Generator().manual_seed(1))
    leaves = [image, *(value for value in layer.parameters() if value.requires_grad)]
    by_image, *others = torch.autograd.grad(result, leaves, weights.to(result), materialize_grads=True)
    found = result.detach(), by_image, *([torch.cat([each.flatten() for each in others])] if others else [])
    return [each.cpu().double() for each in found]


def _crops(count: int, channels: int, size: tuple[int, int]) -> Tensor:
    picture = torch.from_numpy(photograph() / 65535).float()
    crops = [picture[20 * index :, 30:][: size[0], : size[1]] for index in range(count)]
    return torch.stack(crops)[:, None] * torch.linspace(1, 0.6, channels).view(-1, 1, 1)


def _errors(found: list[Tensor], exact: list[Tensor]) -> list[float]:
    """Relative, in the L2 norm. NaN counts as the largest error."""
    errors = ((each - right).norm() / right.norm().clamp_min(1e-30) for each, right in zip(found, exact, strict=True))
    return [error.nan_to_num(1e30).item() for error in errors]


def denoise_arrays(name: str, device: torch.device, backend: Any) -> Iterator[Row]:
    """`tp.denoise`, with no sigma, must gain on 16-bit photon counts as much as it does on the CPU."""
    picture = photograph() / 4 + 1000
    clean = np.stack([picture[page:, 2 * page :][:96, :96] for page in range(5)]) if name == "stack" else picture
    noisy = (np.random.default_rng(0).poisson(clean / 200) * 200).astype(np.uint16)

    def gain(result: np.ndarray) -> float:
        return float(10 * np.log10(np.square(noisy - clean).mean() / np.square(result - clean).mean()))

    expected = gain(tp.denoise(noisy))
    with tp.use_backend(backend) as used:
        result = tp.denoise(noisy, device=device)
    passed = result.dtype == np.uint16 and gain(result) > max(3, expected - 0.05)
    yield {"case": "uint16", "passed": passed, "gain_db": gain(result), "gain_db_on_cpu": expected, "used": used}


def train(name: str, device: torch.device, backend: Any) -> Iterator[Row]:
    """A network with our layers and losses in it must learn, in float32 and under autocast."""
    for lowered in (False, True):
        torch.manual_seed(0)
        clean = _crops(4, 1, SIZE).to(device)
        noisy = clean + SIGMA * torch.randn_like(clean)
        features = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), tp.NonLocal(8), nn.Conv2d(8, 1, 3, padding=1))
        modules = nn.ModuleList([features, LAYERS[name][0](1)]).to(device)
        optimiser, losses = torch.optim.Adam(features.parameters(), 2e-3), []
        with tp.use_backend(backend) as used:
            for _ in range(12):
                with torch.autocast(device.type, enabled=lowered):
                    denoised = modules[1](noisy + features(noisy), SIGMA)
                    loss = (denoised - clean).square().mean() + 1e-4 * tp.WhitenessLoss()(denoised, noisy, SIGMA)
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                losses.append(loss.item())
        case = "autocast" if lowered else "float32"
        yield {"case": case, "passed": losses[-1] < 0.8 * losses[0], "losses": [losses[0], losses[-1]], "used": used}
