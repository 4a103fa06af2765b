"""The two halves of a log sum over the first ``count`` of some float64 ``terms``, eight at a time.

The C library's ``exp`` takes one number at a time, and so several times as long. ``terms`` must come from ``room_for``.
"""

import math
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
_LOWEST = -300.0  # a term this far below the largest counts as zero
_TAYLOR = [1 / math.factorial(power) for power in range(13)]  # exact to rounding within ±log(2) / 2
_ROUNDER = 1.5 * 2**52 + 1023  # adding it rounds a number, and leaves it as a biased exponent in the lowest bits
_DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), _LANES), ir.VectorType(ir.IntType(64), _LANES)


def _splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.VectorType(value.type, _LANES)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)([0] * _LANES))


def _all(value: float) -> ir.Value:
    return _DOUBLES([value] * _LANES)


def _greater(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _exp(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_DOUBLES, [_DOUBLES] * 3), f"llvm.fmuladd.v{_LANES}f64"
    )
    bounded = _greater(builder, values, _all(_LOWEST))
    rounded = builder.call(fused, (bounded, _all(1 / math.log(2)), _all(_ROUNDER)))
    power = builder.call(fused, (builder.fsub(rounded, _all(_ROUNDER)), _all(-math.log(2)), bounded))
    series = [_all(coefficient) for coefficient in _TAYLOR]
    while len(series) > 1:  # Estrin's scheme, whose steps do not wait for each other as Horner's do
        pairs = [builder.call(fused, (high, power, low)) for low, high in zip(series[::2], series[1::2], strict=False)]
        series, power = pairs + series[2 * len(pairs) :], builder.fmul(power, power)
    scale = builder.bitcast(builder.shl(builder.bitcast(rounded, _INTEGERS), _INTEGERS([52] * _LANES)), _DOUBLES)
    return builder.select(builder.fcmp_ordered(">", values, _all(_LOWEST)), builder.fmul(series[0], scale), _all(0))


def _reduce(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, start: float, step: Any, join: Any
) -> Any:
    """Join ``step(address, values)`` over every vector of the terms. Lanes past the count hold ``-inf``."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    count, result = arguments[1], cgutils.alloca_once_value(builder, _all(start))
    with cgutils.for_range_slice(builder, count.type(0), count, count.type(_LANES)) as (at, _):
        address = builder.bitcast(builder.gep(data, [at]), _DOUBLES.as_pointer())
        real = builder.icmp_signed("<", _INTEGERS(list(range(_LANES))), _splat(builder, builder.sub(count, at)))
        values = builder.select(real, builder.load(address, align=8), _all(-math.inf))
        builder.store(join(builder.load(result), step(address, values)), result)
    total = builder.load(result)
    while half := total.type.count // 2:
        masks = (ir.VectorType(ir.IntType(32), half)(list(range(at, at + half))) for at in (0, half))
        total = join(*(builder.shuffle_vector(total, total, mask) for mask in masks))
    return builder.extract_element(total, ir.IntType(32)(0))


@intrinsic
def _largest(_: Any, terms: types.Type, count: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return _reduce(
            context, builder, signature, arguments, -math.inf, lambda _, kind: kind, partial(_greater, builder)
        )

    return types.float64(terms, types.int64), generate


@intrinsic
def _exponentiate(_: Any, terms: types.Type, count: types.Type, peak: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        def replace(address: ir.Value, values: ir.Value) -> ir.Value:
            plain = _exp(builder, builder.fsub(values, _splat(builder, arguments[2])))
            builder.store(plain, address, align=8)
            return plain

        return _reduce(context, builder, signature, arguments, 0.0, replace, builder.fadd)

    return types.float64(terms, types.int64, types.float64), generate


largest: Any = _largest  # (terms, count)
exponentiate: Any = _exponentiate  # (terms, count, peak): replaces each by exp(term - peak), and gives their sum


@kernel()
def room_for(count: int) -> NDArray:
    return np.zeros(count + _LANES)


@kernel(inline="always")
def log_sum_of(terms: NDArray, count: int | np.integer) -> float:
    """It overwrites the terms."""
    peak = largest(terms, count)
    return peak if count == 1 or peak == -np.inf else peak + math.log(exponentiate(terms, count, peak))
