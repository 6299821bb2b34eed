"""What torch's tracers and `DistributedDataParallel` need of a layer."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from torchpatch.torch_internals import constant_when_compiled, is_transformed


@constant_when_compiled
def is_exporting_to_onnx() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def is_recording_program() -> bool:
    """Whether the ops are being recorded into a program that must run without Python."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def is_free(*sizes: int) -> bool:
    """Whether a size is left open in a program that is being exported, so that no branch may depend on it."""
    if not torch.compiler.is_exporting():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not all(has_static_value(size) for size in sizes)


def fx_proxy_among(arguments: tuple[Any, ...], options: dict[str, Any]) -> Proxy | None:
    return next((value for value in (*arguments, *options.values()) if isinstance(value, Proxy)), None)


class Layer(nn.Module):
    """A Module that `torch.fx` records as one call, as it does torch's own. Its code depends on the input's shape."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        proxy = fx_proxy_among(arguments, options)
        if proxy is None:
            return super().__call__(*arguments, **options)
        tracer: Any = proxy.tracer
        return tracer.create_proxy("call_module", tracer.path_of_module(self), arguments, options)


def in_graph_of(result: Tensor, parameters: Iterable[Tensor]) -> Tensor:
    """Let the backward pass reach every parameter, with no gradient for those that the result did not use.

    `DistributedDataParallel` waits for all of them, and a grey image does not use the weights for colour.
    """
    is_distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    if not is_distributed or not result.requires_grad or is_transformed() or is_recording_program():
        return result
    return _Reaching.apply(result, *parameters)


class _Reaching(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, result: Tensor, *parameters: Tensor) -> Tensor:
        ctx.count = len(parameters)
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient, *[None] * ctx.count
