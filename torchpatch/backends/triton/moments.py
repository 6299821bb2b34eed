"""The second and fourth moments of every patch's spectrum.

One kernel transforms the rows, which patches above one another share. It writes `(planes, rows, parts, columns)`: a
cosine's and a sine's coefficient for each frequency across, and last the row's energy. A thread then holds one
frequency of one patch in registers, and transforms it downwards. Its waves are centred on the patch, so rows at equal
distances from the centre are added or subtracted first, which halves the work.
"""

from collections.abc import Iterator
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton import cdiv, next_power_of_2

from torchpatch.backends.conventions import centred_waves
from torchpatch.backends.triton.runtime import bands, kernel, launch, split_program
from torchpatch.checks import to_device

_LANES = 128
_STRIP = 128  # rows of pixels for one thread of the backward pass, which also goes through the patches above them


def forward(planes: Tensor, size: int, stride: int) -> Tensor:
    rows, columns = (_patches_along(length, size, stride) for length in planes.shape[1:])
    result = planes.new_empty((len(planes), rows, 2, columns), dtype=torch.float64)
    for patches, pixels in _parts(planes, size, stride):
        band = _Band(planes[pixels], size, stride)
        found = result.new_empty(result[patches].shape)
        band.launch(_measure, cdiv(found.shape[1] * columns, _LANES), band.transformed, found, **band.down)
        result[patches] = found
    return result


