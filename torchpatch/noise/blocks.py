"""A bounded sample of an image's 16×16 blocks, and the statistics that a noise model is read from."""

import functools
import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.noise.colour import opponent_basis
from torchpatch.noise.white import dct_matrix, holds_noise
from torchpatch.ops.neighbourhoods import opened

BLOCK_SIZE = 16
BAND_EDGES = (0, 1, 2, 3, 5, 8, 12, 16)  # DCT indices along each axis; index k is k / 32 cycles a pixel

_MOST_BLOCKS = 6000
_LEAST_STEP = 7
_MOST_CLIPPED_SHARE = 0.1
_TRIES_FOR_A_GAP = 12
_SPIKE_STEPS = 3
_LEAST_LINKING_CORRELATION = 0.12


@dataclass(frozen=True)
class Blocks:
    """The blocks of one channel, or of three linked channels, that may hold noise. The image spans about 0 to 1."""

    pixels: Tensor
    """`(C, N, 16, 16)`."""
    area: float
    """The area that each block stands for, in blocks: below 1 where they overlap."""
    usable_share: float
    """The share of the sample that was not masked or clipped."""

    @property
    def brightness(self) -> Tensor:
        return self.pixels.mean((0, 2, 3))

    def subset(self, index: Tensor) -> "Blocks":
        return replace(self, pixels=self.pixels[:, index])


def sample_blocks(
    pages: Tensor, *, side: int = BLOCK_SIZE, most: int = _MOST_BLOCKS, least_step: int = _LEAST_STEP
) -> tuple[Tensor, float]:
    """Return blocks from a regular grid on `(P, C, H, W)`, as `(C, N, 16, 16)` on the CPU, and the area of each."""
    pages = pages[:: math.ceil(4 * len(pages) / most)]
    down, across = (length - side + 1 for length in pages.shape[-2:])
    step = least_step
    while len(pages) * math.ceil(down / step) * math.ceil(across / step) > most:
        step += 2  # an odd step meets every phase of a Bayer mosaic and of JPEG's grid
    grid = pages.unfold(2, side, step).unfold(3, side, step)
    return grid.transpose(0, 1).flatten(1, 3).cpu(), min(1.0, step / side) ** 2


def with_gaps_closed(pixels: Tensor) -> Tensor:
    """Copy a pixel from nearby into each scattered gap, if few blocks are whole. A mean would make the noise weaker."""
    if pixels.sum().isfinite():
        return pixels
    finite = pixels.isfinite()
    if finite.unfold(2, 8, 8).unfold(3, 8, 8).flatten(-2).all(-1).float().mean() >= 0.8 * finite.float().mean():
        return pixels
    padded, (height, width) = pad(pixels, [2] * 4, value=torch.nan), pixels.shape[-2:]
    closed, generator = pixels, torch.Generator().manual_seed(0)
    rows, columns = torch.arange(height)[:, None], torch.arange(width)
    for _ in range(_TRIES_FOR_A_GAP):
        down, across = torch.randint(5, (2, height, width), generator=generator)
        closed = torch.where(closed.isfinite(), closed, padded[..., rows + down, columns + across])
    # The edge of a wide hole stays open, since copies would repeat one another there.
    return torch.where(opened(~finite, 2), torch.nan, closed)


def without_spikes(pixels: Tensor) -> Tensor:
    """Bring each hot or dead pixel of `(C, N, 16, 16)` back within the range of its four neighbours."""
    padded = pad(pixels, [1] * 4, mode="reflect")
    neighbours = (padded[..., :-2, 1:-1], padded[..., 2:, 1:-1], padded[..., 1:-1, :-2], padded[..., 1:-1, 2:])
    tamed = pixels.clamp(*(functools.reduce(extreme, neighbours) for extreme in (torch.minimum, torch.maximum)))
    step = pixels[..., 1::4, :].diff().abs().flatten(2).kthvalue(51).values[..., None, None]  # about 2 sigmas
    return torch.where(((pixels - tamed).abs() > _SPIKE_STEPS * step) & (step > 0), tamed, pixels)


