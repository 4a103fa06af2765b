"""Vectors of 16-bit integers for numba kernels.

Numba widens small integers to 64 bits and cannot saturate, so these few operations go straight to LLVM, which maps them
to whatever the CPU has: one AVX-512 register, two of AVX2, or four of NEON. Loads and stores check no bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 32
_LANE = ir.IntType(16)
_VECTOR = ir.VectorType(_LANE, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"int16x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: ir.IRBuilder, array_type: types.Array, array: ir.Value, index: ir.Value) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _is_lanes(array: types.Type) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.int16 and array.layout == "C"


@intrinsic
def _load(_: Any, array: types.Type, index: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.load(_address(context, builder, signature.args[0], *arguments), align=2)

    return (_vector(array, types.intp), generate) if _is_lanes(array) else None


@intrinsic
def _store(_: Any, array: types.Type, index: types.Type, value: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        builder.store(arguments[2], _address(context, builder, signature.args[0], *arguments[:2]), align=2)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _vector), generate) if _is_lanes(array) else None


@intrinsic
def _splat(_: Any, value: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        first = builder.insert_element(_VECTOR(None), builder.trunc(arguments[0], _LANE), ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _vector(types.int64), generate


def _lanewise(emit: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]) -> Any:
    @intrinsic
    def operation(_: Any, left: types.Type, right: types.Type) -> Any:
        return _vector(_vector, _vector), lambda context, builder, signature, arguments: emit(builder, *arguments)

    return operation


def _builtin(name: str) -> Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]:
    def emit(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
        signature = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}i16")
        return builder.call(function, [left, right])

    return emit


def _high_half(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    wide = ir.VectorType(ir.IntType(32), LANES)
    product = builder.mul(builder.zext(left, wide), builder.zext(right, wide))
    return builder.trunc(builder.lshr(product, wide([16] * LANES)), _VECTOR)


load: Any = _load  # (array, flat index) -> vector
store: Any = _store  # (array, flat index, vector)
splat: Any = _splat  # one integer in every lane
maximum = _lanewise(_builtin("smax"))
add_saturating = _lanewise(_builtin("sadd.sat"))
subtract_wrapping = _lanewise(lambda builder, left, right: builder.sub(left, right))
multiply_wrapping = _lanewise(lambda builder, left, right: builder.mul(left, right))
multiply_high = _lanewise(_high_half)  # the top 16 bits of the unsigned product
