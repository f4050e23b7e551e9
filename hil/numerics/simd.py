"""Arithmetic on eight doubles at once (SIMD), for functions that `hil.numerics.jit` compiles.

The vector operations are explicit for two reasons. The LLVM compiler does not vectorise loops that are as short as a
controller's. Also, LLVM would choose the order in which a long sum is added, and that order affects the rounding.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8

_I32 = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    """The numba type of a SIMD vector of LANES doubles."""


_LANES = _Lanes("hil_lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _place(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, places = signature.args[0], zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    index = [context.cast(builder, place, given, types.intp) for place, given in places]
    array = context.make_array(kind)(context, builder, values[0])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, index), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Load a vector of consecutive doubles, starting at `array[index]`."""
    return _LANES(array, index), lambda *call: call[1].load(_place(*call), align=8)


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _place(context, builder, signature, values), align=8)

    return types.void(array, index, lanes), emit


@intrinsic
def broadcast(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffled(builder, builder.insert_element(_VECTOR(ir.Undefined), values[0], _I32(0)), [0] * LANES)

    return _LANES(types.float64), emit


@intrinsic
def plus(typing: Any, first: Any, second: Any) -> Any:
    return _LANES(first, second), lambda context, builder, signature, values: builder.fadd(*values)


@intrinsic
def times(typing: Any, first: Any, second: Any) -> Any:
    return _LANES(first, second), lambda context, builder, signature, values: builder.fmul(*values)


@intrinsic
def fma(typing: Any, total: Any, first: Any, second: Any) -> Any:
    """Return total + first·second, rounded only once if the processor can do that."""
    return _LANES(total, first, second), lambda context, builder, signature, values: _fused(builder, *values)


@intrinsic
def fnma(typing: Any, total: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fused(builder, values[0], builder.fneg(values[1]), values[2])

    return _LANES(total, first, second), emit


def _fused(builder: Any, total: Any, first: Any, second: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(function, [first, second, total])


@intrinsic
def summed(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, apart = values[0], LANES
        while apart := apart // 2:
            total = builder.fadd(total, _shuffled(builder, total, [lane ^ apart for lane in range(LANES)]))
        return builder.extract_element(total, _I32(0))

    return types.float64(lanes), emit


def _shuffled(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.VectorType(_I32, LANES)(order))
