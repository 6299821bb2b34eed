"""A Numba type for `GROUPS` small matrices at once: `matrix[i, j]` is the lanes of that element in all of them.

The memory is `(rows, columns, GROUPS)`, so every element is one aligned vector and a transpose is only a view.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, type_callable

from torchpatch.backends.numba.runtime import allocator
from torchpatch.backends.numba.simd import REGISTER_WIDTH, WIDTH, Lanes, as_lanes, splat_and_load

GROUPS = REGISTER_WIDTH
splat, load = splat_and_load(GROUPS)


class Matrix(types.Type):
    def __init__(self, dtype: types.Type, width: int = GROUPS) -> None:
        self.dtype, self.element = dtype, Lanes(dtype, width)
        super().__init__(f"Matrix({dtype}, {width})")


@register_model(Matrix)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, matrix: Matrix) -> None:
        members = [("meminfo", types.MemInfoPointer(matrix.dtype)), ("data", types.CPointer(matrix.dtype))]
        sizes = [(name, types.intp) for name in ("rows", "columns", "row_step", "column_step")]
        super().__init__(manager, matrix, members + sizes)


make_attribute_wrapper(Matrix, "rows", "rows")
make_attribute_wrapper(Matrix, "columns", "columns")


def _fields(context: Any, builder: Any, matrix: Matrix, value: Any = None) -> Any:
    return cgutils.create_struct_proxy(matrix)(context, builder, value)


def _element(builder: Any, fields: Any, row: Any, column: Any) -> Any:
    offset = builder.add(builder.mul(row, fields.row_step), builder.mul(column, fields.column_step))
    return builder.gep(fields.data, [offset])


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    matrix, index = signature.args[:2]
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
    row, column = (context.cast(builder, part, given, types.intp) for part, given in parts)
    element = _element(builder, _fields(context, builder, matrix, values[0]), row, column)
    return builder.bitcast(element, context.get_value_type(matrix.element).as_pointer())


type_callable(operator.getitem)(lambda _: lambda matrix, index: matrix.element if isinstance(matrix, Matrix) else None)
type_callable(operator.setitem)(
    lambda _: lambda matrix, index, value: types.none if isinstance(matrix, Matrix) else None
)


@lower_builtin(operator.getitem, Matrix, types.BaseTuple)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


@lower_builtin(operator.setitem, Matrix, types.BaseTuple, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> None:
    lanes = as_lanes(context, builder, values[2], signature.args[2], signature.args[0].element)
    builder.store(lanes, _address(context, builder, signature, values), align=4)


@intrinsic
def as_matrix(_: Any, array: Any) -> Any:
    """View a contiguous `(rows, columns, GROUPS)` array."""
    result = Matrix(array.dtype)

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        source, view = context.make_array(array)(context, builder, values[0]), _fields(context, builder, result)
        view.meminfo, view.data = source.meminfo, source.data
        view.rows, view.columns, width = cgutils.unpack_tuple(builder, source.shape)
        view.row_step, view.column_step = builder.mul(view.columns, width), width
        return impl_ret_borrowed(context, builder, result, view._getvalue())

    return result(array), emit


@intrinsic
def transposed(_: Any, matrix: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        view = _fields(context, builder, matrix, values[0])
        view.rows, view.columns = view.columns, view.rows
        view.row_step, view.column_step = view.column_step, view.row_step
        return impl_ret_borrowed(context, builder, matrix, view._getvalue())

    return matrix(matrix), emit


@intrinsic
def block(_: Any, matrix: Any, row: Any, column: Any, rows: Any, columns: Any) -> Any:
    """A view of `matrix[row : row + rows, column : column + columns]`."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        view = _fields(context, builder, matrix, values[0])
        view.data, view.rows, view.columns = _element(builder, view, values[1], values[2]), values[3], values[4]
        return impl_ret_borrowed(context, builder, matrix, view._getvalue())

    return matrix(matrix, types.intp, types.intp, types.intp, types.intp), emit


@intrinsic
def some_groups(_: Any, matrix: Any, first: Any) -> Any:
    """A view of the `WIDTH` lanes from `first`."""
    result = Matrix(matrix.dtype, WIDTH)

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        view = _fields(context, builder, matrix, values[0])
        view.data = builder.gep(view.data, [values[1]])
        return impl_ret_borrowed(context, builder, result, view._getvalue())

    return result(matrix, types.intp), emit


@intrinsic
def _aligned_matrix(_: Any, memory: Any, rows: Any, columns: Any, step: Any) -> Any:
    """View flat memory from its first whole vector on. Numba aligns arrays to only half of an AVX-512 register."""
    result, size = Matrix(memory.dtype), GROUPS * memory.dtype.bitwidth // 8

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        source, view = context.make_array(memory)(context, builder, values[0]), _fields(context, builder, result)
        index = cgutils.intp_t
        address = builder.and_(builder.add(builder.ptrtoint(source.data, index), index(size - 1)), index(-size))
        view.meminfo, view.data = source.meminfo, builder.inttoptr(address, source.data.type)
        view.rows, view.columns = values[1:3]
        view.row_step, view.column_step = builder.mul(values[3], index(GROUPS)), index(GROUPS)
        return impl_ret_borrowed(context, builder, result, view._getvalue())

    return result(memory, types.intp, types.intp, types.intp), emit


@allocator
def zeros(rows: int, columns: int, like: np.ndarray) -> Any:
    """A new matrix. Each row has `GROUPS` spare elements, which a vector copy of a patch's last row may overrun."""
    step = (columns + WIDTH) | 1
    return _aligned_matrix(np.zeros((rows * step + 1) * GROUPS, like.dtype), rows, columns, step)
