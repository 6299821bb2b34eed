"""How far patches are from white noise: the autocorrelation, WDM, the W-map and the W-score.

After Riot, Almansa, Gousseau and Tupin, "A correlation-based dissimilarity measure for noisy patches", SSVM 2017.
Half-precision inputs are computed, and returned, in float32: fourth powers do not fit in float16.
"""

import torch
from torch import Tensor

from torchpatch.backends.tracing import Layer
from torchpatch.checks import as_planes, check_choice, check_size, is_volume
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.residual import whitened_residual
from torchpatch.ops.complex_parts import to_parts
from torchpatch.ops.grid import PatchGrid
from torchpatch.ops.moments import energy_and_ratio
from torchpatch.ops.sums import average_over_patches

REDUCTIONS = ("mean", "sum", "none")


def autocorrelation(patches: Tensor) -> Tensor:
    """Return the circular autocorrelation `r(l, m) = Σ P(x, y) P(x + l, y + m)` of each patch (equation 1).

    Args:
        patches: `(..., s, s)`.

    Returns:
        The same shape. Lag `(0, 0)`, the patch's energy, comes first, and negative lags wrap around.

    Example:
        >>> import torch, torchpatch as tp
        >>> tp.functional.autocorrelation(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
        tensor([[30., 28.],
                [22., 20.]])
    """
    patches = _as_patches(patches, "patches")
    if patches.numel() == 0:
        return patches.clone()
    spectrum = torch.fft.rfft2(patches)
    return torch.fft.irfft2(spectrum * spectrum.conj(), s=patches.shape[-2:])


def wdm(a: Tensor, b: Tensor) -> Tensor:
    """Return the whiteness dissimilarity `d_w² = ‖autocorrelation(a - b)‖²` (equation 2).

    Of two differences with the same energy, the one with more structure scores higher. It has the fourth power of
    the pixels' units, and is not a distance: the triangle inequality fails.

    Args:
        a: `(..., s, s)`.
        b: Broadcasts with `a`.

    Returns:
        `(...)`.

    Example:
        >>> import torch, torchpatch as tp
        >>> spike, offset = torch.tensor([[2.0, 0.0], [0.0, 0.0]]), torch.ones(2, 2)  # equal in energy
        >>> tp.functional.wdm(torch.stack([spike, offset]), torch.zeros(2, 2))
        tensor([16., 64.])
    """
    return autocorrelation(_as_patches(a, "a") - _as_patches(b, "b")).square().sum((-2, -1))


def expected_wdm(patch_size: int) -> float:
    """Return E[d_w²] when the difference `a - b` is white Gaussian noise of variance 1.

    Between two patches that each carry noise of variance σ², multiply by (2σ²)².
    """
    pixels = patch_size**2
    real_bins = 1 if patch_size % 2 else 4  # E|F|⁴ is 3n² in a real bin of the DFT and 2n² in a complex one
    return float(pixels * (2 * pixels + real_bins))


def w_map(residual: Tensor, patch_size: int = 15, stride: int = 1) -> Tensor:
    """Return the W-map: about 1 where the residual is white, and higher where it holds structure.

    Each patch R of each channel scores `(‖r‖² - r(0, 0)²) / (σ⁴ s² (s² - 1))`, with r its autocorrelation and σ² its
    mean square (equation 4). An all-zero patch scores 1. A pixel takes the mean of the patches that cover it (5).

    Args:
        residual: What a denoiser removed, `(B, C, H, W)` or `(C, H, W)`, at least one patch high and wide. The
            patches of a volume, `(B, C, D, H, W)`, lie on its pages.
        patch_size: The paper's s.
        stride: The step between patches, at most `patch_size`. The last row and column are always covered.

    Returns:
        The shape of `residual`.

    Example:
        >>> import torch, torchpatch as tp
        >>> tp.functional.w_map(torch.randn(2, 3, 20, 30)).shape
        torch.Size([2, 3, 20, 30])
    """
    batch = as_planes(residual, "residual")
    check_patches(patch_size, stride, batch)
    energy, ratio = energy_and_ratio(batch / _peaks(batch), patch_size, stride)
    pixels = patch_size**2
    scores = torch.where(energy == 0, 1.0, (ratio - 1) * (pixels / (pixels - 1)))
    return average_over_patches(scores, PatchGrid(tuple(batch.shape[2:]), patch_size, stride)).view(residual.shape)


