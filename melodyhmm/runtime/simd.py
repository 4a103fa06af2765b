"""SIMD vectors for numba kernels: 64 uint8, 32 int16, or 16 float32 or float64. Each element is called a *lane*.

Numba widens small integers to 64 bits, cannot saturate, and gives up on vectorising loops with many choices in them.
These few operations go straight to LLVM, which maps them to whatever the CPU has: one AVX-512 register, two of AVX2, or
four of NEON. Loads and stores take an index into the flattened array, and check no bounds.

The operations that kernels call are listed at the end of this file. Each is a numba *intrinsic*: a function that gets
the types of a call's arguments, and gives the call's signature and a function that generates its LLVM code. An
intrinsic gives ``None`` for types that it does not accept.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 32  # the number of lanes in a vector of int16
BYTE_LANES = 64
FLOAT_LANES = 16
Emit = Callable[..., ir.Value]  # called with a builder and two vectors, adds the code of an operation on them

_INT32 = ir.IntType(32)


class _Vector(types.Type):
    """Numba's type for a vector of ``count`` values of the type ``lane``."""

    def __init__(self, lane: Any, count: int) -> None:
        self.lane = lane
        self.count = count
        super().__init__(name=f"{lane}x{count}")

    @property
    def llvm(self) -> ir.VectorType:
        """The same type as LLVM knows it."""
        if self.lane == types.float32:
            return ir.VectorType(ir.FloatType(), self.count)
        if self.lane == types.float64:
            return ir.VectorType(ir.DoubleType(), self.count)
        return ir.VectorType(ir.IntType(self.lane.bitwidth), self.count)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a vector as one LLVM value."""

    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


_BYTES = _Vector(types.uint8, BYTE_LANES)
_INTS = _Vector(types.int16, LANES)
_FLOATS = _Vector(types.float32, FLOAT_LANES)
_DOUBLES = _Vector(types.float64, FLOAT_LANES)
_VECTOR_BY_LANE = {vector.lane: vector for vector in (_BYTES, _INTS, _FLOATS, _DOUBLES)}


def _vector_of(array_type: Any) -> _Vector | None:
    """Return the type of vector that is loaded from such an array. Only C-contiguous arrays have one."""
    if getattr(array_type, "layout", "") != "C":
        return None
    return _VECTOR_BY_LANE.get(array_type.dtype)


def _address(
    context: Any, builder: ir.IRBuilder, array_type: Any, vector: _Vector, array: ir.Value, index: ir.Value
) -> ir.Value:
    """Emit a pointer to the ``vector`` that begins at ``index`` of the flattened array.

    ``array_type`` and ``vector`` are numba's types, and ``array`` and ``index`` are values in the code being generated.
    """
    data = context.make_array(array_type)(context, builder, array).data
    first_lane = builder.gep(data, [index])
    return builder.bitcast(first_lane, vector.llvm.as_pointer())


def _call(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    """Emit a call of the LLVM intrinsic ``name``, whose result has the type of its first operand."""
    function_type = ir.FunctionType(vectors[0].type, [vector.type for vector in vectors])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, vectors)


def _pick(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, lanes: Sequence[int]) -> ir.Value:
    """Emit a shuffle: a vector of the given ``lanes``, which index ``left`` and ``right`` laid end to end."""
    mask = ir.VectorType(_INT32, len(lanes))(list(lanes))
    return builder.shuffle_vector(left, right, mask)


def _halves(builder: ir.IRBuilder, vector: ir.Value) -> tuple[ir.Value, ir.Value]:
    """Emit the first and the second half of a vector's lanes."""
    count = vector.type.count
    first_half = _pick(builder, vector, vector, range(count // 2))
    second_half = _pick(builder, vector, vector, range(count // 2, count))
    return first_half, second_half


@intrinsic
def _load(_: Any, array: types.Type, index: types.Type) -> Any:
    """Read the vector that begins at ``index`` of the flattened ``array``."""
    vector = _vector_of(array)
    if vector is None:
        return None

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        address = _address(context, builder, array, vector, *arguments)
        return builder.load(address, align=2)

    return vector(array, types.intp), generate


@intrinsic
def _store(_: Any, array: types.Type, index: types.Type, value: types.Type) -> Any:
    """Write the vector ``value`` from ``index`` of the flattened ``array`` on."""
    vector = _vector_of(array)
    if vector is None or vector != value:
        return None

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        target, position, lanes = arguments
        address = _address(context, builder, array, vector, target, position)
        builder.store(lanes, address, align=2)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


@intrinsic
def _store_low_bytes(_: Any, array: types.Type, index: types.Type, value: types.Type) -> Any:
    """Write the low byte of each lane of the int16 vector ``value`` into an ``array`` of bytes, from ``index`` on."""
    if _vector_of(array) != _BYTES or value != _INTS:
        return None
    narrow = _Vector(types.uint8, LANES)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        target, position, lanes = arguments
        address = _address(context, builder, array, narrow, target, position)
        builder.store(builder.trunc(lanes, narrow.llvm), address, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


def _generate_splat(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
    """Emit a vector of the signature's return type, with the first argument in every lane."""
    vector = signature.return_type
    lane = context.cast(builder, arguments[0], signature.args[0], vector.lane)
    in_first_lane = builder.insert_element(vector.llvm(None), lane, _INT32(0))
    return _pick(builder, in_first_lane, in_first_lane, [0] * vector.count)


@intrinsic
def _splat(_: Any, value: types.Type) -> Any:
    """Put one number into every lane: a float as float32, and an integer as int16."""
    vector = _FLOATS if isinstance(value, types.Float) else _INTS
    return vector(value), _generate_splat


@intrinsic
def _splat_like(_: Any, value: types.Type, array: types.Type) -> Any:
    """Put one number into every lane of a vector that has the type of ``array``."""
    vector = _vector_of(array)
    if vector is None:
        return None
    return vector(value, array), _generate_splat


@intrinsic
def _where_less(_: Any, left: types.Type, right: types.Type, yes: types.Type, no: types.Type) -> Any:
    """Take each lane from ``yes`` where ``left < right``, and else from ``no``. All four are float vectors."""
    vector = left
    if vector not in (_FLOATS, _DOUBLES):
        return None

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        left_lanes, right_lanes, yes_lanes, no_lanes = arguments
        is_less = builder.fcmp_ordered("<", left_lanes, right_lanes)
        return builder.select(is_less, yes_lanes, no_lanes)

    return vector(vector, vector, vector, vector), generate


@intrinsic
def _multiply_add(_: Any, left: types.Type, right: types.Type, addend: types.Type) -> Any:
    """Compute ``left * right + addend`` on float32 vectors, in one step where the CPU can."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return _call(builder, f"llvm.fmuladd.v{FLOAT_LANES}f32", *arguments)

    return _FLOATS(_FLOATS, _FLOATS, _FLOATS), generate


@intrinsic
def _sum_lanes(_: Any, vector: types.Type) -> Any:
    """Add up the lanes of a float32 vector, by adding its halves until one lane is left."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        sums = arguments[0]
        while sums.type.count > 1:
            sums = builder.fadd(*_halves(builder, sums))
        return builder.extract_element(sums, _INT32(0))

    return types.float32(_FLOATS), generate


@intrinsic
def _greatest_byte(_: Any, vector: types.Type) -> Any:
    """Return the greatest lane of a vector of bytes."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        function_type = ir.FunctionType(ir.IntType(8), [_BYTES.llvm])
        name = f"llvm.vector.reduce.umax.v{BYTE_LANES}i8"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, arguments)

    return types.uint8(_BYTES), generate


@intrinsic
def _multiply_bytes(_: Any, values: types.Type, factor: types.Type, shift: types.Type) -> Any:
    """Compute ``(values * factor) >> shift`` on a vector of bytes. Each product must fit in a byte.

    ``factor`` is an int16 vector, with a lane for each pair of bytes. ``shift`` must be a constant.
    """
    if not isinstance(shift, types.IntegerLiteral):
        return None
    bits = shift.literal_value

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        byte_lanes, factor_lanes, _ = arguments
        # x86 cannot multiply bytes, but pairs of them do not carry into each other while each product fits.
        pairs = builder.bitcast(byte_lanes, _INTS.llvm)
        products = builder.bitcast(builder.mul(pairs, factor_lanes), _BYTES.llvm)
        return builder.lshr(products, _BYTES.llvm([bits] * BYTE_LANES))

    return _BYTES(_BYTES, _INTS, shift), generate


def _cpu_features() -> list[str]:
    """List the features of the CPU that numba compiles for, such as ``+avx2``. Where they are unknown, list none."""
    settings = vars(config)  # numba's documented environment variables, without their prefix
    if settings.get("CPU_FEATURES") is not None:
        return settings["CPU_FEATURES"].split(",")
    if settings.get("CPU_NAME") is not None or not settings.get("ENABLE_AVX"):
        return []
    try:
        return binding.get_host_cpu_features().flatten().split(",")
    except RuntimeError:  # LLVM cannot ask every kind of CPU
        return []


def _emit_multiply_high(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    """Emit the top 16 bits of the unsigned product of each pair of 16-bit lanes."""
    # Inside a loop LLVM does not recognise the portable form as x86's one instruction, and emits seven.
    features = _cpu_features()
    if "+avx512bw" in features:
        return _call(builder, "llvm.x86.avx512.pmulhu.w.512", left, right)
    if "+avx2" in features:
        left_first, left_second = _halves(builder, left)
        right_first, right_second = _halves(builder, right)
        first_half = _call(builder, "llvm.x86.avx2.pmulhu.w", left_first, right_first)
        second_half = _call(builder, "llvm.x86.avx2.pmulhu.w", left_second, right_second)
        return _pick(builder, first_half, second_half, range(LANES))
    wide = ir.VectorType(_INT32, LANES)
    product = builder.mul(builder.zext(left, wide), builder.zext(right, wide))
    high_bits = builder.lshr(product, wide([16] * LANES))
    return builder.trunc(high_bits, _INTS.llvm)


def _lanewise(vector: _Vector, emit: Emit) -> Any:
    """Make an intrinsic that takes two vectors of one type and gives a third, with the code that ``emit`` adds."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return emit(builder, *arguments)

    @intrinsic
    def operation(_: Any, left: types.Type, right: types.Type) -> Any:
        return vector(vector, vector), generate

    return operation


def _llvm_operation(vector: _Vector, name: str) -> Any:
    """Make an intrinsic of one of LLVM's own operations on two integer vectors, such as ``smax``."""
    full_name = f"llvm.{name}.v{vector.count}i{vector.lane.bitwidth}"

    def emit(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
        return _call(builder, full_name, left, right)

    return _lanewise(vector, emit)


def _define_float_operator(symbol: Callable, emit: Emit) -> None:
    """Let kernels use one of Python's arithmetic operators on two float32 vectors, or on two float64 vectors."""
    operations = {(vector, vector): _lanewise(vector, emit) for vector in (_FLOATS, _DOUBLES)}

    @overload(symbol, strict=False)
    def choose_implementation(left: Any, right: Any) -> Any:
        operation = operations.get((left, right))
        if operation is None:
            return None
        return lambda left, right: operation(left, right)


# A call leaves out an intrinsic's first argument, which a type checker would not accept. So these are typed `Any`.

# Any type of vector.
load: Any = _load
store: Any = _store
splat: Any = _splat
splat_like: Any = _splat_like

# Vectors of int16.
store_low_bytes: Any = _store_low_bytes
maximum = _llvm_operation(_INTS, "smax")
minimum = _llvm_operation(_INTS, "smin")
add_saturating = _llvm_operation(_INTS, "sadd.sat")
subtract_saturating = _llvm_operation(_INTS, "ssub.sat")
subtract_wrapping = _lanewise(_INTS, ir.IRBuilder.sub)
multiply_wrapping = _lanewise(_INTS, ir.IRBuilder.mul)
multiply_high = _lanewise(_INTS, _emit_multiply_high)  # the top 16 bits of the unsigned product
bitwise_and = _lanewise(_INTS, ir.IRBuilder.and_)

# Vectors of bytes. Sums and differences saturate.
greater_bytes = _llvm_operation(_BYTES, "umax")
lesser_bytes = _llvm_operation(_BYTES, "umin")
add_bytes = _llvm_operation(_BYTES, "uadd.sat")
subtract_bytes = _llvm_operation(_BYTES, "usub.sat")
multiply_bytes: Any = _multiply_bytes
greatest_byte: Any = _greatest_byte

# Vectors of floats, which also have the operators + - * and /.
where_less: Any = _where_less
multiply_add: Any = _multiply_add
sum_lanes: Any = _sum_lanes
_define_float_operator(operator.add, ir.IRBuilder.fadd)
_define_float_operator(operator.sub, ir.IRBuilder.fsub)
_define_float_operator(operator.mul, ir.IRBuilder.fmul)
_define_float_operator(operator.truediv, ir.IRBuilder.fdiv)
