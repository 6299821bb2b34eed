"""Backward passes written by hand in torch, where autograd's would move several times as many bytes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.selection import recomputed, use_backend
from torchpatch.backends.tracing import is_recording_program
from torchpatch.checks import full_precision
from torchpatch.torch_internals import is_batch_of_gradients, is_transformed

Step = Callable[..., Tensor]
Adjoint = Callable[..., Sequence[Tensor | None]]


def with_adjoint(adjoint: Adjoint, forward: Step | None = None, *, compiled: bool = False) -> Callable[[Step], Step]:
    """Decorate a step from positional tensors and keyword options to one tensor, so that it keeps only its inputs.

    The adjoint serves the ordinary backward pass alone. Every other derivative comes from the decorated definition,
    which is plain torch ops that any transform can see through.

    Args:
        adjoint: Maps the inputs, then the result's gradient, to the gradients of the leading inputs. The rest are
            constants.
        forward: Returns what the definition does, by a quicker way. It is never differentiated.
        compiled: Whether `torch.compile` gets these passes too, because their algebra is more than it could derive.
            Otherwise it gets the definition, which it fuses with its neighbours.
    """

    def decorate(definition: Step) -> Step:
        @functools.wraps(definition)
        def step(*inputs: Tensor, **options: Any) -> Tensor:
            def by_hand(*inputs: Tensor) -> Tensor:
                return _Function.apply(_Passes(definition, forward or definition, adjoint, options), *inputs)

            if is_transformed() or is_recording_program():
                return definition(*inputs, **options)
            if torch.compiler.is_compiling():  # unless told to recompute, it keeps what the two passes have in common
                return recomputed(by_hand, *inputs) if compiled else definition(*inputs, **options)
            return by_hand(*inputs)

        return step

    return decorate


class _Passes(NamedTuple):
    definition: Step
    forward: Step
    adjoint: Adjoint
    options: dict[str, Any]


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, passes: _Passes, *inputs: Tensor) -> Tensor:
        ctx.passes = passes
        ctx.save_for_backward(*inputs)
        return passes.forward(*inputs, **passes.options)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        with full_precision(inputs[0]):
            if torch.is_grad_enabled() or is_batch_of_gradients(gradient):  # a batch supports too few ops
                definition = functools.partial(ctx.passes.definition, **ctx.passes.options)
                return None, *by_autograd(definition, inputs, gradient)
            found = ctx.passes.adjoint(*inputs, gradient, **ctx.passes.options)
        return None, *found, *[None] * (len(inputs) - len(found))


def by_autograd(definition: Callable[..., Any], inputs: Sequence[Tensor], *gradients: Tensor) -> list[Tensor | None]:
    """Stand in for a backward pass by differentiating the definition. With `create_graph` that can be done again."""
    higher = torch.is_grad_enabled()
    with use_backend("torch"), torch.enable_grad(), full_precision(inputs[0]):
        inputs = [tensor.view_as(tensor) for tensor in inputs]  # so that no path leads from one input to another
        results = definition(*inputs)
    pairs = zip([results] if isinstance(results, Tensor) else results, gradients, strict=False)
    results, gradients = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(torch.autograd.grad(results, wanted, gradients, create_graph=higher, allow_unused=True))
    return [next(found) if tensor.requires_grad else None for tensor in inputs]