def w_score(residual: Tensor, patch_size: int = 15, stride: int = 1) -> Tensor:
    """Return the mean of each image's `w_map` (equation 6): about 1 if only noise was removed.

    It ignores how much was removed, so doing nothing also scores 1. To tune a filter by it, use `WhitenessLoss`.
    To train a network, use `RecorruptionLoss`.

    Returns:
        `(B,)`, or a scalar for a `(C, H, W)` residual.

    Example:
        >>> import torch, torchpatch as tp
        >>> round(tp.functional.w_score(torch.randn(1, 1, 128, 128)).item(), 1)
        1.0
    """
    return w_map(residual, patch_size, stride).mean((1, 2, 3, 4) if is_volume(residual) else (-3, -2, -1))


class WDM(Layer):
    """The whiteness dissimilarity between patches: `functional.wdm` as a Module."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """Return d_w², `(...)`, for patches that broadcast to `(..., s, s)`."""
        return wdm(a, b)


class WMap(Layer):
    """Shows where a denoiser removed structure: `functional.w_map` of `denoised - noisy`.

    Args:
        patch_size: The side of the patches whose whiteness is measured.
        stride: The step between them, at most `patch_size`.
    """

    def __init__(self, *, patch_size: int = 15, stride: int = 1) -> None:
        super().__init__()
        check_patches(patch_size, stride)
        self.patch_size, self.stride = patch_size, stride

    def forward(self, denoised: Tensor, noisy: Tensor, model: NoiseModel | None = None) -> Tensor:
        """Return a map with the shape of the two images. `model` is as for `WScore`.

        If the model's colours are linked, the map's channels are brightness and two opponent colours.
        """
        scores = w_map(residual_under(model, denoised, noisy), self.patch_size, self.stride)
        return (scores.unflatten(1, (2, -1)).mean(1) if noisy.is_complex() else scores).view(noisy.shape)

    def extra_repr(self) -> str:
        return f"patch_size={self.patch_size}, stride={self.stride}"


class WScore(Layer):
    """Scores a denoising result with no clean image: `functional.w_score` of `denoised - noisy`.

    Args:
        patch_size: The side of the patches whose whiteness is measured.
        stride: The step between them, at most `patch_size`.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` for one score an image.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = torch.linspace(0, 1, 32) + 0.1 * torch.randn(1, 1, 32, 32)
        >>> bool(tp.WScore()(torch.zeros_like(noisy), noisy) > 10)  # the ramp went with the noise
        True
    """

    def __init__(self, *, patch_size: int = 15, stride: int = 1, reduction: str = "mean") -> None:
        super().__init__()
        check_patches(patch_size, stride)
        check_choice("reduction", reduction, REDUCTIONS)
        self.patch_size, self.stride, self.reduction = patch_size, stride, reduction

    def forward(self, denoised: Tensor, noisy: Tensor, model: NoiseModel | None = None) -> Tensor:
        """Return the score of two `(B, C, H, W)` or `(C, H, W)` images, or of two `(B, C, D, H, W)` volumes.

        For a camera's or a microscope's noise pass `NoiseModel.estimate(noisy)`, which whitens the residual first.
        """
        scores = w_score(residual_under(model, denoised, noisy), self.patch_size, self.stride)
        return reduce_images(scores, self.reduction, like=noisy)

    def extra_repr(self) -> str:
        return f"patch_size={self.patch_size}, stride={self.stride}, reduction={self.reduction!r}"


def check_patches(patch_size: int, stride: int, batch: Tensor | None = None) -> None:
    check_size("patch_size", patch_size, least=2)
    check_size("stride", stride, most=patch_size)
    if batch is not None and min(batch.shape[-2:]) < patch_size:
        raise ValueError(
            f"the image must be at least {patch_size}x{patch_size} pixels to hold one patch, "
            f"got {batch.shape[-2]}x{batch.shape[-1]}: use a smaller patch_size"
        )


def residual_of(estimate: Tensor, reference: Tensor, names: tuple[str, str] = ("denoised", "noisy")) -> Tensor:
    """Check two images of one shape, and return their difference as `(B, C, H, W)` in float32 or float64."""
    return torch.sub(*as_pair(estimate, reference, names))


def residual_under(model: NoiseModel | None, denoised: Tensor, noisy: Tensor) -> Tensor:
    """Return `residual_of` the images, whitened if there is a model."""
    return residual_of(denoised, noisy) if model is None else whitened_planes(denoised, noisy, model)[0]


def whitened_planes(denoised: Tensor, noisy: Tensor, model: NoiseModel) -> tuple[Tensor, Tensor]:
    """`whitened_residual` of a user's two images. One model serves every page of a volume."""
    pages = noisy.shape[2] if is_volume(noisy) else 1
    pairs = zip(*(planes.unflatten(1, (-1, pages)).unbind(2) for planes in as_pair(denoised, noisy)), strict=True)
    residuals, levels = zip(*(whitened_residual(new, old, model) for new, old in pairs), strict=True)
    return torch.stack(residuals, 2).flatten(1, 2), torch.stack(levels, 2).flatten(1, 2)


def as_pair(
    estimate: Tensor, reference: Tensor, names: tuple[str, str] = ("denoised", "noisy")
) -> tuple[Tensor, Tensor]:
    """Check two images of one shape, and return them as real batches of one dtype."""
    first, second = as_planes(to_parts(estimate), names[0]), as_planes(to_parts(reference), names[1])
    if estimate.is_complex() != reference.is_complex():
        raise TypeError(f"{names[0]} and {names[1]} must both be real or both be complex")
    if estimate.shape != reference.shape:
        raise ValueError(
            f"{names[0]} and {names[1]} must have the same shape, "
            f"got {tuple(estimate.shape)} and {tuple(reference.shape)}"
        )
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype), second.to(dtype)


def reduce_images(values: Tensor, reduction: str, *, like: Tensor) -> Tensor:
    """Reduce one value an image over the batch. An empty batch gives 0, so that it cannot poison a running sum."""
    if reduction == "none":
        return values.view(like.shape[:-3][:1])
    return values.mean() if reduction == "mean" and values.shape[0] != 0 else values.sum()


def mean_wdm_root(error: Tensor, patch_size: int, stride: int) -> Tensor:
    """Return each image's mean d_w over the patches of a difference, with a finite gradient at zero."""
    check_patches(patch_size, stride, error)
    peak = _peaks(error)
    energy, ratio = energy_and_ratio(error / peak, patch_size, stride)
    return ((energy * ratio.sqrt()).mean((2, 3), keepdim=True) * peak.square()).mean((1, 2, 3))


def _peaks(batch: Tensor) -> Tensor:
    """Each channel's largest finite magnitude. In its units, squares stay in range whatever the user's units are."""
    peak = batch.detach().abs().nan_to_num(0.0, 0.0).amax((2, 3), keepdim=True)
    return torch.where(peak > torch.finfo(batch.dtype).tiny ** 0.75, peak, 1.0)


def _as_patches(patches: Tensor, name: str) -> Tensor:
    if not isinstance(patches, Tensor) or not patches.is_floating_point():
        kind = patches.dtype if isinstance(patches, Tensor) else type(patches).__name__
        raise TypeError(f"{name} must be a floating-point tensor, got {kind}: convert it with .float()")
    if patches.ndim < 2:
        raise ValueError(f"{name} must have shape (..., s, s), got {tuple(patches.shape)}")
    return patches.to(torch.promote_types(patches.dtype, torch.float32))
