"""Fitting a denoiser's tunable values to a noisy image, with no clean one."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, check_choice, check_size, full_precision, is_volume
from torchpatch.denoisers.base import Denoiser, as_pages
from torchpatch.denoisers.blind import white_noise_task
from torchpatch.denoisers.real_noise import WhiteNoiseTask
from torchpatch.denoisers.stacked import Stacked
from torchpatch.denoisers.tunable import is_tunable
from torchpatch.denoisers.wrapped import as_denoiser, in_eval_mode
from torchpatch.losses.sure import SURELoss, stein_errors
from torchpatch.losses.whiteness import WhitenessLoss, excess_energy, whiteness_and_energy
from torchpatch.noise.level import sigma_of_parts
from torchpatch.ops.complex_parts import for_both_parts, to_parts
from torchpatch.ops.crops import Crops
from torchpatch.ops.volume_layout import join_pages, unstack_pages
from torchpatch.progress import progress_bar
from torchpatch.whiteness import w_score

_PIXELS = 256 * 256
_VOXELS, _DEPTH = 4 * _PIXELS, 16  # an isotropic volume needs that many pages to be sliced along each axis
_MOST_MARGIN = 10
_SCORE_STRIDE = 3
# In raw units, where 0.5 changes a bandwidth by a factor of 1.6.
_FIRST_STEP, _LARGEST_STEP, _LAST_STEP = 0.5, 1.0, 0.02


def tune(
    denoiser: nn.Module,
    noisy: Tensor,
    sigma: Sigma = None,
    loss: Literal["whiteness", "sure"] | None = None,
    *,
    steps: int = 20,
    mask: Tensor | None = None,
    progress: bool = True,
) -> list[float]:
    """Fit a denoiser's tunable values to a noisy image, in place. It needs no clean image and no learning rate.

    The parameters named `raw_*` are fitted, unless they are frozen. Network weights and a PSF are left alone. A large
    image or batch is stood in for by crops that range from its flattest parts to its busiest. The values with the
    lowest loss are kept, also after Ctrl-C.

    Args:
        denoiser: Any of the denoisers, `Blind` around one, or your own Module that is called as `(noisy, sigma)`.
        noisy: `(B, C, H, W)`, `(C, H, W)` or `(B, C, D, H, W)`. A batch is fitted as a whole.
        sigma: Any form that the denoisers take. With `Blind`, which estimates the noise, leave it out.
        loss: `"whiteness"` for `WhitenessLoss`, or `"sure"` for `SURELoss`, here in units of sigma². By default, the
            denoiser's `tuning_loss`: SURE for the Wiener filters and the cascades, and whiteness for the others.
        steps: The most steps to take. It stops sooner once the values have settled.
        mask: True where a pixel is valid; broadcasts to `noisy`. NaN and infinite pixels are never valid.
        progress: Whether to show a bar on a terminal, when the fit takes over a second.

    Returns:
        The loss at each step. It is empty if the image has no noise to fit to.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = (torch.arange(64) > 30) + 0.1 * torch.randn(1, 1, 64, 64)
        >>> history = tp.tune(tp.NLM(bandwidth=20.0), noisy, 0.1)
        >>> min(history) < history[0]
        True
    """
    check_choice("loss", loss, ("whiteness", "sure", None))
    check_size("steps", steps)
    if not isinstance(denoiser, nn.Module):
        raise TypeError(f"denoiser must be a torch.nn.Module, got {denoiser!r}")
    if not _tunable_values(denoiser):
        raise ValueError(f"{type(denoiser).__name__} has nothing to tune: no parameter named raw_* requires a gradient")
    batch = as_pages(parts := to_parts(noisy))[0].detach()
    sigma, mask = for_both_parts(sigma, noisy), for_both_parts(mask, noisy)
    if len(batch) == 0:
        return []
    with _differentiable(denoiser) as fitted, full_precision(batch), in_eval_mode(fitted):
        image = _outside_inference(parts.detach().to(batch.dtype) if is_volume(parts) else batch)
        objective = _objective(as_denoiser(fitted), image, _outside_inference(sigma), _valid_pixels(image, mask), loss)
        if objective is None:
            return []
        with progress_bar("Tuning", steps, enabled=progress) as advance:
            return _minimise(objective, _tunable_values(fitted), steps, advance)


def _tunable_values(denoiser: nn.Module) -> list[nn.Parameter]:
    return [value for name, value in denoiser.named_parameters() if is_tunable(name) and value.requires_grad]


@contextmanager
def _differentiable(denoiser: nn.Module) -> Iterator[nn.Module]:
    """Switch autograd on. A denoiser that was built in inference mode can never use it, so a copy stands in for it."""
    with torch.inference_mode(False), torch.enable_grad():
        if not any(tensor.is_inference() for tensor in (*denoiser.parameters(), *denoiser.buffers())):
            yield denoiser
            return
        twin = copy.deepcopy(denoiser)
        try:
            yield twin
        finally:
            with torch.inference_mode():
                for value, fitted in zip(_tunable_values(denoiser), _tunable_values(twin), strict=True):
                    value.copy_(fitted)


def _outside_inference(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def _valid_pixels(batch: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return batch.isfinite()
    try:
        return batch.isfinite() & mask.to(batch.device, torch.bool).expand_as(batch)
    except RuntimeError:
        raise ValueError(f"mask must broadcast to {tuple(batch.shape)}, got shape {tuple(mask.shape)}") from None


def _objective(
    outer: Denoiser, batch: Tensor, sigma: Sigma, valid: Tensor, loss: str | None
) -> Callable[[], Tensor] | None:
    """Return the loss on a sample of the batch as a function of the denoiser's state, or `None` if it has no noise."""
    holed = batch if valid.all() else torch.where(valid, batch, torch.nan)
    task, crops, denoiser, options = (_sample_of_volumes if is_volume(batch) else _sample)(outer, holed, sigma)
    holed, image, level = as_pages(holed)[0], task.image, task.sigma
    known, usable = crops.cut(holed).isfinite(), crops.noisy_pixels(holed, level)
    if min(usable.shape[-2:]) < 2 or not usable.any():
        return None
    noisy, level = crops.cut(image), crops.cut(level)
    noisy = torch.where(known, noisy, torch.where(known, noisy, torch.nan).nanmean((2, 3), keepdim=True).nan_to_num())

    options |= {name: part.map(lambda values: values[crops.images]) for name, part in task.options.items()}
    if denoiser.takes_mask and not known.all():
        options["mask"] = known

    def denoise(images: Tensor) -> Tensor:
        return denoiser.blur(denoiser(images, crops.cut(task.told_sigma), **options))

    usable_level = crops.inside(level.expand_as(noisy)) * usable
    if (loss or denoiser.tuning_loss) == "whiteness":
        return lambda: _pooled_whiteness(crops.inside(denoise(noisy) - noisy) * usable, usable_level)

    # One probe for all steps makes the loss a smooth function, and the fit repeatable.
    coins = torch.randint(2, noisy.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    probe = (2 * coins - 1).to(noisy) * known
    variance = usable_level.square().sum((1, 2, 3), keepdim=True) / usable.sum((1, 2, 3), keepdim=True).clamp_min(1)
    weights = torch.where(usable, 1 / (variance * usable.sum()), 0.0)
    return lambda: (crops.inside(stein_errors(denoise, noisy, level, probe, SURELoss().step)) * weights).sum()


class _Sample(NamedTuple):
    task: WhiteNoiseTask
    crops: Crops
    denoiser: Denoiser
    """It takes the crops."""
    statistics: dict[str, Any]
    """Those of the whole images that the crops came from."""


def _sample(outer: Denoiser, batch: Tensor, sigma: Sigma) -> _Sample:
    task = white_noise_task(outer, batch, sigma)
    crops = Crops.choose(batch, task.sigma, pixels=_PIXELS, margin=min(task.denoiser.reach, _MOST_MARGIN))
    return _Sample(task, crops, task.denoiser, _statistics(task.denoiser, task.image, task.told_sigma, crops.images))


def _sample_of_volumes(outer: Denoiser, volume: Tensor, sigma: Sigma) -> _Sample:
    """The task and the crops are those of the pages."""
    batch, pages = as_pages(volume)
    if outer.takes_sigma:
        level = sigma_of_parts(outer.held_sigma if sigma is None else sigma, volume)
        sigma = unstack_pages(level.expand(-1, -1, pages, -1, -1))
    task, depth = white_noise_task(outer, batch, sigma, pages=pages), min(pages, _DEPTH)
    margin = min(task.denoiser.reach, _MOST_MARGIN)
    crops = Crops.choose_slabs(batch, task.sigma, pages, depth, pixels=_VOXELS, margin=margin)
    montage, told = (join_pages(each.expand(-1, -1, *batch.shape[2:]), pages) for each in (task.image, task.told_sigma))
    statistics = _statistics(task.denoiser, montage, told, [page // pages for page in crops.images[::depth]])
    return _Sample(task, crops, Stacked(task.denoiser, depth), statistics)


def _statistics(denoiser: Denoiser, batch: Tensor, sigma: Tensor, images: list[int]) -> dict[str, Any]:
    return {
        name: part[images] if isinstance(part, Tensor) and part.shape[:1] == batch.shape[:1] else part
        for name, part in denoiser.image_statistics(batch, sigma).items()
    }


def _pooled_whiteness(residual: Tensor, sigma: Tensor) -> Tensor:
    """`WhitenessLoss` with the crops as one image: a busy crop may rightly keep noise that a flat one loses."""
    loss = WhitenessLoss()
    patch_size = min(loss.patch_size, *residual.shape[-2:])
    score = w_score(residual, patch_size, min(_SCORE_STRIDE, patch_size)).mean()
    excess = excess_energy(residual.flatten(0, 1)[None], sigma.flatten(0, 1)[None])[0]
    return whiteness_and_energy(score, excess, loss.energy_weight)


def _minimise(
    objective: Callable[[], Tensor], values: list[nn.Parameter], steps: int, advance: Callable[[int], None]
) -> list[float]:
    """Rprop: each value steps against its gradient's sign, further while the sign holds and half as far when it turns.

    Signs alone make it blind to the loss's scale, which varies a thousandfold between a plateau and a slope.
    `torch.optim.Rprop` would spend a second pass of the denoiser on every turn.
    """
    point = best = _flatten_on_host(values)
    first_step = _FIRST_STEP / math.sqrt(len(point))
    step, previous = torch.full_like(point, first_step), torch.zeros_like(point)
    history: list[float] = []
    try:
        for _ in range(steps):
            _assign(values, point)
            loss = objective()
            if not loss.isfinite():
                if not history:
                    raise ValueError("the loss is not finite: the denoiser returned NaN or infinite values")
                point, step = (point + best) / 2, step / 2
                continue
            if loss.item() < min(history, default=math.inf):
                best = point
            history.append(loss.item())
            advance(1)
            gradients = torch.autograd.grad(loss, values, materialize_grads=True)
            sign = _flatten_on_host(gradients).nan_to_num().sign()
            agreement = sign * previous
            step = torch.where(agreement < 0, step / 2, torch.where(agreement > 0, step * 1.2, step))
            step = step.clamp_max(_LARGEST_STEP * first_step / _FIRST_STEP)
            if (step * sign).abs().max() < _LAST_STEP * first_step / _FIRST_STEP:
                break
            point, previous = point - sign * step, sign
    finally:
        _assign(values, best)
    return history


def _flatten_on_host(tensors: Sequence[Tensor]) -> Tensor:
    flat = torch.cat([tensor.detach().flatten().cpu() for tensor in tensors])
    return flat.to(torch.promote_types(flat.dtype, torch.float32))


@torch.no_grad()
def _assign(values: list[nn.Parameter], point: Tensor) -> None:
    for value, part in zip(values, point.split([value.numel() for value in values]), strict=True):
        value.copy_(part.view_as(value))
