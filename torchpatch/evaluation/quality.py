"""PSNR and SSIM against a clean image. Nothing is clamped."""

import math

from torch import Tensor

from torchpatch.denoisers.wrapped import usual_range

_MOST_DECIBELS = 150.0  # a perfect result must not make a mean infinite. This is beyond float32


def peak_of(image: Tensor) -> float:
    black, white = usual_range(image) or (0.0, 1.0)
    return white - black


def mean_square(values: Tensor) -> float:
    return values.square().mean().item()


def decibels(error: float, peak: float) -> float:
    """The PSNR of a mean squared error."""
    return min(-10 * math.log10(error / peak**2), _MOST_DECIBELS) if error else _MOST_DECIBELS


def ssim(result: Tensor, clean: Tensor, peak: float) -> float:
    """Of two `(1, C, H, W)` images, with a Gaussian window of 11×11 pixels."""
    from torchmetrics.functional.image import structural_similarity_index_measure  # it takes a second to load

    # Its variances are differences of squares, which float32 loses on a high background.
    first, second = (image.cpu().double() / peak for image in (result, clean))
    return float(structural_similarity_index_measure(first, second, data_range=1.0))  # type: ignore[arg-type]
