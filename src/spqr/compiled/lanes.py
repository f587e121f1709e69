"""A numba type for `WIDTH` floats that are worked on together, one lane per row of data.

It is an LLVM vector, which becomes a few SIMD registers on any processor. So formulas read as
scalar code, and stay in registers without depending on the compiler's loop vectoriser.
Arithmetic and comparisons work as in NumPy, and a number on either side is broadcast. Lanes are
float32 or float64, as the array that they were loaded from, and the two do not mix.
"""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_model, type_callable

from spqr.compiled.jit import intrinsic

_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN
# The float32 values in a register, and how many running sums the registers hold without spilling.
_REGISTER, _SUMS = (16, 16) if "+avx512f" in _FEATURES else (8, 8)
WIDTH = 2 * _REGISTER
# Matrix products work on this many units at once, so that each load serves as many sums.
TILE = 4
# From one state of SplitMix64 to the next.
HASH_STEP = -0x61C8864680B583EB

Lanes = Any

_MAY_FUSE = ("contract",)


class _Vector(types.Type):
    """Lanes of `dtype`, or the mask that comparing them gives."""

    def __init__(self, dtype: types.Float, is_mask: bool = False) -> None:
        self.dtype, self.is_mask = dtype, is_mask
        super().__init__(f"spqr.{'mask' if is_mask else 'lanes'}.{dtype}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = ir.IntType(1) if kind.is_mask else manager[kind.dtype].get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def aligned_zeros(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """An array that starts on a cache line, so that no load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def _shuffle(builder: Any, first: Any, second: Any, indices: Any) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))
    return builder.shuffle_vector(first, second, order)


