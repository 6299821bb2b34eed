"""torch's custom operators, without their cost at start-up, and those whose work a back end's kernel does."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.selection import BACKENDS, record
from torchpatch.checks import is_inspectable
from torchpatch.torch_internals import (
    compiler_is_imported,
    in_forward_mode,
    in_function_mode,
    is_transformed,
    tensors_in,
)

_FIRST_BACKEND = "numba"  # programs that were exported before there was a choice name none


def custom_op(name: str, *, schema: str | None = None) -> Callable[[Callable[..., Any]], Any]:
    """`torch.library.custom_op`, for a function that changes none of its arguments.

    The first call of such an operator imports torch's compiler, which takes over a second and 150 MiB. So until
    something else has imported it, a call that nothing records goes straight to the function.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        operator = torch.library.custom_op(f"torchpatch::{name}", function, mutates_args=(), schema=schema)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            if torch.compiler.is_compiling() or compiler_is_imported() or not _is_unrecorded(arguments, options):
                return operator(*arguments, **options)
            with torch.no_grad():
                return function(*arguments, **options)

        for method in ("register_fake", "register_autograd", "register_vmap"):
            setattr(call, method, getattr(operator, method))
        return call

    return decorate


def _is_unrecorded(*arguments: Any) -> bool:
    if is_transformed() or torch.jit.is_tracing() or in_function_mode():
        return False
    tensors = tensors_in(arguments)
    return all(is_inspectable(each) and not (each.requires_grad and torch.is_grad_enabled()) for each in tensors)


def kernel_op(name: str, *, is_backward: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Declare an op by its fake version, which allocates the results. A call names the `backend=` to run."""

    def run(*arguments: Any, backend: str = _FIRST_BACKEND) -> Any:
        if in_forward_mode():  # in a graph that was recorded earlier, which would drop the tangent
            raise RuntimeError(
                f"the {backend} kernels have no forward-mode derivatives: "
                'run the forward pass inside `with torchpatch.use_backend("torch")`'
            )
        if not is_backward:
            record(name, backend)  # for a compiled function, which has made its choice earlier
        return BACKENDS[backend].kernels[name].run(*arguments)

    def decorate(fake: Callable[..., Any]) -> Any:
        parameters, results = torch.library.infer_schema(fake, mutates_args=()).split(") -> ")
        op = custom_op(name, schema=f'{parameters}, *, str backend="{_FIRST_BACKEND}") -> {results}')(run)
        op.register_fake(lambda *arguments, backend=None: fake(*arguments))
        return op

    return decorate


def backward_of(
    op: Any, *, reads: Collection[int] | None = None, kept: Collection[int] = (), constants: Collection[int] = ()
) -> Callable[[Callable[..., Sequence[Tensor | None]]], None]:
    """Decorate a `kernel_op`'s autograd rule, from a context and the results' gradients to those of the first inputs.

    The context has `saved_tensors`, `options` (the inputs that are not tensors), `shapes` and `backend`.

    Args:
        reads: The inputs to save. By default every tensor.
        kept: The results to save after them.
        constants: The results that have no gradient.
    """

    def remember(ctx: Any, inputs: tuple[Any, ...], keyword_only_inputs: dict[str, str], output: Any) -> None:
        tensors = tensors_in(inputs)
        saved = tensors if reads is None else [inputs[place] for place in reads]
        ctx.save_for_backward(*saved, *(output[place] for place in kept))
        ctx.mark_non_differentiable(*(output[place] for place in constants))
        ctx.set_materialize_grads(not constants)  # or each constant would be given a gradient of zeros
        ctx.options = [value for value in inputs if not isinstance(value, Tensor | None)]
        ctx.shapes, ctx.backend = [tensor.shape for tensor in tensors], keyword_only_inputs["backend"]

    def decorate(rule: Callable[..., Sequence[Tensor | None]]) -> None:
        def backward(ctx: Any, *gradients: Tensor) -> tuple[Any, ...]:
            found = () if gradients[0] is None else rule(ctx, *gradients)
            return *found, *[None] * (len(ctx.needs_input_grad) - len(found))

        op.register_autograd(backward, setup_context=remember)

    return decorate
