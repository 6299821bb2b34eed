"""What the passes are built from: ways to compile them quickly, and a few operations on lanes."""

from collections.abc import Callable
from typing import Any

import numba
import numba.experimental.function_type  # registers `by_pointer`'s type, which loading from the cache does not
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchpatch.backends.numba.nlm.layout import LANES, Layout
from torchpatch.backends.numba.runtime import kernel
from torchpatch.backends.numba.simd import splat_and_load, where

splat, load = splat_and_load(LANES)

# 2^x on [-1/2, 1/2], exact at 0, with a relative error of at most 3e-6. Highest power first.
_POLYNOMIAL = 0.009582866418566736, 0.05590645944269616, 0.24024098592271398, 0.6931241894379641, 1.0
_EXPONENT_BIAS, _MANTISSA_BITS = 127, 23

# Inner functions allocate nothing and are never called from Python, so they need no reference counts and no wrappers.
# Their sums stay in the order written: `contract` only fuses a multiplication with an addition.
_INNER: dict[str, Any] = {
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
}


def inner(function: Callable[..., Any]) -> Any:
    return numba.njit(**_INNER)(function)


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, **_INNER)(function)


def by_pointer(function: Callable[..., Any], dtype: Any, planes: int) -> Any:
    """Compile `function(*arrays, layout, top, down, first)` on its own, for a kernel to take as an argument and call.

    Only the variants in use are then compiled, each once, and the kernel once for all of them.
    """
    layout = numba.typeof(Layout(*range(len(Layout._fields))))
    arguments = (*[numba.from_dtype(dtype)[:, ::1]] * planes, layout, types.intp, types.intp, types.intp)
    compiled = kernel(function)
    compiled.compile(arguments)
    return types.CompileResultWAP(compiled.overloads[arguments])


@inlined
def smaller(a: Any, b: Any) -> Any:
    """The lane-wise minimum, or `b` where either is NaN."""
    return where(a < b, a, b)


@inlined
def larger(a: Any, b: Any) -> Any:
    """The lane-wise maximum, or `b` where either is NaN."""
    return where(a > b, a, b)


@intrinsic
def slide(_: Any, before: Any, lanes: Any) -> Any:
    """Move `lanes` one place on, and fill the first with the last of `before`."""
    order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(range(LANES - 1, 2 * LANES - 1)))
    return lanes(before, lanes), lambda _context, builder, _signature, values: builder.shuffle_vector(*values, order)


@intrinsic
def exp2(_: Any, power: Any) -> Any:
    """2 to a power of at most zero. In float32 it is a short polynomial, and underflows straight to zero."""

    def emit_double(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        signature = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.exp2.v{LANES}f64"), values)

    def emit_single(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        floats, integers, in_order = values[0].type, ir.VectorType(ir.IntType(32), LANES), ("contract",)
        least = floats([-float(_EXPONENT_BIAS)] * LANES)
        clamped = builder.select(builder.fcmp_ordered(">", least, values[0]), least, values[0])
        # Adding this rounds to a whole number, and leaves its biased exponent in the lowest bits.
        rounder = floats([1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS] * LANES)
        shifted = builder.fadd(clamped, rounder, flags=in_order)
        rest = builder.fsub(clamped, builder.fsub(shifted, rounder, flags=in_order), flags=in_order)
        series = floats([_POLYNOMIAL[0]] * LANES)
        for term in _POLYNOMIAL[1:]:
            series = builder.fadd(builder.fmul(series, rest, flags=in_order), floats([term] * LANES), flags=in_order)
        scale = builder.shl(builder.bitcast(shifted, integers), integers([_MANTISSA_BITS] * LANES))
        return builder.fmul(series, builder.bitcast(scale, floats), flags=in_order)

    return power(power), emit_single if power.dtype == types.float32 else emit_double
