"""Operations that compiled code needs and numba lacks. Only functions compiled by `jit` may call them."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_I32 = ir.IntType(32)
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040  # MXCSR's FTZ and DAZ


def _control_register(builder: Any, instruction: str, cell: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(cell, cgutils.voidptr_t)])


@intrinsic
def flush_denormals(typing: Any) -> Any:
    """Make an x86 processor treat denormal numbers, which are smaller than 2.2e-308, as zero.

    Return the previous setting. Pass that value to `restore_denormals` to undo the change.

    The values of a decaying motion finally become denormal, and an x86 processor can be many times slower on them.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _X86:
            return _I32(0)
        cell = cgutils.alloca_once(builder, _I32)
        _control_register(builder, "stmxcsr", cell)
        before = builder.load(cell)
        builder.store(builder.or_(before, _I32(_FLUSH_TO_ZERO)), cell)
        _control_register(builder, "ldmxcsr", cell)
        return before

    return types.int32(), emit


@intrinsic
def restore_denormals(typing: Any, before: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if _X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))

    return types.void(types.int32), emit


@intrinsic
def call_c(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that takes integers and pointers, and returns an int. For 64-bit systems."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, values[1]), arguments, strict=True)
        words = [context.cast(builder, value, kind, types.intp) for value, kind in given]
        kind = ir.FunctionType(_I32, [word.type for word in words])
        return builder.sext(builder.call(builder.inttoptr(values[0], kind.as_pointer()), words), cgutils.intp_t)

    return types.intp(types.intp, arguments), emit


@intrinsic
def call_python(typing: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the Python function whose `id` is `address` with two integers, and return its integer result.

    If the function raises an exception, all compiled callers return at once. The exception then reaches the Python code
    that called them. A ctypes callback is not used, because it would discard every exception, even KeyboardInterrupt.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        arguments = [python.long_from_longlong(value) for value in values[1:]]
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), arguments)
        for argument in arguments:
            python.decref(argument)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        number = python.long_as_longlong(result)
        python.decref(result)
        python.gil_release(lock)
        return number

    return types.int64(types.int64, types.int64, types.int64), emit
