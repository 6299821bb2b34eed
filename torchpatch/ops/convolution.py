"""Convolutions of feature maps that have their channels last, `(B, H, W, C)`, with zeros beyond the border."""

from torch import Tensor
from torch.nn.functional import conv2d, silu

from torchpatch.backends.numba.custom_ops import convolution as kernels
from torchpatch.backends.numba.custom_ops import products
from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import primitive


def convolve(features: Tensor, weight: Tensor, *, skip: Tensor | None = None) -> Tensor:
    """Convolve with an `(outputs, inputs, 3, 3)` weight, and add `skip`."""
    return _convolve(features, weight.to(features.dtype), skip, False)


def convolve_and_activate(features: Tensor, weight: Tensor) -> Tensor:
    """Convolve, and apply SiLU."""
    return _convolve(features, weight.to(features.dtype), None, True)


@primitive(products.product)
def product(left: Tensor, right: Tensor) -> Tensor:
    """The product of two matrices, which is all that a 1×1 convolution needs."""
    return matmul(left, right)


def _definition(features: Tensor, weight: Tensor, skip: Tensor | None, activate: bool) -> Tensor:
    result = conv2d(features.movedim(3, 1), weight, padding=1).movedim(1, 3)
    return silu(result) if activate else result if skip is None else result + skip


def _on_kernel(features: Tensor, *arguments: object) -> Tensor:
    """The kernel's constants have the precision of float32."""
    return (kernels.convolve if features.element_size() == 4 else _definition)(features, *arguments)  # type: ignore[arg-type]


_convolve = primitive(_on_kernel)(_definition)
