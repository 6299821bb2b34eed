"""Residual correlation regularisation: sparse coding that keeps neighbouring patches' residuals uncorrelated.

After Baloch, Ozkaramanli and Yu, "Residual correlation regularization based image denoising", IEEE Signal Processing
Letters, 2018. The two stages are in `coding.py`; this file runs them over a whole image.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from torchpatch import limits
from torchpatch.checks import Sigma, as_batch, as_map, check_choice, check_size, full_precision, is_inspectable
from torchpatch.denoisers.base import Denoiser, Observation, run_method
from torchpatch.denoisers.rcr.segmentwise import learn_dictionaries, restore_segments
from torchpatch.denoisers.tunable import tunable
from torchpatch.noise.colour import ColourSpace
from torchpatch.ops.segments import SegmentPatches, Segments, segment_period

_Stopping: TypeAlias = Literal["projection", "power"]

_DEFAULT_WEIGHT = 1.0


def rcr(
    noisy: Tensor,
    sigma: Sigma = None,
    dictionary: Tensor | None = None,
    *,
    patch_size: int = 15,
    num_atoms: int = 35,
    iterations: int = 10,
    correlation_weight: float | Tensor | None = None,
    segment_size: int = 80,
    stride: int = 2,
    stopping: _Stopping = "projection",
) -> Tensor:
    """Residual correlation regularisation as a function, whose `correlation_weight` a network can predict.

    `RCR` describes the method, and the options that are not listed here.

    Args:
        noisy: `(B, C, H, W)` or `(C, H, W)`.
        sigma: The noise's standard deviation, in any form that a denoiser takes.
        dictionary: Atoms to use instead of learning them, as in `RCR.forward`.
        correlation_weight: A number, one value for each image, or a tensor that broadcasts to `noisy`. By default 1.

    Returns:
        The denoised images, with the shape and dtype of `noisy`.

    Example:
        >>> import torch, torchpatch as tp
        >>> weight = torch.ones(2, 1, 32, 32, requires_grad=True)
        >>> tp.functional.rcr(torch.rand(2, 1, 32, 32), 0.2, correlation_weight=weight).square().sum().backward()
        >>> weight.grad.shape
        torch.Size([2, 1, 32, 32])
    """
    method = _Method(patch_size, num_atoms, iterations, segment_size, stride, stopping)
    weight = _DEFAULT_WEIGHT if correlation_weight is None else correlation_weight
    return method.denoise(noisy, sigma, dictionary, weight)


class RCR(Denoiser):
    """Denoises each segment of an image by sparse coding, in a dictionary that it learns from that segment.

    A dictionary is a set of patterns, called atoms, and each patch is rebuilt from a few of them. The patch takes one
    atom after another, each chosen with its coefficient to minimise `‖r‖² / 2 + λ Σₘ |rᵀrᵐ|`. Here r is the patch's
    residual, and rᵐ are the residuals of its two neighbours. The method suits periodic textures under heavy noise.
    The backward pass treats the choice of atoms and a learned dictionary as constants.

    Args:
        patch_size: The side of a patch.
        num_atoms: The number of atoms in each dictionary, which is the paper's K.
        iterations: Rounds of coding and dictionary update. At 0, the atoms stay cosines.
        correlation_weight: The weight of the penalty, which can be trained. λ is this value times a factor that grows
            from 0.5 on a clean image to 1 on pure noise. The default, 1, gives the paper's range, and 0 gives plain
            sparse coding.
        segment_size: The largest side of the region that shares a dictionary.
        stride: The step between patches. The paper's is 1, which takes four times as long as 2.
        stopping: When a patch has enough atoms. With `"projection"`, it stops when no unused atom stands out from the
            noise. With `"power"`, the paper's rule, it stops when its residual is as weak as the noise.

    Example:
        >>> import torch, torchpatch as tp
        >>> stripes = torch.arange(48.0).sin().expand(1, 1, 48, 48)
        >>> noisy = stripes + torch.randn(1, 1, 48, 48)
        >>> layer = tp.RCR()
        >>> bool((layer(noisy, 1.0) - stripes).std() < 0.4)
        True
        >>> layer.learn_dictionary(noisy, 1.0).shape
        torch.Size([1, 1, 1, 1, 225, 35])

    References:
        G. Baloch, H. Ozkaramanli and R. Yu, [Residual correlation regularization based image
        denoising](https://doi.org/10.1109/LSP.2017.2789018), IEEE Signal Processing Letters, 2018.
    """

    correlation_weight = tunable(at_least=0)

    def __init__(
        self,
        *,
        patch_size: int = 15,
        num_atoms: int = 35,
        iterations: int = 10,
        correlation_weight: float | None = None,
        segment_size: int = 80,
        stride: int = 2,
        stopping: _Stopping = "projection",
    ) -> None:
        super().__init__()
        self.patch_size, self.num_atoms, self.iterations = patch_size, num_atoms, iterations
        self.segment_size, self.stride, self.stopping = segment_size, stride, stopping
        self._method()  # checks the options
        self.correlation_weight = _DEFAULT_WEIGHT if correlation_weight is None else correlation_weight

    def forward(  # type: ignore[override]
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        dictionary: Tensor | None = None,
        *,
        spread: float | Tensor | None = None,
    ) -> Tensor:
        """Denoise a batch, as `Denoiser.forward` does.

        Args:
            noisy: `(B, C, H, W)` or `(C, H, W)`.
            sigma: The noise's standard deviation, or `None` to estimate it.
            dictionary: Atoms to use instead of learning them, one in each column. Give `(patch_size², K)` to use one
                dictionary for all segments, or give what `learn_dictionary` returns. The atoms are scaled to unit
                length, and gradients reach them.
            spread: The robust spread of the whole image, when `noisy` is a tile of it.

        Returns:
            The denoised images, with the shape and dtype of `noisy`.
        """
        return self._method().denoise(noisy, sigma, dictionary, self.correlation_weight, spread)

    @torch.no_grad()
    def learn_dictionary(self, noisy: Tensor, sigma: Sigma = None) -> Tensor:
        """Return the dictionaries that `forward` would learn, in float32 or float64.

        Args:
            noisy: `(B, C, H, W)` or `(C, H, W)`.
            sigma: The noise's standard deviation, or `None` to estimate it.

        Returns:
            One dictionary for each segment of each channel, as `(B, C, rows, columns, patch_size², num_atoms)`. There
                is no B for a `(C, H, W)` image. For RGB, the channels are brightness and two opponent colours.
        """
        with full_precision(as_batch(noisy)):
            observation = Observation.of(noisy, self._given_or_held(sigma))
            dictionaries = self._method().dictionaries(observation, self.correlation_weight)
        return dictionaries if noisy.ndim == 4 else dictionaries[0]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self._method()).items())

    def _method(self) -> "_Method":
        return _Method(self.patch_size, self.num_atoms, self.iterations, self.segment_size, self.stride, self.stopping)

    @property
    def reach(self) -> int:
        return self.segment_size

    @property
    def period(self) -> int:
        return segment_period(self.patch_size, self.segment_size, self.stride)


@dataclass(frozen=True)
class _Method:
    patch_size: int
    num_atoms: int
    iterations: int
    segment_size: int
    stride: int
    stopping: str

    def __post_init__(self) -> None:
        check_size("patch_size", self.patch_size, least=2, most=limits.RCR_PATCH)
        check_size("num_atoms", self.num_atoms, most=limits.RCR_ATOMS)
        check_size("iterations", self.iterations, least=0, most=limits.RCR_ITERATIONS)
        check_size("stride", self.stride, most=self.patch_size)
        check_size("segment_size", self.segment_size, least=self.patch_size + self.stride)
        check_choice("stopping", self.stopping, ("projection", "power"))

    def denoise(
        self,
        noisy: Tensor,
        sigma: Sigma,
        dictionary: Tensor | None,
        weight: float | Tensor,
        spread: float | Tensor | None = None,
    ) -> Tensor:
        return run_method(lambda observation: self._estimate(observation, dictionary, weight), noisy, sigma, spread)

    def dictionaries(self, observation: Observation, weight: float | Tensor) -> Tensor:
        _, segments, inputs = self._cut(observation, weight)
        return self._learn(inputs).unflatten(0, segments.layout)

    def _estimate(self, observation: Observation, dictionary: Tensor | None, weight: float | Tensor) -> Tensor:
        space, segments, inputs = self._cut(observation, weight)
        if dictionary is None:
            atoms = self._learn(inputs)
        else:
            atoms = _checked_dictionary(dictionary, self.patch_size**2, segments, observation.image)
        total, coverage = restore_segments(*inputs, atoms, self.patch_size, self.stride, self.stopping)
        return space.decode(segments.join(total) / segments.join(coverage))

    def _learn(self, inputs: tuple[Tensor, ...]) -> Tensor:
        constants = [tensor.detach() for tensor in inputs]
        options = self.patch_size, self.stride, self.stopping, self.num_atoms, self.iterations
        return learn_dictionaries(*constants, *options)

    def _cut(
        self, observation: Observation, weight: float | Tensor
    ) -> tuple[ColourSpace, Segments, tuple[Tensor, ...]]:
        """Return the segments' pixels, and each of their patches' noise variance and λ."""
        space = ColourSpace.of(observation.image, observation.sigma)
        segments = Segments.of(observation.image, self.patch_size, self.segment_size, self.stride)
        penalty = as_map(weight, observation.image, "correlation_weight") * (1 + observation.relative_noise) / 2
        pixels = segments.cut(space.encode(observation.image))
        grid = SegmentPatches.of(pixels, self.patch_size, self.stride)
        return space, segments, (pixels, *(grid.means(segments.cut(part)) for part in (space.sigma.square(), penalty)))


def _checked_dictionary(dictionary: Tensor, pixels: int, segments: Segments, image: Tensor) -> Tensor:
    """Return a user's dictionary as unit atoms for each segment, `(S, n, K)`."""
    if not isinstance(dictionary, Tensor) or not dictionary.is_floating_point():
        kind = dictionary.dtype if isinstance(dictionary, Tensor) else type(dictionary).__name__
        raise TypeError(f"dictionary must be a floating-point tensor, got {kind}")
    leading = dictionary.shape[:-2]
    if (
        not 2 <= dictionary.ndim <= 6
        or dictionary.shape[-2] != pixels
        or dictionary.numel() == 0
        or any(size not in (1, full) for size, full in zip(leading[::-1], segments.layout[::-1], strict=False))
    ):
        raise ValueError(
            f"dictionary must have shape ({pixels}, K), or broadcast to "
            f"({', '.join(map(str, segments.layout))}, {pixels}, K) for this image, got {tuple(dictionary.shape)}"
        )
    atoms = dictionary.to(image)
    lengths = torch.linalg.vector_norm(atoms, dim=-2, keepdim=True)
    if is_inspectable(lengths) and (lengths == 0).any():
        raise ValueError("dictionary must have no atom that is all zeros")
    return (atoms / lengths).expand(*segments.layout, -1, -1).flatten(0, 3)
