"""`evaluate`: several denoisers on the same images."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_batch, as_map, check_choice
from torchpatch.denoisers.wrapped import check_denoiser, checked, in_eval_mode
from torchpatch.evaluation.calls import Noise, call_of
from torchpatch.evaluation.quality import decibels, mean_square, peak_of, ssim
from torchpatch.evaluation.report import Evaluation, Scores
from torchpatch.evaluation.risk import Risk, Trial
from torchpatch.losses.probing import Probed
from torchpatch.noise.model import NoiseModel
from torchpatch.pipeline.methods import METHODS, Method
from torchpatch.progress import progress_bar
from torchpatch.whiteness import residual_under, w_score

Images: TypeAlias = Tensor | np.ndarray | Sequence[Tensor | np.ndarray]

_LEAST_SIDE = 16
_PILOT = "auto"
_ADDED_NOISE = 0.3  # as a share of the noise
_SAMPLE = 1 << 16
_SEED = 0x5EED_CAFE


def evaluate(
    denoisers: Mapping[str, Method],
    noisy: Images,
    *,
    sigma: Sigma | NoiseModel = None,
    clean: Images | None = None,
    data_range: float | None = None,
    progress: bool = True,
) -> Evaluation:
    """Compare denoisers on the same images. It needs no clean ones.

    Each denoiser runs twice on each image, in evaluation mode: once as it is, and once with a little noise added, which
    shows how much noise it lets through. The default denoiser runs too, and the errors are estimated relative to its
    result. On a camera's noise the estimate cannot show that a method is slightly better than the default.

    Args:
        denoisers: Maps each name to a Module or a function, or to the name of a method of `denoise`. It is given
            `(1, C, H, W)` in floating point and the image's own units, and `sigma` if there is one and it takes one.
            If it needs a sigma and there is none, it is told the estimated level.
        noisy: An image, a batch, or a list of either, which may differ in size. A tensor is `(H, W)`, `(C, H, W)` or
            `(B, C, H, W)`, and an array is `(H, W)` or `(H, W, C)`.
        sigma: The level of white noise: a number, one value per image, or a map. Or a `NoiseModel`, with one entry or
            one per image. By default each image's noise is modelled.
        clean: The clean images, in the same order and units. They add the true PSNR and SSIM.
        data_range: The peak of PSNR and SSIM. By default it is 1 or 255 if the images suit that, or else their span.
        progress: Whether long work shows a progress bar on a terminal.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = (torch.arange(64) > 30) + 0.1 * torch.randn(1, 64, 64)
        >>> tp.evaluate({"nothing": lambda image: image, "nlm": tp.NLM()}, [noisy], sigma=0.1).best
        'nlm'
    """
    _check_denoisers(denoisers)
    images = list(_each_image(noisy, "noisy"))
    if not images:
        raise ValueError("noisy must hold at least one image")
    references = _references(clean, images)
    if data_range is None:
        data_range = max(map(peak_of, references or images))
    elif not 0 < data_range < math.inf:
        raise ValueError(f"data_range must be finite and above 0, got {data_range!r}")

    scores: dict[str, list[Scores]] = {name: [] for name in denoisers}
    examples: dict[str, Tensor] = {}
    with ExitStack() as stack, torch.no_grad():
        for module in (method for method in denoisers.values() if isinstance(method, nn.Module)):
            stack.enter_context(in_eval_mode(module))
        advance = stack.enter_context(progress_bar("Evaluating", len(images) * len(denoisers), enabled=progress))
        for index, (image, noise) in enumerate(zip(images, _noise_of_each(sigma, images), strict=True)):
            judge = _Judge(image, noise, references[index] if references else None, data_range, index)
            for name, method in denoisers.items():
                try:
                    found, result = judge.score(method)
                except Exception as error:
                    error.add_note(f"while evaluating {name!r} on image {index}")
                    raise
                scores[name].append(found)
                examples.setdefault(name, result[0])
                advance(1)
    return Evaluation(scores, examples, data_range)


class _Judge:
    """Scores denoisers on one image. All of them get the same probe, so that its chance cancels in a comparison."""

    def __init__(self, noisy: Tensor, given: Noise | None, clean: Tensor | None, peak: float, index: int) -> None:
        self.noisy, self.given, self.clean, self.peak = noisy, given, clean, peak
        noise = given if given is not None else NoiseModel.estimate(noisy)
        noise = _most_likely(noise) if isinstance(noise, NoiseModel) else noise
        self.model = noise if isinstance(noise, NoiseModel) else None
        if given is None and self.model is not None and (self.model.is_unsure | self.model.is_clean).item():
            warnings.warn(
                f"image {index} shows no noise, or leaves its level open, so its estimated PSNR is unsure: give sigma=",
                stacklevel=3,
            )
        probed = Probed.of(lambda image: image, noisy, noise)
        self.level = math.sqrt(mean_square(probed.sigma))
        # Not the stream of a small seed, from which the user may have drawn the image's own noise.
        self.probe = probed.sigma * probed.unit_noise(torch.Generator().manual_seed(_SEED + index))
        self.added = _added_share(noisy, self.level)
        self.risk = Risk.of(noisy, self._trial(_PILOT, noise), self.level**2, self.model)

    def score(self, method: Method) -> tuple[Scores, Tensor]:
        trial = self._trial(method, self.given)
        result, is_finite = trial.result, trial.covariance.isfinite().all()
        return Scores(
            estimated_psnr=decibels(self.risk(trial), self.peak) if is_finite else math.nan,
            w_score=w_score(residual_under(self.model, result, self.noisy)).item(),
            residual_energy=mean_square(result - self.noisy) / self.level**2 if self.level else math.nan,
            seconds=trial.seconds,
            psnr=None if self.clean is None else decibels(mean_square(result - self.clean), self.peak),
            ssim=None if self.clean is None else ssim(result, self.clean, self.peak),
        ), result

    def _trial(self, method: Method, given: Noise | None) -> Trial:
        call = call_of(method, self.noisy, given, self.level)

        def run(images: Tensor, louder: float) -> Tensor:
            return checked(call(images, louder), images).to(images)

        return Trial.of(run, self.noisy, self.probe, self.added)


def _most_likely(model: NoiseModel) -> NoiseModel:
    """An unsure model states a cautious level, which favours the methods that do least. Take its bounds' middle."""
    if model.upper is None or not model.is_unsure.item():
        return model
    return replace(model, sigmas=model.sigmas.sqrt() * model.upper.sqrt())


