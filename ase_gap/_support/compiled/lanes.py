"""Eight doubles at a time, for use inside compiled kernels.

LLVM vectorises neither loops as short as a radial basis nor calls to exp. A `Lanes` value
makes the vector explicit, and LLVM maps it onto the registers that the processor has. It
supports ``+``, ``-`` and ``*`` with other lanes and with floats. `load` and `store` run
along an array's last axis, whose length must be a multiple of WIDTH: see `padded`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ase_gap._support.compiled import inlined

WIDTH = 8
Lanes = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_ORDER = ir.VectorType(ir.IntType(32), WIDTH)
_LEADING_ONES = np.tri(WIDTH + 1, WIDTH, -1)


def padded(length: int) -> int:
    """Round a length up to whole lanes."""
    return -(-length // WIDTH) * WIDTH


def aligned_zeros(shape: tuple[int, ...]) -> Any:
    """Return an array of zeros in which no lane straddles two lines of the cache."""
    room = np.zeros(math.prod(shape) + WIDTH)
    start = -room.ctypes.data // room.itemsize % WIDTH
    return room[start : start + math.prod(shape)].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_DOUBLES(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _ORDER(None))


def _primitive(result: Any, emit: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Type an intrinsic whose code is `emit(builder, *lanes)`, broadcasting any scalars."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def broadcast(value: Any, kind: Any) -> Any:
            if kind == _lanes:
                return value
            return _broadcast(builder, context.cast(builder, value, kind, types.float64))

        return emit(builder, *map(broadcast, values, signature.args))

    return result(*arguments), generate


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right, flags=["contract"])

    apply: Any = intrinsic(lambda typing, left, right: _primitive(_lanes, emit, (left, right)))
    for python_operator in operators:
        overload(python_operator)(
            lambda a, b: (lambda a, b: apply(a, b)) if _lanes in (a, b) else None
        )


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    index = [
        context.cast(builder, entry, kind, types.intp)
        for entry, kind in zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True)
    ]
    element = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(element, _DOUBLES.as_pointer())


def _addressable(array: Any, index: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C" and array.ndim == len(index)


def _load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_DOUBLES)

    return (_lanes(array, index), generate) if _addressable(array, index) else None


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.void(array, index, _lanes), generate) if _addressable(array, index) else None


def _repeated(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        number = builder.bitcast(address, ir.DoubleType().as_pointer())
        return _broadcast(builder, builder.load(number, typ=ir.DoubleType()))

    return (_lanes(array, index), generate) if _addressable(array, index) else None


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 2, 1))])  # read, level 2, data
        return context.get_dummy_value()

    return (types.void(array, index), generate) if _addressable(array, index) else None


def _transposed(typing: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        square = cgutils.unpack_tuple(builder, values[0])
        for step in (4, 2, 1):  # swap the off-diagonal blocks of ever smaller squares
            upper = [n + WIDTH - step if n & step else n for n in range(WIDTH)]
            lower = [n + WIDTH if n & step else n + step for n in range(WIDTH)]
            square = [
                builder.shuffle_vector(
                    square[n & ~step], square[n | step], _ORDER(lower if n & step else upper)
                )
                for n in range(WIDTH)
            ]
        return context.make_tuple(builder, rows, square)

    return (rows(rows), generate) if rows == types.UniTuple(_lanes, WIDTH) else None


def _emit_total(builder: Any, lanes: Any) -> Any:
    terms = [builder.extract_element(lanes, ir.IntType(32)(lane)) for lane in range(WIDTH)]
    while half := len(terms) // 2:
        terms = list(map(builder.fadd, terms[:half], terms[half:]))
    return terms[0]


def _emit_maximum(builder: Any, value: Any, floor: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", value, floor), floor, value)


def _emit_sqrt(builder: Any, lanes: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
    return builder.call(root, [lanes])


def _emit_exponent(builder: Any, lanes: Any) -> Any:
    low_bits = builder.bitcast(lanes, _INTEGERS)
    return builder.bitcast(builder.shl(low_bits, _INTEGERS([52] * WIDTH)), _DOUBLES)


#: load(array, index) reads the WIDTH values that start at the tuple `index`.
load: Any = intrinsic(_load)
#: store(array, index, lanes) writes them.
store: Any = intrinsic(_store)
#: repeated(array, index) reads the one value at `index` into every lane.
repeated: Any = intrinsic(_repeated)
#: prefetch(array, index) starts to bring values into the cache. Any index is harmless.
prefetch: Any = intrinsic(_prefetch)
#: full(number) repeats a number in every lane.
full: Any = intrinsic(lambda typing, x: _primitive(_lanes, lambda builder, lanes: lanes, (x,)))
#: lane(lanes, index) picks one value.
lane: Any = intrinsic(
    lambda typing, lanes, index: (
        types.float64(lanes, index),
        lambda context, builder, signature, values: builder.extract_element(*values),
    )
)
#: total(lanes) sums over the lanes.
total: Any = intrinsic(lambda typing, x: _primitive(types.float64, _emit_total, (x,)))
#: maximum(lanes, floor) and sqrt(lanes) act on each lane.
maximum: Any = intrinsic(lambda typing, x, y: _primitive(_lanes, _emit_maximum, (x, y)))
sqrt: Any = intrinsic(lambda typing, x: _primitive(_lanes, _emit_sqrt, (x,)))
_transposed_square: Any = intrinsic(_transposed)
_low_bits_as_exponent: Any = intrinsic(lambda typing, x: _primitive(_lanes, _emit_exponent, (x,)))

# Adding this rounds to an integer n and leaves n + 1023, the exponent of 2^n, in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# The polynomial through e^r at the eleven Chebyshev nodes of |r| ≤ ½ ln 2.
_POLYNOMIAL = (
    1.0,
    1.0000000000000067,
    0.5000000000000006,
    0.16666666666554408,
    0.04166666666657314,
    0.008333333385667784,
    0.00138888889324886,
    0.00019841170270440073,
    2.4801504346997693e-05,
    2.7640180796209863e-06,
    2.7626357241447233e-07,
)


@inlined
def add_to(array: Any, index: Any, lanes: Lanes) -> None:
    store(array, index, load(array, index) + lanes)


@inlined
def leading(count: int) -> Lanes:
    """Return ones in the first `count` lanes, and zeros in any others."""
    return load(_LEADING_ONES, (min(count, WIDTH), 0))


@inlined
def _four_rows(rows: Any, k: int, row: int, f: int) -> tuple[Lanes, ...]:
    a, b = load(rows, (k, row, f)), load(rows, (k, row + 1, f))
    return a, b, load(rows, (k, row + 2, f)), load(rows, (k, row + 3, f))


@inlined
def transpose(source: Any, target: Any) -> None:
    """Copy (n, R, C) into (n, C, R), where R and C are whole lanes."""
    for k in range(len(source)):
        for r in range(0, source.shape[1], WIDTH):
            for c in range(0, source.shape[2], WIDTH):
                rows = *_four_rows(source, k, r, c), *_four_rows(source, k, r + 4, c)
                columns = _transposed_square(rows)
                for n in range(WIDTH):
                    store(target, (k, c + n, r), columns[n])


@inlined
def exp(x: Lanes) -> Lanes:
    """Return e^x = 2^n e^r to 1e-15, for x ≤ 0. The floor at e^-300 keeps denormals away."""
    x = maximum(x, -300.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    n = shifted - _ROUNDER
    r = x - n * _LN2_HIGH - n * _LN2_LOW
    # Even and odd powers apart, so that two chains of multiplications overlap.
    c, s = _POLYNOMIAL, r * r
    even = c[0] + s * (c[2] + s * (c[4] + s * (c[6] + s * (c[8] + s * c[10]))))
    odd = c[1] + s * (c[3] + s * (c[5] + s * (c[7] + s * c[9])))
    return (even + r * odd) * _low_bits_as_exponent(shifted)
