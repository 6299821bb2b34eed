"""The recipe for `CascadeNet`'s network. The cascade is frozen, so its outputs are computed once and cached."""

import math
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.utils.data import DataLoader

from torchpatch import CascadeNet
from torchpatch.checks import Sigma
from torchpatch.denoisers.base import Observation
from torchpatch.denoisers.cascade_net import NUM_FEATURES
from torchpatch.denoisers.colour import ColourSpace
from torchpatch.lightning import DenoisingData, DenoisingModule
from train.cascade_data import in_colour
from train.soap import SOAP


class CorrectorModule(DenoisingModule):
    """Fits a `CascadeNet`'s network to the batches of `CachedCascadeData`. `val/psnr` is the gain over the cascade."""

    model: CascadeNet

    def forward(self, noisy: Tensor, sigma: Sigma = None) -> Tensor:
        return sigma * self.model.corrector(noisy.unflatten(1, (-1, NUM_FEATURES)))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        self.model.cascade.requires_grad_(False)
        optimizer = SOAP(self.model.corrector.parameters(), self.learning_rate, self.weight_decay)
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / (self.warmup_steps + 1), 1 - step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class CachedCascadeData(DenoisingData):
    """Runs the cascade on an epoch of `DenoisingData`'s crops, then serves small pieces of the results for ever.

    In its batches `noisy` is the network's input, `clean` is the cascade's error, and `sigma` is the factor that
    gives that error a mean square of 1 over the crop, so that every image counts as it does in a mean PSNR.

    Args:
        piece_size: The side of a piece.
        colour_share: The share of the cached crops, and of the batches, that is in colour.
        crops_per_step: The size of the cache, as a multiple of `steps_per_epoch`.
    """

    def __init__(
        self, *, piece_size: int = 48, colour_share: float = 0.15, crops_per_step: float = 1.0, **options: Any
    ) -> None:
        super().__init__(**options)
        self.piece_size, self.colour_share, self.crops_per_step = piece_size, colour_share, crops_per_step
        self._net = CascadeNet(pretrained=False)
        self._cache: dict[int, list[Tensor]] = {1: [], 3: []}

    def train_dataloader(self) -> DataLoader:
        if not self._cache[1]:
            crops = super().train_dataloader().dataset
            for index in range(math.ceil(self.crops_per_step * self.steps_per_epoch)):
                batch = {name: value[None] for name, value in crops[index].items()}
                cached = self._run_cascade(in_colour(batch) if index and torch.rand(()) < self.colour_share else batch)
                self._cache[len(cached)].append(cached.half())
        return DataLoader(range(self.steps_per_epoch), batch_size=None, collate_fn=self._draw)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        batches = [_as_batch(self._run_cascade(batch)[None]) for batch in super().val_dataloader()]
        return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]

    @torch.no_grad()
    def _run_cascade(self, batch: Any) -> Tensor:
        """Return one image's features and then its error, in sigmas: `(C, NUM_FEATURES + 2, H, W)` with the factor."""
        seen = Observation.of(batch["noisy"], batch["sigma"])
        space = ColourSpace.of(seen.image, seen.sigma)
        estimate, features = self._net._describe(seen, space)
        error = (space.encode((batch["clean"] - seen.centre) / seen.unit) - estimate)[:, :, None]
        factor = (error.square().mean() + 0.01).rsqrt()  # the constant keeps an empty sky from counting for too much
        return torch.cat([features, error, factor.expand_as(error)], 2)[0]

    def _draw(self, _: int) -> dict[str, Tensor]:
        """The cascade commutes with flips and with negating the image, so they give new examples for free."""
        pool = self._cache[3] if self._cache[3] and torch.rand(()) < self.colour_share else self._cache[1]
        pieces = []
        for _ in range(self.batch_size):
            image, row, column, *coins = torch.rand(7).tolist()
            crop = pool[int(image * len(pool))]
            top, left = (int(share * (crop.shape[-1] - self.piece_size + 1)) for share in (row, column))
            piece = crop[..., top : top + self.piece_size, left : left + self.piece_size].float()
            piece = piece.flip([axis for axis in (-1, -2) if coins[axis] < 0.5])
            if coins[0] < 0.25:
                piece[:, :-1].neg_()
            pieces.append(piece.mT if coins[1] < 0.5 else piece)
        return _as_batch(torch.stack(pieces))


def _as_batch(cached: Tensor) -> dict[str, Tensor]:
    factor = cached[:, :1, -1, :1, :1]
    return {"noisy": cached[:, :, :-2].flatten(1, 2), "clean": factor * cached[:, :, -2], "sigma": factor}
