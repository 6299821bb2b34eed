"""The level of white Gaussian noise, from the eigenvalues of the patch covariance."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.backends.precision import matmul
from torchpatch.checks import as_batch, full_precision, is_volume, to_device
from torchpatch.ops.chunks import chunks
from torchpatch.ops.complex_parts import to_parts
from torchpatch.ops.eigenvalues import eigenvalues
from torchpatch.ops.volume_layout import to_montage

_PATCH_SIZES = (2, 4, 7)
_MOST_PATCHES = 32_000
_LEAST_PATCHES_PER_DIMENSION = 16
_LEAST_WHOLE_SHARE = 0.02
_FLATTEST_SHARE = 0.03
_MOST_TEXTURE = 0.9  # in units of the noise's variance
_CHUNKS_A_SOLVE = 8  # eigenvalues take many small ops, which several chunks share


def estimate_sigma(noisy: Tensor) -> Tensor:
    """Estimate the standard deviation of white Gaussian noise in each image.

    Noise adds σ² to every eigenvalue of the covariance of 7×7 patches, while a picture fills only a few. So σ² is
    the mean of the longest run of smallest eigenvalues whose mean is not above its median (Chen, Zhu and Heng, ICCV
    2015). Here the smoother half of each patch's DCT picks the patches with least texture, and the eigenvalues come
    from the other half. White noise is independent between the halves, so the choice adds no bias.

    Patches that touch a NaN or a constant area are skipped, and a large image is sampled. Channels are measured one
    by one and their variances averaged. For the noise of a real camera or microscope, see `NoiseModel`.

    Args:
        noisy: `(B, C, H, W)`, `(C, H, W)` or `(B, C, D, H, W)`, floating point, in any units. A volume has one level.

    Returns:
        `(B,)`, or `(1,)` for one image, in the units of `noisy` and with no gradient. It is 0 where no noise can
        be seen, as in a constant image or one of fewer than four pixels.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = torch.linspace(0, 1, 128) + 0.1 * torch.randn(1, 1, 128, 128)
        >>> round(tp.estimate_sigma(noisy).item(), 2)
        0.1
    """
    parts = to_parts(noisy.detach()) if isinstance(noisy, Tensor) else noisy
    batch = as_batch(to_montage(parts) if is_volume(parts) else parts)
    count, channels, height, width = batch.shape
    if count == 0 or height * width < 4:
        return batch.new_zeros(count)
    shapes = [_patch_shape(height, width, size) for size in _PATCH_SIZES]
    planes, values_each = batch.flatten(0, 1), min(height * width, _MOST_PATCHES) * math.prod(shapes[-1])
    with full_precision(batch):
        transforms = _transforms(shapes, batch)
        found = []
        for run in chunks(count * channels, values_each // _CHUNKS_A_SOLVE, batch):
            some = [planes[run][chunk] for chunk in chunks(run.stop - run.start, values_each, batch)]
            found.append(_sigmas([_Sample.of(chunk, shapes, transforms) for chunk in some]))
    levels = torch.cat(found).view(count, channels)
    # A channel with no noise, such as an opaque alpha, is left out of the mean.
    unit = levels.amax(1, keepdim=True).clamp_min(torch.finfo(levels.dtype).tiny)
    return unit[:, 0] * ((levels / unit).square().sum(1) / (levels > 0).sum(1).clamp_min(1)).sqrt()


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II, one frequency a row, with the dtype and device of `like`."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    return torch.nn.functional.normalize(torch.cos(math.pi / size * index[:, None] * (index + 0.5)))


def _sides_vary(patches: Tensor) -> Tensor:
    """Map `(planes, rows, columns, N)` to `(planes, N)`."""
    rows, columns = patches.shape[1:3]
    ends = patches[:, :: max(rows - 1, 1)], patches.transpose(1, 2)[:, :: max(columns - 1, 1)]
    changes = [(sides - sides[:, :, :1]).abs().sum(2) for sides in ends if sides.shape[2] > 1]
    return functools.reduce(torch.minimum, [change for pair in changes for change in pair.unbind(1)]) > 0


def _patch_shape(height: int, width: int, largest: int) -> tuple[int, int]:
    """Patches shrink until a small image has enough of them."""
    for size in range(largest, 1, -1):
        rows, columns = min(size, height), min(size, width)
        if (height - rows + 1) * (width - columns + 1) >= _LEAST_PATCHES_PER_DIMENSION * rows * columns:
            break
    return rows, columns


def _transforms(shapes: list[tuple[int, int]], like: Tensor) -> Tensor:
    """Return `(shapes, smooth or rough, frequency, pixel)`: the halves of each shape's DCT, without its constant.

    All act on a patch of the largest shape, so they start with rows of zeros, and ignore what lies outside their own.
    The squares of the smooth half sum to its mean power.
    """
    host = torch.empty(0, dtype=like.dtype, device="cpu")
    transforms = host.new_zeros(len(shapes), 2, math.prod(shapes[-1]) // 2, *shapes[-1])
    for transform, (rows, columns) in zip(transforms, shapes, strict=True):
        radii = [((i // columns / rows) ** 2 + (i % columns / columns) ** 2, i) for i in range(1, rows * columns)]
        basis = torch.kron(dct_matrix(rows, host), dct_matrix(columns, host)).view(-1, rows, columns)
        rising, half = torch.stack([basis[index] for _, index in sorted(radii)]), len(radii) // 2
        transform[0, transform.shape[1] - half :, :rows, :columns] = rising[:half] / math.sqrt(max(half, 1))
        transform[1, half - len(radii) :, :rows, :columns] = rising[half:]
    return to_device(transforms.flatten(3), like.device)


def _sample_patches(planes: Tensor, shapes: list[tuple[int, int]]) -> Tensor:
    """Return `(planes, rows, columns, N)` in the largest shape. A smaller patch is the top left of one of them."""
    (rows, columns), (height, width) = shapes[-1], planes.shape[1:]
    step = math.ceil(math.sqrt((height - rows + 1) * (width - columns + 1) / _MOST_PATCHES))
    if step == 1:  # let the smaller patches reach the edges too
        planes = torch.nn.functional.pad(planes, (0, columns - shapes[0][1], 0, rows - shapes[0][0]), value=math.nan)
    return planes.unfold(1, rows, step).unfold(2, columns, step).permute(0, 3, 4, 1, 2).flatten(3).contiguous()


def _choose_shapes(patches: Tensor, shapes: list[tuple[int, int]]) -> tuple[Tensor, Tensor]:
    """Return each plane's largest shape that missing pixels leave enough patches of, and which of those hold noise."""
    options = [patches[:, :rows, :columns] for rows, columns in shapes]
    whole = torch.stack([option.sum((1, 2)) for option in options], 1).isfinite()
    usable = whole & torch.stack([_sides_vary(option) for option in options], 1)
    counts = whole.sum(2)
    choice = (counts[:, 1:] >= _LEAST_WHOLE_SHARE * counts[:, :1]).sum(1)
    return choice, usable.gather(1, choice[:, None, None].expand(-1, 1, usable.shape[2]))[:, 0]


