"""Callbacks: pictures for TensorBoard, and predictions written to a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torchpatch.checks import check_size
from torchpatch.denoisers.wrapped import as_denoiser
from torchpatch.io import ImageFileError, Picture, read_image, write_image
from torchpatch.io.atomic import check_target
from torchpatch.lightning.real_noise import batch_noise
from torchpatch.whiteness import WMap

_PATCH_SIZE = 15
_W_MAP_BLACK, _W_MAP_WHITE = 1.0, 2.0
_MOST_NAMED = 5


class ImageLogger(Callback):
    """Logs the input, the result and the W-map of the first validation images to TensorBoard.

    The W-map is black at 1 (only noise was removed) and white from 2 up, on the same scale in every epoch. Under a
    noise model, what was removed is whitened first.

    Args:
        count: How many images to log, from the first process's share.
    """

    def __init__(self, *, count: int = 2) -> None:
        check_size("count", count, least=0)
        self.count = count

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx >= self.count or trainer.sanity_checking or not trainer.is_global_zero:
            return
        noisy, result = batch["noisy"][:1].float(), outputs[:1].float()
        black, white = result.aminmax()
        if 0.25 < white - black < 2 or white == black:  # an ordinary picture, which needs no stretching
            black, white = noisy.new_tensor([0, 1])
        pictures = {name: (image - black) / (white - black) for name, image in (("input", noisy), ("result", result))}
        if min(noisy.shape[-2:]) >= _PATCH_SIZE:
            blurred = as_denoiser(pl_module.get_submodule("model")).blur(result)
            noise = batch_noise(batch["noise"][:1]) if "noise" in batch else None
            scores = WMap(patch_size=_PATCH_SIZE)(blurred, noisy, noise).mean(1, keepdim=True)
            pictures["w_map"] = (scores - _W_MAP_BLACK) / (_W_MAP_WHITE - _W_MAP_BLACK)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                for name, picture in pictures.items():
                    shown = picture[0] if picture.shape[1] == 3 else picture[0].mean(0, keepdim=True)
                    logger.experiment.add_image(f"image_{batch_idx}/{name}", shown.clamp(0, 1), trainer.global_step)


class PredictionWriter(BasePredictionWriter):
    """Writes each result of `trainer.predict` under its input's name, with its format, depth, alpha and metadata.

    A file that cannot be read or written does not stop the others. It raises an `ImageFileError` at the end.

    Args:
        output_dir: The folder to write to.
        overwrite: Whether to replace files that exist.
    """

    def __init__(self, output_dir: str | Path, *, overwrite: bool = False) -> None:
        super().__init__("batch")
        self.output_dir, self.overwrite = Path(output_dir), overwrite

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._failures: list[str] = []

    def on_predict_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Refuse a name that is taken before the work, and not after it."""
        try:
            if not batch.get("padding"):
                check_target(self.output_dir / batch["name"], overwrite=self.overwrite)
        except ImageFileError as error:
            batch.update(padding=True, error=str(error))

    def write_on_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        prediction: Any,
        batch_indices: Sequence[int] | None,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int,
    ) -> None:
        try:
            if prediction is not None:
                result = batch["picture"] if "picture" in batch else _as_picture(prediction, batch["path"])
                write_image(self.output_dir / batch["name"], result, overwrite=self.overwrite, format=result.format)
        except ImageFileError as error:
            batch["error"] = str(error)
        if "error" in batch:
            self._failures.append(batch["error"])

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if failures := self._failures:
            others = f" (and {len(failures) - _MOST_NAMED} more files)" if len(failures) > _MOST_NAMED else ""
            raise ImageFileError("; ".join(failures[:_MOST_NAMED]) + others)


def _as_picture(prediction: Tensor, source: str) -> Picture:
    if count := int((~prediction.isfinite()).sum()):
        raise ImageFileError.about(source, f"the model gave {count:,} NaN or infinite values")
    picture = read_image(source)
    shape = picture.to_tensor().shape
    return picture.with_tensor(prediction.mean(1, keepdim=True) if shape[1] == 1 else prediction.reshape(shape))
