"""The LightningModule: any denoiser or network, trained on any weighted sum of losses."""

import inspect
import math
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchmetrics import MeanMetric

from torchpatch.checks import Sigma, as_batch, check_size, full_precision
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.blind import Blind, models_noise, unwrap, white_noise_task
from torchpatch.denoisers.tunable import parameter_groups
from torchpatch.denoisers.wrapped import as_denoiser
from torchpatch.lightning import advice
from torchpatch.lightning.master_weights import MasterWeights
from torchpatch.lightning.objective import LossTerm, Objective, Task, mean_squared_errors
from torchpatch.lightning.prediction import predict_file
from torchpatch.lightning.real_noise import batch_noise
from torchpatch.losses.recorruption import RecorruptionLoss
from torchpatch.noise.level import resolve_sigma
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.transform import nonzero
from torchpatch.storage.description import ForeignError, describe_option, option_names, rebuild
from torchpatch.storage.files import FORMAT, KEY, stored_options

_VALIDATION_SEED = 604_117  # unlike any that a user may have drawn simulated noise with


class DenoisingModule(LightningModule):
    """Trains a model with AdamW and cosine decay.

    A batch is a dict of `noisy`, `(B, C, H, W)`, and, where they are known, `clean` and `sigma`. It logs `train/loss`,
    each loss by name, `val/loss` and, with clean images, `val/psnr`.

    Args:
        model: A denoiser or a network. It gets `sigma` if its `forward` has an argument of that name. Wrap it in
            `Blind` to train on real noise, under the noise model that `denoise` then applies. With
            `recorruption` that is done for any model.
        losses: Maps a name to a weight or to a `LossTerm`. The built-in names are `mse`, `log_mse` (the mean over
            images of log MSE), `wdm`, `recorruption` (which is `relative`), `sure`, `whiteness` and
            `residual_correlation`. By default, `{"mse": 1.0}`. To train a network with no clean image, use
            `recorruption`.
        learning_rate: The peak rate for network weights.
        scalar_learning_rate: The peak rate for a denoiser's tunable values, the parameters named `raw_*`.
        weight_decay: AdamW's decay, for weight matrices and filters only.
        warmup_steps: The steps over which the rates rise to their peaks.

    Example:
        >>> import torch, torchpatch as tp
        >>> from torchpatch.lightning import DenoisingModule
        >>> module = DenoisingModule(tp.NLM(), losses={"mse": 1.0, "wdm": 0.1})
        >>> module(torch.rand(2, 1, 16, 16), 0.1).shape
        torch.Size([2, 1, 16, 16])
    """

    _masters: MasterWeights | None = None

    def __init__(
        self,
        model: nn.Module,
        *,
        losses: dict[str, float | LossTerm] | None = None,
        learning_rate: float = 2e-3,
        scalar_learning_rate: float = 0.05,
        weight_decay: float = 0.0,
        warmup_steps: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {model!r}")
        check_size("warmup_steps", warmup_steps, least=0)
        self.model = model
        self.losses = {"mse": 1.0} if losses is None else losses
        self.learning_rate, self.scalar_learning_rate = learning_rate, scalar_learning_rate
        self.weight_decay, self.warmup_steps = weight_decay, warmup_steps
        for name in ("learning_rate", "scalar_learning_rate", "weight_decay"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be finite and at least 0, got {getattr(self, name)!r}")
        self._objective = Objective(self.losses)
        self._takes_sigma = "sigma" in inspect.signature(model.forward).parameters
        # A NaN must show in the mean. The "disable" strategy would let it, but it ignores the weights too.
        self._mean_loss, self._mean_psnr = MeanMetric(math.nan), MeanMetric(math.nan)

    def forward(self, noisy: Tensor, sigma: Sigma | NoiseModel = None) -> Tensor:
        """Denoise `(B, C, H, W)`. A subclass may call its model differently. A `Blind` takes a `NoiseModel`."""
        if isinstance(sigma, NoiseModel):
            return self.model(noisy, sigma)
        return self.model(noisy, sigma=sigma) if self._takes_sigma else self.model(noisy)

    def setup(self, stage: str) -> None:
        if isinstance(self.trainer.strategy, DDPStrategy):  # grey images give a denoiser's colour weights no gradient
            self.trainer.strategy._ddp_kwargs.setdefault("find_unused_parameters", True)
        if stage == "fit" and self.trainer.is_global_zero:
            advice.warn_of_whiteness_alone(self.model, self._objective)

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        total, values = self._objective(*self._tasks(batch), batch.get("clean"), as_denoiser(self.model).blur)
        self.log("train/loss", total, prog_bar=True)
        self.log_dict({f"train/{name}": value for name, value in values.items() if name != "loss"})
        return total

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        masters = self._masters or MasterWeights()
        super().backward(masters.loss_scale * loss, *args, **kwargs)
        masters.take_gradients()

    def on_validation_epoch_start(self) -> None:
        for metric in (self._mean_loss, self._mean_psnr):
            metric.reset()  # an earlier `trainer.test` leaves inference tensors, which `fit` cannot update

    def validation_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        return self._evaluate(batch, "val")

    def test_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        return self._evaluate(batch, "test")

    def predict_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor | list[Tensor] | None:
        """Denoise a batch. A file from `DenoisingData` goes through `denoise`, with its noise model and tiles."""
        if batch.get("padding"):
            return None
        if "channels" not in batch:
            return self._tasks(batch)[0].estimate
        is_plain = type(self).forward is DenoisingModule.forward
        return predict_file(self.model, None if is_plain else self, batch, self.device)

    def _tasks(self, batch: dict[str, Any]) -> tuple[Task, Task]:
        """Return a batch as it is, and with white noise. The two differ only under a noise model."""
        if not isinstance(batch, dict) or "noisy" not in batch:
            raise TypeError(f"a batch must be a dict with 'noisy', and 'clean' and 'sigma' if known, got {type(batch)}")
        noisy, model = batch["noisy"], as_denoiser(self.model)
        task = Task(self, noisy, resolve_sigma(batch.get("sigma"), as_batch(noisy)))
        if models_noise(model) and batch.get("sigma") is not None:
            inner, strength, own_noise, _ = unwrap(model)
            if "noise" in batch:
                noise = batch_noise(batch["noise"]) if own_noise is None else None  # a file's model is of plain noise
                return self._modelled(replace(task, denoise=lambda images, _: self(images, noise)), model, noise)
            # A known sigma takes the noise model's place, as it does in `denoise`.
            task = replace(task, denoise=lambda images, sigma: inner(images, strength * sigma))
        elif "noise" in batch:
            return self._tasks_as_used(task, batch_noise(batch["noise"]))
        return task, task

    def _tasks_as_used(self, task: Task, noise: NoiseModel) -> tuple[Task, Task]:
        """`denoise` and `predict` whiten real noise for a model that takes a sigma, and for no other."""
        is_plain = type(self).forward is DenoisingModule.forward
        if is_plain and not self._takes_sigma:
            task = replace(task, noise=noise)
            return task, task
        is_ours = is_plain and isinstance(self.model, Denoiser)
        blind = Blind(self.model if is_ours else lambda images, sigma: self(images, resolve_sigma(sigma, images)))
        return self._modelled(replace(task, denoise=lambda images, _: blind(images, noise)), blind, noise)

    def _modelled(self, task: Task, blind: Blind, noise: NoiseModel | None) -> tuple[Task, Task]:
        has_counts = noise is not None and noise.counted is not None and noise.counted.any()
        if has_counts and any(self._objective.has(RecorruptionLoss)):  # photons can be dropped only before whitening
            task = replace(task, noise=noise)
            return task, task
        return task, _whitened(blind, task.noisy, noise)

    @property
    def _wants_noise_models(self) -> bool:
        return models_noise(self.model) or any(self._objective.has(RecorruptionLoss))

    def _evaluate(self, batch: dict[str, Any], stage: str) -> Tensor:
        task, white = self._tasks(batch)
        generator = torch.Generator().manual_seed(_VALIDATION_SEED)  # so that epochs differ only in their weights
        total, _ = self._objective(task, white, batch.get("clean"), as_denoiser(self.model).blur, generator)
        estimate = task.estimate
        images = 0 if batch.get("padding") else len(estimate)
        self._mean_loss.update(total, images)
        self.log(f"{stage}/loss", self._mean_loss, prog_bar=True, batch_size=len(estimate))
        if "clean" in batch:
            errors = mean_squared_errors(estimate, batch["clean"]).clamp_min(1e-20)
            self._mean_psnr.update(-10 * errors.log10().mean(), images)
            self.log(f"{stage}/psnr", self._mean_psnr, prog_bar=True, batch_size=len(estimate))
        return estimate

    def configure_optimizers(self) -> OptimizerLRScheduler:
        masters = self._masters = MasterWeights()
        trained = {name: masters.of(value) for name, value in self.named_parameters() if value.requires_grad}
        if not trained:
            raise ValueError(f"{type(self.model).__name__} has no parameters to train")
        groups = parameter_groups(trained.items(), scalar_learning_rate=self.scalar_learning_rate)
        # Losses on images in [0, 1] have gradients so small that Adam's default epsilon would damp them.
        optimizer = torch.optim.AdamW(groups, self.learning_rate, eps=1e-12, weight_decay=self.weight_decay)
        optimizer.register_step_post_hook(masters.finish_step)
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _cosine(step, steps, self.warmup_steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        options, foreign = {}, {}
        for name in option_names(DenoisingModule) + option_names(type(self)):
            try:
                if hasattr(self, name):
                    options[name] = describe_option(self, name, [LossTerm])
            except ForeignError as error:
                foreign[name] = str(error)
        checkpoint[KEY] = {"format": FORMAT, "options": options, "foreign": foreign}

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: str | torch.device = "cpu",
        *,
        strict: bool = True,
        weights_only: bool = True,
        **options: Any,
    ) -> Self:
        """Rebuild a module from its checkpoint, which never causes a class from outside torchpatch to be imported.

        Args:
            checkpoint_path: A `.ckpt` file.
            map_location: The device to load onto.
            strict: Whether the stored weights must match the model's exactly.
            weights_only: Passed to `torch.load`.
            **options: Constructor arguments that replace the stored ones. Pass your own network as `model=`, and your
                own losses as `losses=`.
        """
        checkpoint = torch.load(checkpoint_path, "cpu", weights_only=weights_only)
        stored = stored_options(checkpoint, checkpoint_path)
        wanted = set(option_names(cls)) - options.keys()
        for name in sorted(wanted & stored["foreign"].keys()):
            raise ValueError(
                f"{checkpoint_path} was trained with {stored['foreign'][name]}, which it cannot rebuild: "
                f"build it, and pass it as {name}="
            )
        module = cls(
            **options,
            **{name: rebuild(stored["options"][name], [LossTerm]) for name in wanted & stored["options"].keys()},
        )
        module.on_load_checkpoint(checkpoint)
        state = checkpoint["state_dict"]
        if "losses" in options:  # new losses keep their own weights
            state = {key: value for key, value in state.items() if not key.startswith("_objective.")}
            state |= module._objective.state_dict(prefix="_objective.")
        module.load_state_dict(state, strict=strict)
        return module.to(map_location)


def _whitened(blind: Blind, noisy: Tensor, noise: NoiseModel | None) -> Task:
    """The job of the denoiser inside a `Blind`."""
    inner, strength, _, _ = unwrap(blind)
    with full_precision(as_batch(noisy)):
        white = white_noise_task(blind, as_batch(noisy), None, noise)

    def denoise(images: Tensor, sigma: Tensor) -> Tensor:
        louder = nonzero(sigma) / nonzero(white.sigma)  # a loss may have added noise
        return inner(images, strength * louder * white.told_sigma, **white.options)

    return Task(denoise, white.image, white.sigma, whitened_by=None if white.whitened is None else white.whitened.model)


def _cosine(step: int, steps: float, warmup_steps: int) -> float:
    if step < warmup_steps:
        return (step + 1) / (warmup_steps + 1)
    progress = (step - warmup_steps) / max(steps - warmup_steps, 1) if steps > 0 else 0  # -1 stands for no end
    return (1 + math.cos(math.pi * min(progress, 1))) / 2