def backward(planes: Tensor, size: int, stride: int, gradient: Tensor) -> Tensor:
    result = planes.new_zeros(planes.shape)
    for patches, pixels in _parts(planes, size, stride):
        band = _Band(planes[pixels], size, stride)
        d_transformed, d_pixels = torch.empty_like(band.transformed), result.new_empty(result[pixels].shape)
        programs = cdiv(band.height, _STRIP) * cdiv((size // 2 + 1) * band.columns, _LANES)
        tensors = band.transformed, gradient[patches].contiguous(), d_transformed
        band.launch(_measure_backward, programs, *tensors, **band.down, STRIP=_STRIP)
        band.launch(_across_backward, cdiv(band.height * band.width, _LANES), d_transformed, band.waves, d_pixels)
        result[pixels].add_(d_pixels)
    return result


def _patches_along(length: int, size: int, stride: int) -> int:
    return cdiv(length - size, stride) + 1


def _parts(planes: Tensor, size: int, stride: int) -> Iterator[tuple[tuple[slice, slice], tuple[slice, slice]]]:
    """Yield where each band's patches lie in the result, and its pixels in the planes."""
    count, height, width = planes.shape
    for some, band in bands(count, _patches_along(height, size, stride), (size + 3) * (width + stride)):
        top, last = (min(patch * stride, height - size) for patch in (band.start, band.stop - 1))
        yield (some, band), (some, slice(top, last + size))


class _Band:
    def __init__(self, planes: Tensor, size: int, stride: int) -> None:
        self.size, self.stride, (self.count, self.height, self.width) = size, stride, planes.shape
        self.columns = _patches_along(self.width, size, stride)
        waves, shares = centred_waves(size)
        # A frequency across stands for its negative too. Downwards both signs are computed, so each takes half a share.
        self.down = {"WAVES": tuple(waves.flatten().tolist()), "SHARES": tuple((shares / 2).tolist())}
        self.waves = to_device(torch.from_numpy(waves).transpose(0, 1).contiguous().to(planes.dtype), planes.device)
        self.transformed = planes.new_empty(self.count, self.height, 2 * len(shares) + 1, self.columns)
        tensors, programs = (
            (planes.contiguous(), self.waves, self.transformed),
            cdiv(self.height * self.columns, _LANES),
        )
        self.launch(_across, programs, *tensors, PARTS=next_power_of_2(2 * len(shares)))

    def launch(self, function: Any, programs_a_plane: int, *tensors: Tensor, **constants: Any) -> None:
        sizes = programs_a_plane, self.height, self.width, self.columns, self.stride
        launch(function, self.count * programs_a_plane, *tensors, *sizes, SIZE=self.size, LANES=_LANES, **constants)


@kernel
def _across(
    planes: tl.tensor,
    waves: tl.tensor,
    transformed: tl.tensor,
    programs: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    columns: tl.tensor,
    stride: tl.tensor,
    SIZE: tl.constexpr,
    LANES: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:
    ENERGY: tl.constexpr = SIZE // 2 * 2 + 2
    plane, place = split_program(programs)
    index, part = (place * LANES + tl.arange(0, LANES))[None, :], tl.arange(0, PARTS)[:, None]
    row, column, is_own = index // columns, index % columns, index < height * columns
    pixels = planes + (plane * height + row) * width + tl.minimum(column * stride, width - SIZE)
    total, energy = tl.zeros((PARTS, LANES), planes.dtype.element_ty), tl.zeros((1, LANES), planes.dtype.element_ty)
    for position in tl.static_range(SIZE):
        pixel = tl.load(pixels + position, is_own, other=0)
        total += tl.load(waves + tl.minimum(part, ENERGY - 1) * SIZE + position) * pixel
        energy += pixel * pixel
    target = transformed + (plane * height + row) * (ENERGY + 1) * columns + column
    tl.store(target + part * columns, total, is_own & (part < ENERGY))
    tl.store(target + ENERGY * columns, energy, is_own)


@kernel
def _across_backward(
    d_transformed: tl.tensor,
    waves: tl.tensor,
    result: tl.tensor,
    programs: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    columns: tl.tensor,
    stride: tl.tensor,
    SIZE: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    ENERGY: tl.constexpr = SIZE // 2 * 2 + 2
    plane, place = split_program(programs)
    index = place * LANES + tl.arange(0, LANES)
    row = d_transformed + (plane * height + index // width) * (ENERGY + 1) * columns
    total = tl.zeros((LANES,), result.dtype.element_ty)
    for position in range(SIZE):
        start = index % width - position
        is_patch = _starts_patch(start, width - SIZE, stride) & (index < height * width)
        source = row + tl.cdiv(start, stride)
        for part in tl.static_range(ENERGY):
            total += tl.load(waves + part * SIZE + position) * tl.load(source + part * columns, is_patch, other=0)
    tl.store(result + plane * height * width + index, total, index < height * width)


@triton.jit
def _starts_patch(start: tl.tensor, last: tl.tensor, stride: tl.tensor) -> tl.tensor:
    return (start >= 0) & (((start < last) & (start % stride == 0)) | (start == last))


@triton.jit
def _energy_and_scale(energies: tl.tensor, pitch: tl.tensor, SIZE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The scale brings a patch's energy to about 1, so that no fourth power underflows."""
    energy = tl.load(energies)
    for row in tl.static_range(1, SIZE):
        energy += tl.load(energies + row * pitch)
    return energy, tl.rsqrt(tl.where(energy < 1e-34, 1, energy))


@triton.jit
def _folded(source: tl.tensor, pitch: tl.tensor, scale: tl.tensor, SIZE: tl.constexpr) -> tuple[tuple, tuple]:
    """Return the sums and the differences of the rows that mirror each other, from the outermost to the middle."""
    sums, differences = (), ()
    for row in tl.static_range(SIZE // 2):
        upper, lower = tl.load(source + row * pitch) * scale, tl.load(source + (SIZE - 1 - row) * pitch) * scale
        sums += (upper + lower,)
        differences += (upper - lower,)
    if SIZE % 2:
        sums += (tl.load(source + SIZE // 2 * pitch) * scale,)
    return sums, differences


@triton.jit
def _project(rows: tl.tuple, like: tl.tensor, WAVES: tl.constexpr, START: tl.constexpr) -> tl.tensor:
    total = tl.zeros_like(like)
    for row in tl.static_range(len(rows)):
        total += rows[row] * WAVES[START + row]
    return total


@triton.jit
def _both_signs(real: tl.tuple, imaginary: tl.tuple, WAVES: tl.constexpr, COSINE: tl.constexpr) -> tuple:
    """Return the real and the imaginary part of the spectrum at one frequency downwards, and at its negative."""
    SINE: tl.constexpr = COSINE + len(WAVES) // 2
    like = real[0][0]
    real_cosine, real_sine = _project(real[0], like, WAVES, COSINE), _project(real[1], like, WAVES, SINE)
    cosine, sine = _project(imaginary[0], like, WAVES, COSINE), _project(imaginary[1], like, WAVES, SINE)
    return real_cosine - sine, cosine + real_sine, real_cosine + sine, cosine - real_sine


@triton.jit
def _share_across(frequency: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """Times `SIZE`."""
    return tl.where(2 * frequency % SIZE == 0, 1, 2)


@kernel
def _measure(
    transformed: tl.tensor,
    result: tl.tensor,
    programs: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    columns: tl.tensor,
    stride: tl.tensor,
    SIZE: tl.constexpr,
    LANES: tl.constexpr,
    WAVES: tl.constexpr,
    SHARES: tl.constexpr,
) -> None:
    FREQUENCIES: tl.constexpr = SIZE // 2 + 1
    plane, place = split_program(programs)
    index, rows = place * LANES + tl.arange(0, LANES), tl.cdiv(height - SIZE, stride) + 1
    row, column, pitch = index // columns, index % columns, (2 * FREQUENCIES + 1) * columns
    patch = transformed + (plane * height + tl.minimum(row * stride, height - SIZE)) * pitch + column
    energy, scale = _energy_and_scale(patch + 2 * FREQUENCIES * columns, pitch, SIZE)
    total = tl.zeros_like(energy)
    for across in range(SIZE // 2 + 1):
        real = _folded(patch + 2 * across * columns, pitch, scale, SIZE)
        imaginary = _folded(patch + (2 * across + 1) * columns, pitch, scale, SIZE)
        fourth = tl.zeros_like(energy)
        for down in tl.static_range(FREQUENCIES):
            a, b, c, d = _both_signs(real, imaginary, WAVES, down * SIZE)
            positive, negative = a * a + b * b, c * c + d * d
            fourth += (positive * positive + negative * negative) * SHARES[down]
        total += fourth * _share_across(across, SIZE)
    target, square = result + (plane * rows + row) * 2 * columns + column, scale.to(tl.float64) * scale
    tl.store(target, energy, row < rows)
    tl.store(target + columns, total / (square * square * SIZE), row < rows)


@triton.jit
def _unfolded(sums: tl.tuple, by_cosine: tl.tuple, by_sine: tl.tuple, WAVES: tl.constexpr, SIZE: tl.constexpr) -> tuple:
    """Add the adjoint of `_folded` and `_project` to a patch's rows."""
    upper, lower = (), ()
    for row in tl.static_range((SIZE + 1) // 2):
        even, odd = tl.zeros_like(sums[0]), tl.zeros_like(sums[0])
        for down in tl.static_range(SIZE // 2 + 1):
            even += by_cosine[down] * WAVES[down * SIZE + row]
            odd += by_sine[down] * WAVES[len(WAVES) // 2 + down * SIZE + row]
        upper += (sums[row] + even + odd,)
        if row < SIZE // 2:
            lower = (sums[SIZE - 1 - row] + even - odd,) + lower  # noqa: RUF005, since Triton has no unpacking
    return upper + lower


@triton.jit
def _moved_up(rows: tl.tuple) -> tuple:
    moved = ()
    for row in tl.static_range(1, len(rows)):
        moved += (rows[row],)
    moved += (tl.zeros_like(rows[0]),)
    return moved


@kernel
def _measure_backward(
    transformed: tl.tensor,
    gradient: tl.tensor,
    result: tl.tensor,
    programs: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    columns: tl.tensor,
    stride: tl.tensor,
    SIZE: tl.constexpr,
    LANES: tl.constexpr,
    WAVES: tl.constexpr,
    SHARES: tl.constexpr,
    STRIP: tl.constexpr,
) -> None:
    """A thread walks down one column of patches at one frequency, and adds up their overlaps in registers."""
    FREQUENCIES: tl.constexpr = SIZE // 2 + 1
    plane, place = split_program(programs)
    blocks, rows = tl.cdiv(FREQUENCIES * columns, LANES), tl.cdiv(height - SIZE, stride) + 1
    index, top = place % blocks * LANES + tl.arange(0, LANES), place // blocks * STRIP
    across, column = tl.minimum(index // columns, FREQUENCIES - 1), index % columns
    pitch, cosines = (2 * FREQUENCIES + 1) * columns, 2 * across * columns + column
    share = _share_across(across, SIZE).to(tl.float64) / SIZE
    d_real = ()
    for _ in tl.static_range(SIZE):
        d_real += (tl.zeros((LANES,), result.dtype.element_ty),)
    d_imaginary = d_real
    for step in range(min(STRIP, height) + (SIZE - 1) * (height > STRIP)):
        row = top + step - (SIZE - 1) * (height > STRIP)
        patch = transformed + (plane * height + row) * pitch
        if _starts_patch(row, height - SIZE, stride):
            _energy, scale = _energy_and_scale(patch + 2 * FREQUENCIES * columns + column, pitch, SIZE)
            real = _folded(patch + cosines, pitch, scale, SIZE)
            imaginary = _folded(patch + cosines + columns, pitch, scale, SIZE)
            given = gradient + (plane * rows + tl.cdiv(row, stride)) * 2 * columns + column
            unit = (1 / scale).to(tl.float64)
            by_power = (tl.load(given) * 2 * share * unit).to(scale.dtype)
            by_square = (tl.load(given + columns) * 4 * share * unit * unit * unit).to(scale.dtype)
            real_cosines, real_sines, by_cosines, by_sines = (), (), (), ()
            for down in tl.static_range(FREQUENCIES):
                a, b, c, d = _both_signs(real, imaginary, WAVES, down * SIZE)
                positive = (by_power + by_square * (a * a + b * b)) * SHARES[down]
                negative = (by_power + by_square * (c * c + d * d)) * SHARES[down]
                real_cosines += (positive * a + negative * c,)
                real_sines += (positive * b - negative * d,)
                by_cosines += (positive * b + negative * d,)
                by_sines += (negative * c - positive * a,)
            d_real = _unfolded(d_real, real_cosines, real_sines, WAVES, SIZE)
            d_imaginary = _unfolded(d_imaginary, by_cosines, by_sines, WAVES, SIZE)
        target = result + (plane * height + row) * pitch + cosines
        is_own = (index < FREQUENCIES * columns) & (row >= top) & (row < height)
        tl.store(target, d_real[0], is_own)
        tl.store(target + columns, d_imaginary[0], is_own)
        d_real, d_imaginary = _moved_up(d_real), _moved_up(d_imaginary)
