"""`adapt`: noisy images in, and a model that suits them out."""

import copy
import math
import random
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import nn

from torchpatch.adaptation.check import FEWEST_PIECES, HeldOutCheck
from torchpatch.adaptation.pieces import Piece, gather_pieces
from torchpatch.adaptation.training import STAGES, Budget, Stage, train
from torchpatch.checks import check_size
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.blind import unwrap
from torchpatch.denoisers.brightness_correction import BrightnessCorrection
from torchpatch.denoisers.wrapped import in_eval_mode, in_unit_range
from torchpatch.pipeline.devices import CPU, resolve_device
from torchpatch.pipeline.methods import build_denoiser, choose_method
from torchpatch.progress import progress_bar

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.2, 128
_READING_SHARE, _CHECKING_SHARE = 0.2, 0.05  # the most of the time that reading, and that each check, may take
_BAR_STEPS = 1000


class Adaptation(NamedTuple):
    model: nn.Module
    improved: bool
    summary: str


def adapt(
    noisy: Any,
    sigma: Any = None,
    *,
    model: nn.Module | None = None,
    seconds: float = 300.0,
    steps: int | None = None,
    channel_axis: int | None = None,
    nodata: float | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> nn.Module:
    """Fine-tune a copy of a denoiser on noisy images alone, for data that looks nothing like photographs.

    Up to a fifth of the images' area is held out. Unless the new weights are clearly better there, the copy comes back
    unchanged, with a warning that says why. Ctrl-C ends the training and keeps the best weights so far.

    Args:
        noisy: What `denoise` takes: an array, a tensor or a `torchpatch.io.Picture`. Or a list of them, of any sizes.
        sigma: As for `denoise`, or one value for each image of a list. By default the noise is modelled.
        model: Any Module of `(noisy, sigma)`, or `Blind` around one. By default, the denoiser of `method="auto"`.
        seconds: The time budget. It stops sooner once the held-out pixels show no more progress.
        steps: The most steps in each stage of the training. With time to spare, this makes a run repeatable.
        channel_axis: As for `denoise`.
        nodata: As for `denoise`.
        device: Where to train, and to leave the copy. By default, where the model is. `"auto"` takes a GPU if
            there is one.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        The copy, for `denoise(image, method=copy)` and for `save`.

    Example:
        >>> import numpy as np, torchpatch as tp
        >>> stripes = np.sin(np.arange(128) / 4) + np.random.default_rng(0).normal(0, 0.2, (12, 64, 128))
        >>> model = tp.adapt(stripes, 0.2, model=tp.NLM(bandwidth=0.01, search_size=7), steps=40)
        >>> bool(model.bandwidth > 0.01)
        True
    """
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < seconds < math.inf:
        raise ValueError(f"seconds must be finite and above 0, got {seconds!r}")
    if steps is not None:
        check_size("steps", steps)
    images = list(noisy) if isinstance(noisy, list | tuple) else [noisy]
    if not images:
        raise ValueError("noisy must hold at least one image, got an empty list")
    has_own_sigmas = isinstance(noisy, list | tuple) and isinstance(sigma, list | tuple)
    if has_own_sigmas and len(sigma) != len(images):
        raise ValueError(f"sigma must hold one value for each of the {len(images)} images, got {len(sigma)}")
    jobs = list(zip(images, sigma if has_own_sigmas else [sigma] * len(images), strict=True))
    random.Random(0).shuffle(jobs)  # there may not be time to read them all
    options: dict[str, Any] = {"channel_axis": channel_axis, "nodata": nodata}
    result = adapt_to(jobs, model, Budget(seconds, steps), device=device, progress=progress, **options)
    if not result.improved:
        warnings.warn(result.summary, stacklevel=2)
    return result.model


def adapt_to(
    images_and_sigmas: Iterable[tuple[Any, Any]],
    model: nn.Module | None,
    budget: Budget,
    *,
    stages: Sequence[Stage] = STAGES,
    device: torch.device | str | None = None,
    progress: bool = True,
    **options: Any,
) -> Adaptation:
    """Adapt a copy of the model, and say how it went. `options` are `channel_axis` and `nodata`."""
    if model is not None and not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {model!r:.60}; torchpatch.load reads one from a file")
    with torch.inference_mode(False), torch.enable_grad(), _progress(progress) as show:
        model = copy.deepcopy(build_denoiser(choose_method("auto"), None, float, CPU) if model is None else model)
        denoiser = _trainable_part(model.to(resolve_device(device)))
        options |= {"noise": unwrap(model).noise, "stripes": unwrap(model).stripes}
        gathered = gather_pieces(images_and_sigmas, denoiser, lambda: budget.spent() > _READING_SHARE, **options)
        if len(gathered) < 2 * FEWEST_PIECES:
            reason = "there are too few noisy pixels both to train and to check. It takes about 256×256 at the least"
            return _unchanged(model, reason)
        pieces = [piece for piece in gathered if not piece.is_correlated]
        if len(pieces) < 2 * FEWEST_PIECES:
            return _unchanged(model, "the noise is correlated, as a camera's is, so no gain can be checked")
        held_out = min(max(round(_HELD_OUT_SHARE * len(pieces)), FEWEST_PIECES), _MOST_HELD_OUT)
        with in_eval_mode(denoiser), _with_correction(denoiser, pieces):
            with torch.no_grad():  # a first call may compile kernels, which must not cut the check short
                pieces[0].denoised(denoiser, pieces[0].noisy)
            start = budget.spent()
            check = HeldOutCheck(denoiser, pieces[:held_out], lambda: budget.spent() > start + _CHECKING_SHARE)
            end = 1 - (budget.spent() - start)  # which leaves time for the last check
            verdict = train(denoiser, pieces[held_out:], check, budget, stages=stages, end=end, show=show)
    if not verdict.is_better:
        return _unchanged(model, "training did not clearly improve it on held-out pixels")
    return Adaptation(model, True, f"better by about {verdict.decibels:.2f} dB on held-out pixels")


def _unchanged(model: nn.Module, reason: str) -> Adaptation:
    return Adaptation(model, False, f"the model is unchanged: {reason}")


def _trainable_part(model: Any) -> Denoiser:
    """The denoiser of white noise inside any `Blind`."""
    model = unwrap(model).denoiser
    denoiser = in_unit_range(model)
    if not any(value.requires_grad for value in denoiser.parameters()):
        raise ValueError(f"{type(model).__name__} has nothing to adapt: no parameter requires a gradient")
    if denoiser.deblurs:
        raise ValueError("a model that deblurs cannot be adapted: use torchpatch.tune")
    return denoiser


@contextmanager
def _with_correction(denoiser: Denoiser, pieces: Sequence[Piece]) -> Iterator[None]:
    """Offer the denoiser a correction by brightness for these pieces, and take it back if it has learned none."""
    grey = [piece for piece in pieces if piece.noisy.shape[1] == 1]
    has_own_forward = type(denoiser).forward is not Denoiser.forward  # which would not apply it
    if has_own_forward or hasattr(denoiser, "tones") or not grey:
        yield
        return
    values = torch.cat([piece.noisy[piece.usable][::61] for piece in grey]).float().cpu()
    sigmas = torch.stack([piece.told_sigma.mean() for piece in grey]).float().cpu()
    (darkest, brightest), (least, most) = (
        each.quantile(torch.tensor([0.002, 0.998])).tolist() for each in (values, sigmas)
    )
    denoiser.tones = correction = BrightnessCorrection((darkest, max(brightest, darkest + most)), (least, most)).to(
        next(denoiser.parameters())
    )
    yield
    if not correction.last.any():
        del denoiser.tones


@contextmanager
def _progress(enabled: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that is told the share of the work that is done."""
    shown = 0

    def show(share: float) -> None:
        nonlocal shown
        before, shown = shown, round(_BAR_STEPS * share)
        advance(shown - before)

    with progress_bar("Adapting", _BAR_STEPS, enabled=enabled) as advance:
        yield show