def usable(pixels: Tensor) -> Tensor:
    """Which of `(C, N, 16, 16)` are finite, clear of constant areas and not clipped at the top: `(N,)`."""
    finite = pixels.sum((0, 2, 3)).isfinite()
    top = torch.where(finite, pixels.amax((2, 3)), -torch.inf).amax(1)
    clipped = (pixels == top[:, None, None, None]).sum((2, 3), dtype=torch.int16).median(0).values
    return finite & holds_noise(pixels).any(0) & (clipped <= _MOST_CLIPPED_SHARE * BLOCK_SIZE**2)


def is_ink_on_paper(pixels: Tensor) -> bool:
    """Whether `(C, N, 16, 16)` show strokes on a blank page. The few blocks that `usable` keeps are then hatching."""
    plane = pixels.sum(0)
    plane = plane[plane.sum((1, 2)).isfinite() & (plane != plane[:, :1, :1]).flatten(1).any(1)]
    if not len(plane):
        return False
    depth = (plane - plane.flatten()[::13].mode().values).abs()
    paper = depth == 0
    blank = paper.unfold(1, 3, 1).all(-1).unfold(2, 3, 1).all(-1)
    return bool(
        blank.float().mean((1, 2)).median() > 0.1  # noise leaves no blank squares
        and paper.flatten(1).any(1).float().mean() > 0.95  # a small object on a mask has blocks with no paper
        and depth[~paper].median() > 0.4 * depth.max()  # sparse photons are mostly faint
    )


def to_unit_range(pixels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return float32 blocks that span about 0 to 1, with the origin and the unit that undo it."""
    origin = pixels.amin((0, 2, 3)).quantile(0.01)
    unit = pixels.amax((0, 2, 3)).quantile(0.99, interpolation="lower") - origin
    return ((pixels - origin) / unit).clamp(-1e4, 1e4).float(), origin, unit


def to_opponent(pixels: Tensor) -> Tensor:
    return torch.tensordot(opponent_basis(pixels), pixels, 1) if len(pixels) == 3 else pixels


def _dct(pixels: Tensor) -> Tensor:
    basis = dct_matrix(BLOCK_SIZE, pixels)
    return _along_both_axes(basis, pixels - pixels[..., :1, :1])


def _along_both_axes(matrix: Tensor, blocks: Tensor) -> Tensor:
    return ((blocks @ matrix.T).mT.contiguous() @ matrix.T).mT


def band_shares() -> Tensor:
    """The share of all frequencies that lies in each band, `(49,)`."""
    widths = torch.tensor(BAND_EDGES, dtype=torch.float32, device="cpu").diff() / BLOCK_SIZE
    return widths.outer(widths).flatten()


def band_energies(pixels: Tensor) -> Tensor:
    """Return the mean square of the DCT in each of 7×7 bands, `(..., 49)`. White noise gives σ² in all of them."""
    index = torch.arange(BLOCK_SIZE, device=pixels.device)
    means = torch.stack([((low <= index) & (index < high)) / (high - low) for low, high in pairwise(BAND_EDGES)])
    energies = _along_both_axes(means.to(pixels), _dct(pixels).square()).flatten(-2)
    # A block's mean is the picture's, so the lowest band takes after its neighbours.
    energies[..., 0] = (energies[..., 1] + energies[..., len(means)]) / 2
    return energies


def channels_are_linked(pixels: Tensor) -> bool:
    """Whether three channels share their fine noise, as they do after demosaicing."""
    pixels = pixels[:, :: 1 + pixels.shape[1] // 300]
    if len(pixels) != 3 or not (chosen := usable(pixels)).any():
        return False
    coefficients = _dct(to_unit_range(pixels[:, chosen])[0])
    energy = coefficients.flatten(2)[..., 1:].square().sum((0, 2))
    fine = coefficients[:, energy <= energy.quantile(0.2), 4:, 4:].flatten(1)
    return bool(torch.corrcoef(fine).nan_to_num().abs().triu(1).sum() / 3 > _LEAST_LINKING_CORRELATION)
