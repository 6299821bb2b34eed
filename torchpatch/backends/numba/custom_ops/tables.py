"""The kernel of `ops.tables`."""

from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array


def _allocate(values: Tensor, knots: Tensor, tables: Tensor) -> Tensor:
    return tables.new_empty(*tables.shape[:3], values.shape[2])


@custom_op("look_up", device_types="cpu")
def look_up(values: Tensor, knots: Tensor, tables: Tensor) -> Tensor:
    from torchpatch.backends.numba import tables as kernels

    result = _allocate(values, knots, tables)
    kernels.look_up(*map(as_array, (values, knots, tables, result)))
    return result


look_up.register_fake(_allocate)
