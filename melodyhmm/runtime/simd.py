"""Vectors of 64 uint8, 32 int16, or 16 float32 or float64, for numba kernels.

Numba widens small integers to 64 bits, cannot saturate, and gives up on vectorising loops with many choices in them.
These few operations go straight to LLVM, which maps them to whatever the CPU has: one AVX-512 register, two of AVX2, or
four of NEON. Loads and stores take an index into the flattened array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 32
BYTE_LANES = 64
FLOAT_LANES = 16
Emit = Callable[..., ir.Value]


class _Vector(types.Type):
    def __init__(self, lane: Any, count: int) -> None:
        self.lane, self.count = lane, count
        super().__init__(name=f"{lane}x{count}")

    @property
    def llvm(self) -> ir.VectorType:
        floats = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return ir.VectorType(floats.get(self.lane) or ir.IntType(self.lane.bitwidth), self.count)


_INTS, _FLOATS = _Vector(types.int16, LANES), _Vector(types.float32, FLOAT_LANES)
_DOUBLES, _BYTES = _Vector(types.float64, FLOAT_LANES), _Vector(types.uint8, BYTE_LANES)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _vector_of(array: Any) -> _Vector | None:
    vectors = {vector.lane: vector for vector in (_INTS, _FLOATS, _DOUBLES, _BYTES)}
    return vectors.get(array.dtype) if getattr(array, "layout", "") == "C" else None


def _address(
    context: Any, builder: ir.IRBuilder, array_type: Any, vector: _Vector, array: ir.Value, index: ir.Value
) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.llvm.as_pointer())


@intrinsic
def _load(_: Any, array: types.Type, index: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.load(_address(context, builder, signature.args[0], signature.return_type, *arguments), align=2)

    return (vector(array, types.intp), generate) if (vector := _vector_of(array)) else None


@intrinsic
def _store(_: Any, array: types.Type, index: types.Type, value: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        builder.store(
            arguments[2], _address(context, builder, signature.args[0], signature.args[2], *arguments[:2]), align=2
        )
        return context.get_dummy_value()

    return (types.none(array, types.intp, value), generate) if _vector_of(array) == value else None


@intrinsic
def _store_low_bytes(_: Any, array: types.Type, index: types.Type, value: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        address = _address(context, builder, signature.args[0], narrow, *arguments[:2])
        builder.store(builder.trunc(arguments[2], narrow.llvm), address, align=1)
        return context.get_dummy_value()

    narrow = _Vector(types.uint8, LANES)
    return (types.none(array, types.intp, value), generate) if (_vector_of(array), value) == (_BYTES, _INTS) else None


def _broadcast(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
    vector = signature.return_type
    lane = context.cast(builder, arguments[0], signature.args[0], vector.lane)
    first = builder.insert_element(vector.llvm(None), lane, ir.IntType(32)(0))
    return _pick(builder, first, first, [0] * vector.count)


@intrinsic
def _splat(_: Any, value: types.Type) -> Any:
    return (_FLOATS if isinstance(value, types.Float) else _INTS)(value), _broadcast


@intrinsic
def _splat_like(_: Any, value: types.Type, array: types.Type) -> Any:
    return (vector(value, array), _broadcast) if (vector := _vector_of(array)) else None


@intrinsic
def _where_less(_: Any, left: types.Type, right: types.Type, yes: types.Type, no: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return (left(*[left] * 4), generate) if left in (_FLOATS, _DOUBLES) else None


@intrinsic
def _multiply_add(_: Any, left: types.Type, right: types.Type, addend: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return _call(builder, f"llvm.fmuladd.v{FLOAT_LANES}f32", *arguments)

    return _FLOATS(*[_FLOATS] * 3), generate


@intrinsic
def _greatest_byte(_: Any, vector: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        kind, name = ir.FunctionType(ir.IntType(8), [_BYTES.llvm]), f"llvm.vector.reduce.umax.v{BYTE_LANES}i8"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return types.uint8(_BYTES), generate


@intrinsic
def _sum_lanes(_: Any, vector: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        total = arguments[0]
        while (half := total.type.count // 2) >= 1:
            total = builder.fadd(*(_pick(builder, total, total, range(at, at + half)) for at in (0, half)))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float32(_FLOATS), generate


def _lanewise(vector: _Vector, emit: Emit) -> Any:
    @intrinsic
    def operation(_: Any, left: types.Type, right: types.Type) -> Any:
        return vector(vector, vector), lambda context, builder, signature, arguments: emit(builder, *arguments)

    return operation


def _call(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    signature = ir.FunctionType(vectors[0].type, [vector.type for vector in vectors])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _builtin(name: str) -> Any:
    return _lanewise(_INTS, lambda builder, left, right: _call(builder, f"llvm.{name}.v{LANES}i16", left, right))


def _byte_builtin(name: str) -> Any:
    return _lanewise(_BYTES, lambda builder, left, right: _call(builder, f"llvm.{name}.v{BYTE_LANES}i8", left, right))


@intrinsic
def _multiply_bytes(_: Any, values: types.Type, factor: types.Type, shift: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        # x86 cannot multiply bytes, but pairs of them do not carry into each other while each product fits.
        product = builder.mul(builder.bitcast(arguments[0], _INTS.llvm), arguments[1])
        return builder.lshr(builder.bitcast(product, _BYTES.llvm), _BYTES.llvm([bits] * BYTE_LANES))

    if not isinstance(shift, types.IntegerLiteral):
        return None
    bits = shift.literal_value
    return _BYTES(_BYTES, _INTS, shift), generate


def _pick(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, lanes: range | list[int]) -> ir.Value:
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


def _cpu_features() -> list[str]:
    """List the features of the CPU that numba compiles for, such as ``+avx2``. It is empty where they are unknown."""
    settings = vars(config)  # numba's documented environment variables, without their prefix
    if settings.get("CPU_FEATURES") is not None:
        return settings["CPU_FEATURES"].split(",")
    if settings.get("CPU_NAME") is not None or not settings.get("ENABLE_AVX"):
        return []
    try:
        return binding.get_host_cpu_features().flatten().split(",")
    except RuntimeError:  # LLVM cannot ask every kind of CPU
        return []


def _high_half(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    # Inside a loop LLVM does not recognise the portable form as x86's single instruction, and takes seven.
    features = _cpu_features()
    if "+avx512bw" in features:
        return _call(builder, "llvm.x86.avx512.pmulhu.w.512", left, right)
    if "+avx2" in features:
        halves = (range(LANES // 2), range(LANES // 2, LANES))
        operands = [(_pick(builder, left, left, half), _pick(builder, right, right, half)) for half in halves]
        low, high = (_call(builder, "llvm.x86.avx2.pmulhu.w", *pair) for pair in operands)
        return _pick(builder, low, high, range(LANES))
    wide = ir.VectorType(ir.IntType(32), LANES)
    product = builder.mul(builder.zext(left, wide), builder.zext(right, wide))
    return builder.trunc(builder.lshr(product, wide([16] * LANES)), _INTS.llvm)


def _define_float_operator(symbol: Callable, emit: Emit) -> None:
    operations = {(vector, vector): _lanewise(vector, emit) for vector in (_FLOATS, _DOUBLES)}

    @overload(symbol, strict=False)
    def choose(left: Any, right: Any) -> Any:
        operation = operations.get((left, right))
        return operation and (lambda left, right: operation(left, right))


load: Any = _load  # (array, index) -> vector
store: Any = _store  # (array, index, vector)
store_low_bytes: Any = _store_low_bytes  # (array of bytes, index, int16 vector)
splat: Any = _splat  # one integer or float in every lane, as int16 or float32
splat_like: Any = _splat_like  # (value, array): with the array's type

maximum, minimum = _builtin("smax"), _builtin("smin")
add_saturating, subtract_saturating = _builtin("sadd.sat"), _builtin("ssub.sat")
subtract_wrapping, multiply_wrapping = _lanewise(_INTS, ir.IRBuilder.sub), _lanewise(_INTS, ir.IRBuilder.mul)
bitwise_and = _lanewise(_INTS, ir.IRBuilder.and_)
multiply_high = _lanewise(_INTS, _high_half)  # the top 16 bits of the unsigned product

greater_bytes, lesser_bytes = _byte_builtin("umax"), _byte_builtin("umin")
add_bytes, subtract_bytes = _byte_builtin("uadd.sat"), _byte_builtin("usub.sat")  # both saturate
multiply_bytes: Any = _multiply_bytes  # (bytes, int16 factors, a constant shift to the right); products must fit a byte
greatest_byte: Any = _greatest_byte

where_less: Any = _where_less  # (left, right, yes, no), on floats, which also have + - * /
multiply_add: Any = _multiply_add  # (left, right, addend)
sum_lanes: Any = _sum_lanes
_define_float_operator(operator.add, ir.IRBuilder.fadd)
_define_float_operator(operator.sub, ir.IRBuilder.fsub)
_define_float_operator(operator.mul, ir.IRBuilder.fmul)
_define_float_operator(operator.truediv, ir.IRBuilder.fdiv)
