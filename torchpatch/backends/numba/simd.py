"""A SIMD vector type for Numba: `WIDTH` floats that behave like one number.

Small matrices are too short for the compiler to vectorise, so the group kernels put one group in each lane instead.
LLVM maps the type onto whatever registers the host has. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
REGISTER_WIDTH = 16 if "+avx512f" in _FEATURES.split(",") else WIDTH
"""For kernels that can be as wide as the processor allows."""
LANE_NUMBERS = np.arange(REGISTER_WIDTH, dtype=np.float32)
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """`width` values of `dtype`; comparisons give lanes of booleans."""

    width = WIDTH

    def __init__(self, dtype: types.Type, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype})" if width == WIDTH else f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.width))


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def as_lanes(context: Any, builder: Any, value: Any, given: types.Type, wanted: Lanes) -> Any:
    """Emit the conversion of a number, which fills every lane, or of lanes of another precision."""
    vector = context.get_value_type(wanted)
    if isinstance(given, Lanes):
        narrow = wanted.dtype == types.float32
        return value if given == wanted else (builder.fptrunc if narrow else builder.fpext)(value, vector)
    first = builder.insert_element(vector(ir.Undefined), context.cast(builder, value, given, wanted.dtype), _INDEX(0))
    return _shuffle(builder, first, first, [0] * wanted.width)


def _call_llvm(builder: Any, name: str, value: Any) -> Any:
    bits = 32 if value.type.element == ir.FloatType() else 64
    signature = ir.FunctionType(value.type, [value.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{value.type.count}f{bits}"), [value]
    )


def _emit_exp(builder: Any, value: Any) -> Any:
    """`exp` of values that are at most zero: a polynomial in float32, the C library's in float64."""
    if value.type.element != ir.FloatType():
        return _call_llvm(builder, "exp", value)
    width = value.type.count
    floats, integers = value.type, ir.VectorType(_INDEX, width)
    least = floats([-60.0] * width)  # far enough from underflow that products do not turn denormal, which is slow
    power = builder.fmul(
        builder.select(builder.fcmp_ordered("<", value, least), least, value), floats([math.log2(math.e)] * width)
    )
    whole = _call_llvm(builder, "rint", power)
    rest, series = builder.fsub(power, whole), floats([0.0] * width)
    for order in range(6, -1, -1):
        term = floats([math.log(2) ** order / math.factorial(order)] * width)
        series = builder.fadd(builder.fmul(series, rest), term)
    exponent = builder.add(builder.fptosi(whole, integers), integers([127] * width))
    return builder.fmul(series, builder.bitcast(builder.shl(exponent, integers([23] * width)), floats))


def _define_unary(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda value: value if isinstance(value, Lanes) else None)
    lower_builtin(function, Lanes)(lambda _context, builder, _signature, values: emit(builder, *values))


def _define_binary(function: Callable[..., Any], emit: Callable[..., Any], *, compares: bool = False) -> None:
    def lanes_among(*operands: types.Type) -> Any:
        return next((operand for operand in operands if isinstance(operand, Lanes)), None)

    def result_type(left: types.Type, right: types.Type) -> Lanes | None:
        lanes = lanes_among(left, right)
        return Lanes(types.boolean, lanes.width) if lanes is not None and compares else lanes

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = lanes_among(*signature.args)
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(as_lanes(context, builder, value, given, lanes) for value, given in operands))

    type_callable(function)(lambda _: result_type)
    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *operands)(lower)


def _define_operators() -> None:
    _define_unary(operator.neg, lambda builder, value: builder.fneg(value))
    _define_unary(abs, lambda builder, value: _call_llvm(builder, "fabs", value))
    _define_unary(math.sqrt, lambda builder, value: _call_llvm(builder, "sqrt", value))
    _define_unary(math.exp, _emit_exp)
    for name, instruction in {
        "add": "fadd",
        "sub": "fsub",
        "mul": "fmul",
        "truediv": "fdiv",
        "and": "and_",
        "or": "or_",
    }.items():
        for function in (getattr(operator, f"__{name}__"), getattr(operator, f"__i{name}__")):
            _define_binary(function, getattr(ir.IRBuilder, instruction))
    for function, symbol in {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.eq: "=="}.items():
        _define_binary(function, lambda builder, a, b, symbol=symbol: builder.fcmp_ordered(symbol, a, b), compares=True)


_define_operators()


@intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane. One of the two choices may be a number."""
    result = chosen if isinstance(chosen, Lanes) else otherwise

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = (as_lanes(context, builder, values[i], signature.args[i], result) for i in (1, 2))
        return builder.select(values[0], *choices)

    return result(condition, chosen, otherwise), emit


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: Lanes) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), context.get_value_type(lanes).as_pointer())


def splat_and_load(width: int) -> tuple[Any, Any]:
    """Return the two functions that make lanes, for any width. Wider lanes span registers, which unrolls a loop."""

    @intrinsic
    def splat(_: Any, number: Any, like: Any) -> Any:
        """Lanes that all hold `number`, in the precision of an array, a matrix or other lanes."""
        result = Lanes(like.dtype, width)

        def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return as_lanes(context, builder, values[0], number, result)

        return result(number, like), emit

    @intrinsic
    def load(_: Any, array: Any, start: Any) -> Any:
        """`array.flat[start : start + width]`, for a contiguous array."""
        result = Lanes(array.dtype, width)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, result), align=4)

        return result(array, types.intp), emit

    return splat, load


splat, load = splat_and_load(WIDTH)


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """`array.flat[start : start + WIDTH] = lanes`, in the array's precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = Lanes(array.dtype, getattr(lanes, "width", WIDTH))
        converted = as_lanes(context, builder, values[2], lanes, stored)
        builder.store(converted, _address(context, builder, signature, values, stored), align=4)

    return types.none(array, types.intp, lanes), emit


@intrinsic
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Ask for the cache line of `array.flat[start]`. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values, Lanes(array.dtype)), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # to read, into the second level, as data

    return types.none(array, types.intp), emit


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """The value in one lane."""
    return lanes.dtype(lanes, types.intp), lambda _context, builder, _signature, values: builder.extract_element(
        *values
    )


@intrinsic
def bits(_: Any, condition: Any) -> Any:
    """An integer with bit `i` set where lane `i` is true."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(condition.width)), context.get_value_type(types.intp))

    return types.intp(condition), emit


@intrinsic
def transpose(_: Any, rows: Any) -> Any:
    """Transpose a tuple of `WIDTH` lanes in registers."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, values[0])
        # The three rounds are the shuffles that x86 and ARM have as single instructions.
        for gap, low, high in (
            (2, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
            (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
            (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
        ):
            for first in (index for index in range(WIDTH) if not index & gap):
                pair = vectors[first], vectors[first + gap]
                vectors[first], vectors[first + gap] = _shuffle(builder, *pair, low), _shuffle(builder, *pair, high)
        return context.make_tuple(builder, rows, vectors)

    return rows(rows), emit


@intrinsic
def opaque(_: Any, counter: Any) -> Any:
    """The same integer, hidden from LLVM, which would otherwise unroll a loop or hoist pointers, and spill."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.asm(ir.FunctionType(values[0].type, [values[0].type]), "", "=r,0", values, side_effect=False)

    return types.intp(types.intp), emit