def _repeat(builder: Any, number: Any) -> Any:
    empty = ir.VectorType(number.type, WIDTH)(ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _filled(kind: ir.VectorType, number: float) -> ir.Constant:
    return kind([number] * kind.count)


def _lanes_of(*kinds: Any) -> Any:
    """The lanes that these arguments work in. None if they hold no lanes, or both precisions."""
    dtypes = {kind.dtype for kind in kinds if isinstance(kind, _Vector)}
    return _Vector(dtypes.pop()) if len(dtypes) == 1 else None


def _lanewise(emit: Callable) -> Callable:
    """A code generator that calls `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dtype = _lanes_of(signature.return_type, *signature.args).dtype
        vectors = list(values)
        for n, kind in enumerate(signature.args):
            if not isinstance(kind, _Vector):
                vectors[n] = _repeat(builder, context.cast(builder, values[n], kind, dtype))
        return emit(builder, *vectors)

    return generate


def _define_operator(function: Callable, emit: Callable, gives_mask: bool = False) -> None:
    def result(a: Any, b: Any) -> Any:
        return (kind := _lanes_of(a, b)) and _Vector(kind.dtype, gives_mask)

    type_callable(function)(lambda _: result)
    for pair in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(function, *pair)(_lanewise(emit))


def _arithmetic(instruction: str) -> Callable:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_MAY_FUSE)


def _comparison(symbol: str) -> Callable:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _arithmetic(_instruction))
    _define_operator(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "gt": ">", "le": "<=", "ge": ">=", "eq": "=="}.items():
    _define_operator(getattr(operator, _name), _comparison(_symbol), gives_mask=True)
_define_operator(operator.and_, lambda builder, a, b: builder.and_(a, b), gives_mask=True)
_define_operator(operator.or_, lambda builder, a, b: builder.or_(a, b), gives_mask=True)


def _llvm(name: str) -> Callable:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(x.type, [x.type])
        symbol = f"llvm.{name}.v{WIDTH}{x.type.element.intrinsic_name}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), [x])

    return _lanewise(emit)


def _keep_unless(symbol: str) -> Callable:
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(symbol, x, y), y, x))


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """float32 lanes that all hold the number."""
    return _Vector(types.float32)(number), _lanewise(lambda _, x: x)


@intrinsic
def full_like(_: Any, like: Any, number: Any) -> Any:
    return like(like, number), _lanewise(lambda _, like, x: x)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    emit = _lanewise(lambda builder, *vectors: builder.select(*vectors))
    return _lanes_of(mask, yes, no)(mask, yes, no), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(builder: Any, mask: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))

    return types.boolean(mask), _lanewise(emit)


@intrinsic
def at_least(_: Any, x: Any, bound: Any) -> Any:
    """The larger of the two. A NaN in x stays."""
    return _lanes_of(x, bound)(x, bound), _keep_unless("<")


@intrinsic
def at_most(_: Any, x: Any, bound: Any) -> Any:
    """The smaller of the two. A NaN in x stays."""
    return _lanes_of(x, bound)(x, bound), _keep_unless(">")


@intrinsic
def floor(_: Any, x: Any) -> Any:
    return x(x), _llvm("floor")


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return x(x), _llvm("sqrt")


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return x(x), _llvm("fabs")


def _bit_fields(kind: _Vector) -> tuple[ir.VectorType, int, int]:
    """Integers as wide as these floats, the bits of their mantissa, and their exponent's bias."""
    limits = np.finfo(kind.dtype.name)
    return ir.VectorType(ir.IntType(limits.bits), WIDTH), limits.nmant, limits.maxexp - 1


@intrinsic
def power_of_two(_: Any, n: Any) -> Any:
    """2ⁿ, for whole n that give a normal number."""
    integers, mantissa, bias = _bit_fields(n)

    def emit(builder: Any, n: Any) -> Any:
        # The addition leaves the biased exponent in the lowest bits.
        bits = builder.bitcast(builder.fadd(n, _filled(n.type, 2.0**mantissa + bias)), integers)
        return builder.bitcast(builder.shl(bits, _filled(integers, mantissa)), n.type)

    return n(n), _lanewise(emit)


@intrinsic
def exponent(_: Any, x: Any) -> Any:
    """⌊log₂ x⌋, for positive x."""
    integers, mantissa, bias = _bit_fields(x)

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, integers), _filled(integers, mantissa))
        return builder.sitofp(builder.sub(biased, _filled(integers, bias)), x.type)

    return x(x), _lanewise(emit)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes, as a float64."""

    def emit(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            halves = (_shuffle(builder, vector, vector, range(n, n + half)) for n in (0, half))
            vector = builder.fadd(*halves)
        return builder.fpext(builder.extract_element(vector, ir.IntType(32)(0)), ir.DoubleType())

    return types.float64(x), _lanewise(emit)


def _prevent_unrolling(builder: Any) -> None:
    """An empty instruction that LLVM may not copy. Loops over units are too short to gain."""
    marker = builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
    marker.attributes.add("convergent")
    marker.attributes.add("nounwind")


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _vector_at(builder: Any, data: Any, start: Any, width: int) -> Any:
    """A pointer to the `width` values from data[start] on."""
    first = builder.gep(data, [start])
    return builder.bitcast(first, ir.VectorType(data.type.pointee, width).as_pointer())


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """A pointer to row `values[1]` of `values[0]`, a C-ordered array seen as (rows, WIDTH)."""
    _prevent_unrolling(builder)
    data = _data(context, builder, signature.args[0], values[0])
    return _vector_at(builder, data, builder.mul(values[1], values[1].type(WIDTH)), WIDTH)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """array[row], of an array seen as (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=4)

    return _Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, x: Any) -> Any:
    """array[row] = x, in an array seen as (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, signature, values), align=4)

    return types.void(array, types.intp, _Vector(array.dtype)), generate


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array.flat[index] in every lane, without numba's test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = _data(context, builder, array, values[0])
        return _repeat(builder, builder.load(builder.gep(data, [values[1]])))

    return _Vector(array.dtype)(array, types.intp), generate


@intrinsic
def gather(_: Any, array: Any, first: Any, rows: Any) -> Any:
    """The four columns of array[first + rows], for an array seen as (rows, 4) and whole lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, index = _data(context, builder, array, values[0]), ir.IntType(32)
        data = builder.gep(data, [builder.mul(values[1], values[1].type(4))])
        starts = builder.fptosi(values[2], ir.VectorType(index, WIDTH))
        starts = builder.mul(starts, _filled(starts.type, 4))
        parts = [
            builder.load(
                _vector_at(builder, data, builder.extract_element(starts, lane), 4), align=4
            )
            for lane in map(index, range(WIDTH))
        ]
        while len(parts) > 2:
            both = range(2 * parts[0].type.count)
            parts = [
                _shuffle(builder, parts[k], parts[k + 1], both) for k in range(0, len(parts), 2)
            ]
        columns = [_shuffle(builder, parts[0], parts[1], range(k, 4 * WIDTH, 4)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_Vector(array.dtype), 4)(array, types.intp, rows), generate


@intrinsic
def hashed(_: Any, keys: Any, row: Any, offset: Any) -> Any:
    """The top 24 bits of SplitMix64 at the state keys[row] + offset, as in `layers.hashed`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.load(_row(context, builder, signature, values), align=8)
        bits = builder.add(bits, _repeat(builder, values[2]))
        for shift, factor in (30, -0x40A7B892E31B1A47), (27, -0x6B2FB644ECCEEE15):
            mixed = builder.xor(bits, builder.lshr(bits, _filled(bits.type, shift)))
            bits = builder.mul(mixed, _filled(bits.type, factor))
        top = builder.lshr(bits, _filled(bits.type, 40))
        top = builder.trunc(top, ir.VectorType(ir.IntType(32), WIDTH))
        return builder.sitofp(top, ir.VectorType(ir.FloatType(), WIDTH))

    return _Vector(types.float32)(keys, types.intp, types.intp), generate


def _sums_of(builder: Any, vectors: list[Any]) -> Any:
    """One vector of the sum of each. Adding neighbours in pairs of vectors keeps registers full."""
    count, vectors = len(vectors), list(vectors)
    while len(vectors) > 1 or vectors[0].type.count > count:
        pair = vectors[:2]
        size = sum(vector.type.count for vector in pair)
        halves = (_shuffle(builder, pair[0], pair[-1], range(n, size, 2)) for n in (0, 1))
        vectors = [*vectors[2:], builder.fadd(*halves)]
    return vectors[0]


@intrinsic
def add_tile(
    _: Any, sums: Any, start: Any, stride: Any, a: Any, i: Any, b: Any, j: Any, step: Any, n: Any
) -> Any:
    """A TILE × TILE part of a product of float32 matrices, summed over n blocks of lanes.

    sums[start + r stride + c] += Σₖ total(a[i + r + k step] × b[j + c + k step]), for k < n.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        sums, start, stride, a, i, b, j, step, n = (
            _data(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        )
        number, zero = n.type, ir.VectorType(ir.FloatType(), _REGISTER)(None)

        def part(data: Any, row: Any, offset: int) -> Any:
            first = builder.add(builder.mul(row, number(WIDTH)), number(offset))
            return builder.load(_vector_at(builder, data, first, _REGISTER), align=4)

        for top in range(0, TILE, _SUMS // TILE):
            rows = range(top, top + _SUMS // TILE)
            cells = product(rows, range(TILE))
            running = {cell: cgutils.alloca_once_value(builder, zero) for cell in cells}
            with cgutils.for_range(builder, n) as loop:
                _prevent_unrolling(builder)
                left, right = (builder.add(k, builder.mul(loop.index, step)) for k in (i, j))
                for lane, ((r, c), slot) in product(range(0, WIDTH, _REGISTER), running.items()):
                    factors = part(a, left, r * WIDTH + lane), part(b, right, c * WIDTH + lane)
                    term = builder.fmul(*factors, flags=_MAY_FUSE)
                    builder.store(builder.fadd(builder.load(slot), term, flags=_MAY_FUSE), slot)
            totals = _sums_of(builder, [builder.load(slot) for slot in running.values()])
            for k, r in enumerate(rows):
                first = builder.add(start, builder.mul(stride, number(r)))
                pointer = _vector_at(builder, sums, first, TILE)
                own = _shuffle(builder, totals, totals, range(k * TILE, (k + 1) * TILE))
                builder.store(builder.fadd(builder.load(pointer, align=4), own), pointer, align=4)

    index = types.intp
    return types.void(sums, index, index, a, index, b, index, index, index), generate
