"""Intel's processors take a hundred times as long over a denormal number, and a tiny weight easily makes one."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 1 << 15  # a bit of the MXCSR register


def _exchange(builder: Any, instruction: str, mode: Any) -> Any:
    """Emit a read or a write of this thread's floating-point mode, which both go through memory."""
    if not _IS_X86:
        return mode
    slot, signature = cgutils.alloca_once(builder, mode.type), ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    builder.store(mode, slot)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Round denormal results to zero from here on. Return the mode for `restore_mode`."""

    def emit(_context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        mode = _exchange(builder, "stmxcsr", cgutils.int32_t(0))
        _exchange(builder, "ldmxcsr", builder.or_(mode, mode.type(_FLUSH_TO_ZERO)))
        return mode

    return types.int32(), emit


@intrinsic
def restore_mode(_: Any, mode: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        _exchange(builder, "ldmxcsr", values[0])

    return types.none(types.int32), emit