def _added_share(noisy: Tensor, level: float) -> float:
    """A method that works in whole levels, as of 8 bits, would round away a probe of less than half of one."""
    gaps = noisy.flatten()[:_SAMPLE].cpu().unique().diff()
    return min(max(gaps.min().item() / (2 * level), _ADDED_NOISE), 1.0) if level and len(gaps) else _ADDED_NOISE


def _check_denoisers(denoisers: Mapping[str, Method]) -> None:
    if not isinstance(denoisers, Mapping):
        raise TypeError(f"denoisers must be a dict from names to denoisers, got {type(denoisers).__name__}")
    if not denoisers:
        raise ValueError("denoisers must hold at least one denoiser")
    for name, method in denoisers.items():
        if isinstance(method, str):
            check_choice(f"denoisers[{name!r}]", method, METHODS)
        else:
            check_denoiser(method)


def _each_image(images: Images, name: str) -> Iterator[Tensor]:
    """Yield each as `(1, C, H, W)` in floating point."""
    for item in images if isinstance(images, Sequence) and not isinstance(images, str) else [images]:
        if isinstance(item, np.ndarray):
            if item.ndim not in (2, 3):
                raise ValueError(f"an array in {name} must have shape (H, W) or (H, W, C), got {item.shape}")
            item = torch.from_numpy(np.atleast_3d(item).astype(np.result_type(item, np.float32), order="C")).movedim(
                2, 0
            )
        if not isinstance(item, Tensor):
            raise TypeError(f"{name} must hold tensors or NumPy arrays, got {type(item).__name__}")
        item = item.detach().to(torch.promote_types(item.dtype, torch.float32))
        batch = as_batch(item[None] if item.ndim == 2 else item, name).contiguous()
        if min(batch.shape[2:]) < _LEAST_SIDE:
            raise ValueError(f"{name} must be at least {_LEAST_SIDE} pixels high and wide, got {tuple(batch.shape)}")
        if not batch.isfinite().all():
            raise ValueError(f"{name} has NaN or infinite pixels, which cannot be scored: crop them away")
        yield from batch[:, None]


def _references(clean: Images | None, images: list[Tensor]) -> list[Tensor]:
    if clean is None:
        return []
    references = list(_each_image(clean, "clean"))
    if len(references) != len(images):
        raise ValueError(f"clean holds {len(references)} image(s), but noisy holds {len(images)}")
    for index, (reference, image) in enumerate(zip(references, images, strict=True)):
        if reference.shape != image.shape:
            shapes = tuple(reference.shape[1:]), tuple(image.shape[1:])
            raise ValueError(f"image {index} has (C, H, W) {shapes[0]} in clean, but {shapes[1]} in noisy")
    return [reference.to(image) for reference, image in zip(references, images, strict=True)]


def _noise_of_each(sigma: Sigma | NoiseModel, images: list[Tensor]) -> Sequence[Noise | None]:
    if sigma is None:
        return [None] * len(images)
    given: Any = sigma if isinstance(sigma, NoiseModel | Tensor) else torch.as_tensor(np.asarray(sigma, dtype=float))
    count = len(given) if isinstance(given, NoiseModel) or given.ndim in (1, 4) else 1
    if count not in (1, len(images)):
        raise ValueError(f"sigma must hold one entry, or one for each of the {len(images)} images, got {count}")
    entries = [given[index : index + 1] if count > 1 else given for index in range(len(images))]
    if isinstance(given, NoiseModel):
        return [entry.matched_to(image) for entry, image in zip(entries, images, strict=True)]
    maps = [as_map(entry.detach(), image, "sigma") for entry, image in zip(entries, images, strict=True)]
    return [each.item() if each.numel() == 1 else each for each in maps]
