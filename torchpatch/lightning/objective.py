"""A weighted sum of losses, each given the inputs that it asks for."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

import torchpatch as tp
from torchpatch.checks import check_choice
from torchpatch.noise.model import NoiseModel
from torchpatch.whiteness import residual_of


def mean_squared_errors(prediction: Tensor, target: Tensor) -> Tensor:
    return residual_of(prediction, target, ("the model's result", "clean")).square().mean((1, 2, 3))


class MSELoss(nn.Module):
    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        return mean_squared_errors(prediction, target).mean()


class LogMSELoss(nn.Module):
    """The mean over images of log MSE. It is minus the mean PSNR, scaled, so every noise level counts alike."""

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        # One perfect crop must not outweigh the batch, so nothing is gained beyond 100 dB.
        return (mean_squared_errors(prediction, target) + 1e-10).log().mean()


_BUILT_IN: dict[str, Callable[[], nn.Module]] = {
    "mse": MSELoss,
    "log_mse": LogMSELoss,
    "wdm": lambda: tp.WDMLoss(),
    "whiteness": lambda: tp.WhitenessLoss(),
    "recorruption": lambda: tp.RecorruptionLoss(relative=True),
    "sure": lambda: tp.SURELoss(),
    "residual_correlation": lambda: tp.ResidualCorrelationLoss(),
}


class LossTerm(nn.Module):
    """Any loss, with its weight in the sum.

    The names of the loss's arguments say what it is given. With one named `denoiser` it gets `(model, noisy, sigma)`.
    With one named `noisy` it gets `(denoised, noisy)`, and `sigma` if it has that too. Any other gets
    `(denoised, clean)`.

    Args:
        loss: A Module. If it returns several values, their mean is taken.
        weight: Its factor. At 0 it is logged without being trained on.
    """

    def __init__(self, loss: nn.Module, weight: float = 1.0) -> None:
        super().__init__()
        if not isinstance(loss, nn.Module):
            raise TypeError(f"loss must be a torch.nn.Module, got {loss!r}")
        if not isinstance(weight, int | float) or not math.isfinite(weight):
            raise ValueError(f"a loss's weight must be a finite number, got {weight!r}")
        self.loss, self.weight = loss, weight
        self._arguments = tuple(inspect.signature(loss.forward).parameters)

    @property
    def _needs_clean(self) -> bool:
        return "noisy" not in self._arguments and "denoiser" not in self._arguments


@dataclass(frozen=True)
class Task:
    """A noisy batch, and the function of `(noisy, sigma)` that denoises it."""

    denoise: Callable[[Tensor, Tensor], Tensor]
    noisy: Tensor
    sigma: Tensor
    noise: NoiseModel | None = None
    """The noise in `noisy`, if `sigma` does not describe it."""
    whitened_by: NoiseModel | None = None

    def noise_for(self, loss: nn.Module) -> Tensor | NoiseModel:
        takes_model = isinstance(loss, tp.RecorruptionLoss | tp.SURELoss | tp.WhitenessLoss)
        return self.noise if takes_model and self.noise is not None else self.sigma

    @cached_property
    def estimate(self) -> Tensor:
        """Computed when it is first needed, since a loss that calls the denoiser itself has no use for it."""
        return self.denoise(self.noisy, self.sigma)


class Objective(nn.Module):
    def __init__(self, losses: Mapping[str, float | LossTerm]) -> None:
        super().__init__()
        if not isinstance(losses, Mapping) or not losses:
            raise ValueError(f"losses must map names to weights, such as {{'mse': 1.0}}, got {losses!r}")
        self.names = list(losses)
        self.terms = nn.ModuleList(_as_term(name, value) for name, value in losses.items())

    def has(self, *kinds: type[nn.Module]) -> list[bool]:
        """For each loss that is trained on, whether it is of one of these kinds."""
        return [isinstance(term.loss, kinds) for term in self.terms if term.weight]

    def forward(
        self,
        task: Task,
        white: Task,
        clean: Tensor | None,
        degrade: Callable[[Tensor], Tensor],
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the sum, and each loss by name.

        Losses that need no clean image assume white noise, so they are measured on `white`, which is `task` with its
        noise whitened. `degrade` blurs an estimate again before it meets the noisy image. `generator` is for the
        losses that add noise.
        """
        values, weighted = {}, []
        for name, term in zip(self.names, self.terms, strict=True):
            assert isinstance(term, LossTerm)
            if term._needs_clean and clean is None:
                raise ValueError(
                    f"the loss {name!r} needs clean images, and there are only noisy ones: "
                    "give a clean_dir, or train with 'recorruption', as the config noisy_only does"
                )
            if term._needs_clean:
                value = term.loss(task.estimate, clean)
            elif "denoiser" in term._arguments:
                value = _probe(term, white, degrade, generator)
            else:
                options = {"sigma": white.noise_for(term.loss)} if "sigma" in term._arguments else {}
                value = term.loss(degrade(white.estimate), white.noisy, **options)
            values[name] = value.mean()
            weighted.append(term.weight * values[name])
        return torch.stack(weighted).sum(), values


def _probe(
    term: LossTerm, task: Task, degrade: Callable[[Tensor], Tensor], generator: torch.Generator | None
) -> Tensor:
    """Measure a loss that calls the denoiser itself."""
    offered: dict[str, Any] = {"whitened_by": task.whitened_by, "generator": generator}
    options = {name: value for name, value in offered.items() if name in term._arguments and value is not None}
    noise = task.noise_for(term.loss)
    return term.loss(lambda images, level: degrade(task.denoise(images, level)), task.noisy, noise, **options)


def _as_term(name: str, value: float | LossTerm) -> LossTerm:
    if isinstance(value, LossTerm):
        return value
    if isinstance(value, nn.Module):
        return LossTerm(value)
    check_choice("a loss given by name", name, _BUILT_IN)
    return LossTerm(_BUILT_IN[name](), value)