@dataclass(frozen=True)
class _Sample:
    """The patches of some planes. Every field starts with the planes' axis."""

    rough: Tensor
    """The rough half of each patch's DCT, `(planes, D, N)`. All but the last `size` rows are zeros."""
    size: Tensor
    texture: Tensor
    """The mean power of the smooth half, `(planes, N)`."""
    usable: Tensor
    flattest: Tensor
    """The texture up to which patches are always used."""
    unit: Tensor

    @classmethod
    def of(cls, planes: Tensor, shapes: list[tuple[int, int]], transforms: Tensor) -> "_Sample":
        patches = _sample_patches(planes, shapes)
        choice, usable = _choose_shapes(patches, shapes)
        transform, count = transforms.index_select(0, choice), usable.sum(1, keepdim=True)
        smooth_size, rough_size = transform.ne(0).any(3).sum(2).split(1, 1)
        # Differences in the units of a typical patch's first side keep float32 accurate and in range.
        centred = (patches - patches[:, :1, :1]).flatten(1, 2).nan_to_num_(0, 0, 0)
        sizes = torch.where(usable, centred[:, : max(shapes[-1])].abs().mean(1), 0)
        unit = (sizes / count.clamp_min(1)).sum(1).clamp_min(torch.finfo(planes.dtype).tiny)
        smooth, rough = (matmul(half / unit[:, None, None], centred) for half in transform.unbind(1))

        texture = torch.where(usable, smooth.square().sum(1), torch.inf)
        least = _LEAST_PATCHES_PER_DIMENSION * (smooth_size + rough_size)
        rank = (_FLATTEST_SHARE * count).long().maximum(least).clamp_max(usable.shape[1] - 1)
        return cls(rough, rough_size, texture, usable, texture.sort().values.gather(1, rank), unit)

    def covariance(self, variance: Tensor) -> Tensor:
        """Over the flattest patches, and every patch that is about as flat as pure noise of this variance."""
        chosen = self.usable & (self.texture <= torch.maximum(self.flattest, _MOST_TEXTURE * variance[:, None]))
        rough = torch.where(chosen[:, None], self.rough, 0)
        return matmul(rough, rough.mT) / chosen.sum(1).clamp_min(1)[:, None, None]


def _sigmas(samples: list[_Sample]) -> Tensor:
    """A first estimate, from the flattest patches alone, says which others are flat enough."""
    unit, size = torch.cat([sample.unit for sample in samples]), torch.cat([sample.size for sample in samples])
    variance = torch.zeros_like(unit)
    for _ in range(2):
        parts = variance.split_with_sizes([sample.unit.shape[0] for sample in samples])
        covariances = [sample.covariance(part) for sample, part in zip(samples, parts, strict=True)]
        variance = _noise_variance(torch.cat(covariances), size)
    return unit * variance.sqrt()


def _noise_variance(covariance: Tensor, size: Tensor) -> Tensor:
    """Apply Chen, Zhu and Heng's rule to `(planes, D, D)`, whose rank is at most `size`."""
    values = eigenvalues(covariance.nan_to_num(0, 0, 0)).clamp_min(0)
    zeros = values.shape[1] - size
    run = (torch.arange(1, values.shape[1] + 1, device=values.device) - zeros).clamp_min(0)
    means = torch.where(run > 0, values, 0).cumsum(1) / run.clamp_min(1)
    return torch.where(means <= values.gather(1, zeros + run // 2), means, 0).amax(1)
