"""Log sums of float64 numbers inside numba kernels, eight numbers at a time.

The C library's ``exp`` takes one number at a time, and so several times as long. This module therefore writes its own
in LLVM's vector instructions. Every function reads whole vectors, so its ``terms`` must come from ``room_for``.

A *lane* is one of a vector's eight places. A function that takes a ``builder`` runs at compile time, and emits code.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from melodyhmm.runtime.compiling import kernel

_LANES = 8
_LOWEST = -300.0  # nats; a term this far below the largest counts as zero
_TAYLOR = [1 / math.factorial(power) for power in range(13)]  # exp's series, exact to rounding in ±log(2) / 2
_FRACTION_BITS = 52  # the bits below the exponent in a float64
_ROUNDER = 1.5 * 2**52 + 1023  # adding it rounds a number, and leaves it as a biased exponent in the lowest bits
_DOUBLES = ir.VectorType(ir.DoubleType(), _LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), _LANES)
_LANE_NUMBER = ir.IntType(32)

_Combine = Callable[[ir.Value, ir.Value], ir.Value]


def _constant(value: float) -> ir.Value:
    """Make a vector with a constant in every lane."""
    return _DOUBLES([value] * _LANES)


def _splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit code that copies a scalar into every lane of a vector."""
    undefined = ir.VectorType(value.type, _LANES)(None)
    in_first_lane = builder.insert_element(undefined, value, _LANE_NUMBER(0))
    return _pick_lanes(builder, in_first_lane, [0] * _LANES)


def _pick_lanes(builder: ir.IRBuilder, vector: ir.Value, lanes: list[int]) -> ir.Value:
    """Emit code that makes a vector of the given ``lanes`` of another."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE_NUMBER, len(lanes))(lanes))


def _greater(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    """Emit code for the greater of two vectors, lane by lane."""
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _multiply_add(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, addend: ir.Value) -> ir.Value:
    """Emit code for ``left * right + addend``, in one instruction where the CPU has it."""
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{_LANES}f64")
    return builder.call(fused, (left, right, addend))


def _taylor_series(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
    """Emit code for ``exp`` of small values, by Estrin's scheme, whose steps can overlap, unlike Horner's."""
    parts = [_constant(coefficient) for coefficient in _TAYLOR]
    power = values
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        joined = [_multiply_add(builder, high, power, low) for low, high in pairs]
        left_over = parts[2 * len(joined) :]
        parts = joined + left_over
        power = builder.fmul(power, power)
    return parts[0]


def _exp(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
    """Emit code for ``exp(x) = 2**n * exp(x - n * log(2))``, where n is the whole number nearest to ``x / log(2)``."""
    bounded = _greater(builder, values, _constant(_LOWEST))
    rounded = _multiply_add(builder, bounded, _constant(1 / math.log(2)), _constant(_ROUNDER))
    doublings = builder.fsub(rounded, _constant(_ROUNDER))
    remainder = _multiply_add(builder, doublings, _constant(-math.log(2)), bounded)
    series = _taylor_series(builder, remainder)

    # Shifting the biased n into the exponent's place makes the float 2**n.
    exponent_bits = builder.shl(builder.bitcast(rounded, _INTEGERS), _INTEGERS([_FRACTION_BITS] * _LANES))
    power_of_two = builder.bitcast(exponent_bits, _DOUBLES)
    is_kept = builder.fcmp_ordered(">", values, _constant(_LOWEST))
    return builder.select(is_kept, builder.fmul(series, power_of_two), _constant(0))


def _reduce(
    builder: ir.IRBuilder, data: ir.Value, count: ir.Value, start: float, step: _Combine, join: _Combine
) -> ir.Value:
    """Emit a loop that reduces an array of float64 to one number, a vector at a time and then across the lanes.

    Args:
        builder: Where the code goes.
        data: A pointer to the array.
        count: How many numbers to read. In the last vector, the lanes past them hold ``-inf``.
        start: The value with which the reduction begins, such as 0 for a sum.
        step: Maps a vector's address and its values to the vector that is to be reduced.
        join: Combines two vectors lane by lane, such as by adding them.
    """
    result = cgutils.alloca_once_value(builder, _constant(start))
    lane_numbers = _INTEGERS(list(range(_LANES)))
    with cgutils.for_range_slice(builder, count.type(0), count, count.type(_LANES)) as (first, _):
        address = builder.bitcast(builder.gep(data, [first]), _DOUBLES.as_pointer())
        is_real = builder.icmp_signed("<", lane_numbers, _splat(builder, builder.sub(count, first)))
        values = builder.select(is_real, builder.load(address, align=8), _constant(-math.inf))
        builder.store(join(builder.load(result), step(address, values)), result)

    total = builder.load(result)
    while total.type.count > 1:
        lanes = list(range(total.type.count))
        half = len(lanes) // 2
        total = join(_pick_lanes(builder, total, lanes[:half]), _pick_lanes(builder, total, lanes[half:]))
    return builder.extract_element(total, _LANE_NUMBER(0))


@intrinsic
def _largest(_: Any, terms: types.Type, count: types.Type) -> Any:
    """Return the largest of the first ``count`` terms."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        def unchanged(_: ir.Value, values: ir.Value) -> ir.Value:
            return values

        data = context.make_array(terms)(context, builder, arguments[0]).data
        return _reduce(builder, data, arguments[1], -math.inf, unchanged, partial(_greater, builder))

    return types.float64(terms, types.int64), generate


@intrinsic
def _exponentiate(_: Any, terms: types.Type, count: types.Type, peak: types.Type) -> Any:
    """Replace each of the first ``count`` terms by ``exp(term - peak)``, and return their sum."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        def replace(address: ir.Value, values: ir.Value) -> ir.Value:
            plain = _exp(builder, builder.fsub(values, _splat(builder, arguments[2])))
            builder.store(plain, address, align=8)
            return plain

        data = context.make_array(terms)(context, builder, arguments[0]).data
        return _reduce(builder, data, arguments[1], 0.0, replace, builder.fadd)

    return types.float64(terms, types.int64, types.float64), generate


# A kernel calls an intrinsic without its first argument, which a type checker cannot know.
largest: Any = _largest
exponentiate: Any = _exponentiate


@kernel()
def room_for(count: int) -> NDArray:
    """Make an array for up to ``count`` terms, with enough to spare that the last vector lies inside it."""
    return np.zeros(count + _LANES)


@kernel(inline="always")
def log_sum_of(terms: NDArray, count: int | np.integer) -> float:
    """Return the logsumexp of the first ``count`` terms, which are overwritten."""
    peak = largest(terms, count)
    if count == 1 or peak == -np.inf:
        return peak
    return peak + math.log(exponentiate(terms, count, peak))
