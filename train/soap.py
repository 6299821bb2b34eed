"""SOAP (Vyas and others, 2024): Adam in the eigenbases of each weight matrix's gradient statistics."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _AVERAGING, _REFRESH_EVERY = 0.95, 0.99, 40


class SOAP(torch.optim.Optimizer):
    """For small networks whose parameters are all matrices or filters, which it fits in far fewer steps than Adam."""

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": learning_rate, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for weight in (weight for weight in group["params"] if weight.grad is not None):
                    direction = _direction(weight.grad.flatten(1), self.state[weight]).view(weight.shape)
                    weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state |= {"step": 0, "exp_avg": torch.zeros_like(gradient), "exp_avg_sq": torch.zeros_like(gradient)}
        state["covariances"] = [gradient.new_zeros(size, size) for size in gradient.shape]
        state["bases"] = [torch.eye(size).to(gradient) for size in gradient.shape]
    step = state["step"] = state["step"] + 1
    left, right = state["bases"]
    state["exp_avg"].lerp_(gradient, 1 - _MOMENTUM)
    state["exp_avg_sq"].lerp_((left.T @ gradient @ right).square(), 1 - _AVERAGING)
    scale = (state["exp_avg_sq"] / (1 - _AVERAGING**step)).sqrt_().add_(1e-12).mul_(1 - _MOMENTUM**step)
    direction = left @ (left.T @ state["exp_avg"] @ right / scale) @ right.T
    for axis, rows in enumerate((gradient, gradient.T)):
        covariance = state["covariances"][axis].addmm_(rows, rows.T, beta=_AVERAGING, alpha=1 - _AVERAGING)
        if step % _REFRESH_EVERY == 10:
            basis = torch.linalg.eigh(covariance.double()).eigenvectors.to(covariance)
            overlap = (basis.T @ state["bases"][axis]).square()  # carries the powers over to the new basis
            state["exp_avg_sq"] = overlap @ state["exp_avg_sq"] if axis == 0 else state["exp_avg_sq"] @ overlap.T
            state["bases"][axis] = basis
    return direction


class FactoredSOAP(torch.optim.Optimizer):
    """SOAP with one basis for a filter's outputs, one for its inputs and one for its taps.

    A wide filter then costs far less than in `SOAP`, which has one basis for the inputs and taps together.
    """

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": learning_rate, "weight_decay": weight_decay})

    def step(self, closure: Any = None, *, pool: Executor | None = None) -> Any:
        """The threads of `pool` share the weights out."""
        jobs = [(weight, group) for group in self.param_groups for weight in group["params"] if weight.grad is not None]
        list((map if pool is None else pool.map)(lambda job: self._update(*job), jobs))

    @torch.no_grad()
    def _update(self, weight: Any, group: dict[str, Any]) -> None:
        gradient = weight.grad.flatten(2) if weight.ndim > 2 else weight.grad
        direction = _factored_direction(gradient, self.state[weight]).view(weight.shape)
        weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=group["lr"])


def _rotated(values: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each axis by its matrix. Each product moves the first axis to the end, so none needs a copy."""
    shape = values.shape
    for matrix in matrices:
        values = values.reshape(len(matrix), -1).T @ matrix
    return values.view(shape)


def _factored_direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """Both moments are kept in the eigenbases."""
    if not state:
        state |= {"count": 0, "exp_avg": torch.zeros_like(gradient), "exp_avg_sq": torch.zeros_like(gradient)}
        state["covariances"] = [gradient.new_zeros(size, size) for size in gradient.shape]
        state["bases"] = [torch.eye(size).to(gradient) for size in gradient.shape]
    step = state["count"] = state["count"] + 1
    turned = _rotated(gradient, state["bases"])
    state["exp_avg"].lerp_(turned, 1 - _MOMENTUM)
    state["exp_avg_sq"].mul_(_AVERAGING).addcmul_(turned, turned, value=1 - _AVERAGING)
    correction = (1 - _AVERAGING**step) ** 0.5 / (1 - _MOMENTUM**step)
    direction = _rotated(state["exp_avg"] * (state["exp_avg_sq"] + 1e-24).rsqrt_(), [each.T for each in state["bases"]])
    if step % 4 == 0 or step < 10:
        for axis, covariance in enumerate(state["covariances"]):
            rows = gradient.movedim(axis, 0).flatten(1)
            covariance.addmm_(rows, rows.T, beta=_AVERAGING**4, alpha=1 - _AVERAGING**4)
    if step % _REFRESH_EVERY == 10:
        bases = [torch.linalg.eigh(each.double()).eigenvectors.to(each) for each in state["covariances"]]
        changes = [old.T @ new for old, new in zip(state["bases"], bases, strict=True)]
        state["exp_avg"] = _rotated(state["exp_avg"], changes)
        state["exp_avg_sq"] = _rotated(state["exp_avg_sq"], [change.square() for change in changes])
        state["bases"] = bases
    return direction.mul_(correction)
