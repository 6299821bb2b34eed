"""Small pieces of the user's images, exactly as `denoise` would hand them to the model."""

import random
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpatch.denoisers.base import Denoiser
from torchpatch.losses.probing import FLAT_REACH, is_flat
from torchpatch.noise.whitening import RealNoise
from torchpatch.ops.neighbourhoods import local_maximum, local_mean
from torchpatch.pipeline.filtering import PageFilter, PreparedTile, prepare_tile
from torchpatch.pipeline.layouts import split_image
from torchpatch.pipeline.preparation import prepare_stacks
from torchpatch.pipeline.settings import Settings
from torchpatch.pipeline.tiling import plan_tiles

_SIDE = 96
_LEAST_SIDE = 16
_MOST_PIECES = 1024
_TILE_SIZE = 1024
_CLIPPED_SHARE = 0.03
_DOUBT_IF_MODELLED = 0.02
_MOST_DOUBT = 0.19  # what the ripple below gives, where the noise is not described
_MOST_RIPPLE = 0.1  # of the log of the noise's level, over the frequencies


@dataclass(frozen=True)
class Piece:
    """A piece of an image whose noise has been made white. Its tensors broadcast to `(1, C, H, W)`."""

    noisy: Tensor
    sigma: Tensor
    told_sigma: Tensor
    """What the denoiser is told, which for real noise is a little more."""
    usable: Tensor
    """Which pixels hold noise. Missing, constant and clipped ones do not."""
    statistics: dict[str, Any]
    doubt: float
    """The share by which the noise's variance may be wrong in this piece alone, or at some of its frequencies."""
    real_noise: RealNoise | None = None

    @property
    def is_correlated(self) -> bool:
        """Such noise is never made quite white, and what is left can pass a large loss off as a gain."""
        if self.doubt > _MOST_DOUBT:
            return True
        return self.real_noise is not None and bool(self.real_noise.log_gain.std((2, 3)).max() > _MOST_RIPPLE)

    def denoised(self, denoiser: Denoiser, versions: Tensor, louder: float = 1.0) -> Tensor:
        """Denoise a batch of versions of this piece, whose noise is so many times louder."""

        def for_each(part: Tensor) -> Tensor:
            return part.expand(len(versions), -1, -1, -1)

        options = dict(self.statistics)
        if self.real_noise is not None and denoiser.takes_real_noise:
            options["real_noise"] = self.real_noise.map(for_each)
        return denoiser(versions, for_each(louder * self.told_sigma), **options)

    def draw_noise(self, generator: torch.Generator) -> Tensor:
        return self.sigma * torch.randn(self.noisy.shape, generator=generator, device="cpu").to(self.noisy)

    def in_sigmas(self, difference: Tensor) -> Tensor:
        """It is zero at the pixels that are not usable."""
        return difference * torch.where(self.usable, 1 / self.sigma, 0)

    def squared_error(self, estimate: Tensor, target: Tensor) -> Tensor:
        return self.in_sigmas(estimate - target).square().mean()

    def turned(self, chance: random.Random) -> "Piece":
        """One of the eight rotations and reflections."""
        axes, transposes = [axis for axis in (2, 3) if chance.random() < 0.5], chance.random() < 0.5
        piece = self.changed(lambda part: (part.mT if transposes else part).flip(axes).contiguous())
        if transposes and self.real_noise is not None:  # a spectrum is the same in a mirror
            return replace(piece, real_noise=self.real_noise.map(lambda part: part.mT))
        return piece

    def changed(self, change: Callable[[Tensor], Tensor]) -> "Piece":
        maps: dict[str, Any] = {name: change(getattr(self, name)) for name in _MAPS}
        return replace(self, **maps)


_MAPS = ("noisy", "sigma", "told_sigma", "usable")


def gather_pieces(
    images_and_sigmas: Iterable[tuple[Any, Any]], denoiser: Denoiser, is_late: Callable[[], bool], **options: Any
) -> list[Piece]:
    """Return a bounded random sample of pieces, in random order. It stops reading once `is_late` says so."""
    pieces: list[Piece] = []
    seen: set[tuple[float, float]] = set()
    chance = random.Random(0)
    for whole in (each for job in images_and_sigmas for each in _tiles_of(*job, denoiser, **options)):
        for tile in plan_tiles(*whole.noisy.shape[-2:], size=_SIDE, reach=0):
            piece = whole.changed(tile.read)
            # A repeated piece is left out, since a check on it would be a check on training data.
            fingerprint = piece.noisy.sum().item(), piece.noisy.diff().abs().sum().item()
            is_usable = min(piece.noisy.shape[-2:]) >= _LEAST_SIDE and piece.usable.sum() >= _LEAST_SIDE**2
            if not is_usable or fingerprint in seen:
                continue
            seen.add(fingerprint)
            place = len(pieces) if len(pieces) < _MOST_PIECES else chance.randrange(len(seen))  # reservoir sampling
            if place < _MOST_PIECES:
                pieces[place : place + 1] = [piece.changed(torch.clone)]
        if pieces and is_late():
            break
    chance.shuffle(pieces)
    return pieces


@torch.no_grad()
def _tiles_of(
    image: Any, sigma: Any, denoiser: Denoiser, *, channel_axis: int | None = None, **options: Any
) -> Iterator[Piece]:
    settings = Settings(denoiser, **options)
    stacks = split_image(image, sigma, None, channel_axis, settings).stacks
    for stack in prepare_stacks(stacks, settings):
        if stack.plan is not None:
            for page in stack.pages:
                page_filter = PageFilter.of(page, stack.plan, stack.settings).under(stack.plan, stack.settings)
                for tile in plan_tiles(*page.pixels.shape[1:], size=_TILE_SIZE, reach=0):
                    yield _as_piece(prepare_tile(stack.plan.denoiser, [page_filter], tile), page_filter.statistics)


def _as_piece(tile: PreparedTile, statistics: dict[str, Any]) -> Piece:
    task, doubt, real_noise = tile.task, 0.0, None
    if task.whitened is not None:
        # The further that noise was from white and even, the further it stays from it.
        doubt = _DOUBT_IF_MODELLED + (task.whitened.unbiased_peak / task.whitened.deviation).square().item() - 1
        real_noise = task.whitened.real_noise
    usable = _holds_noise(task.image, task.sigma) & tile.valid
    return Piece(task.image, task.sigma, task.told_sigma, usable, statistics, doubt, real_noise)


def _holds_noise(image: Tensor, sigma: Tensor) -> Tensor:
    is_extreme = (image == image.amin((2, 3), keepdim=True)) | (image == image.amax((2, 3), keepdim=True))
    is_clipped = local_mean(is_extreme.to(image.dtype), FLAT_REACH) > _CLIPPED_SHARE
    return (sigma > 0) & ~is_flat(image, sigma) & ~local_maximum(is_clipped.to(image.dtype), FLAT_REACH).bool()
