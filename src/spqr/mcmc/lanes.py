"""A numba type for 64 float32 values that are worked on together, one lane per row of data.

It is an LLVM vector, which becomes a few SIMD registers on any processor. So formulas read as
scalar code, and stay in registers without depending on the compiler's loop vectoriser.
Arithmetic and comparisons work as in NumPy, and a number on either side is broadcast.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import lower_builtin, models, register_model, type_callable

from spqr.mcmc.jit import intrinsic

WIDTH = 64
# Running sums are kept this narrow, so that those of a whole network stay in cache.
SUM_WIDTH = 16

Lanes = Any

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_MAY_FUSE = ("contract",)


class _Vector(types.Type):
    pass


_lanes, _mask = _Vector("spqr.lanes"), _Vector("spqr.mask")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        bits = ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, _FLOATS if kind == _lanes else bits)


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that no load straddles two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(shape)


def _pick(builder: Any, vector: Any, indices: Any) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))
    return builder.shuffle_vector(vector, vector, order)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, _Vector):
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return _pick(builder, first, [0] * WIDTH)


def _lanewise(emit: Callable) -> Callable:
    """A code generator that calls `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair) for pair in pairs))

    return generate


def _define_operator(function: Callable, result: _Vector, emit: Callable) -> None:
    type_callable(function)(lambda _: lambda a, b: result if _lanes in (a, b) else None)
    for pair in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(function, *pair)(_lanewise(emit))


def _arithmetic(instruction: str) -> Callable:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_MAY_FUSE)


def _comparison(symbol: str) -> Callable:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _lanes, _arithmetic(_instruction))
    _define_operator(getattr(operator, f"i{_name}"), _lanes, _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "gt": ">", "eq": "=="}.items():
    _define_operator(getattr(operator, _name), _mask, _comparison(_symbol))


def _llvm(name: str) -> Callable:
    def emit(builder: Any, x: Any) -> Any:
        kind, symbol = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.{name}.v{WIDTH}f32"
        return builder.call(get_or_insert_function(builder.module, kind, symbol), [x])

    return _lanewise(emit)


def _keep_unless(symbol: str) -> Callable:
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(symbol, x, y), y, x))


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    return _lanes(number), _lanewise(lambda _, x: x)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    return _lanes(mask, yes, no), _lanewise(lambda builder, *vectors: builder.select(*vectors))


@intrinsic
def at_least(_: Any, x: Any, bound: Any) -> Any:
    """The larger of the two. A NaN in x stays."""
    return _lanes(x, bound), _keep_unless("<")


@intrinsic
def at_most(_: Any, x: Any, bound: Any) -> Any:
    """The smaller of the two. A NaN in x stays."""
    return _lanes(x, bound), _keep_unless(">")


@intrinsic
def floor(_: Any, x: Any) -> Any:
    return _lanes(x), _llvm("floor")


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _lanes(x), _llvm("sqrt")


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return _lanes(x), _llvm("fabs")


@intrinsic
def power_of_two(_: Any, n: Any) -> Any:
    """2ⁿ, for whole n from −126 to 127."""

    def emit(builder: Any, n: Any) -> Any:
        # Adding 2²³ leaves the biased exponent in the lowest bits.
        bits = builder.bitcast(builder.fadd(n, _FLOATS([2.0**23 + 127] * WIDTH)), _INTEGERS)
        return builder.bitcast(builder.shl(bits, _INTEGERS([23] * WIDTH)), _FLOATS)

    return _lanes(n), _lanewise(emit)


@intrinsic
def exponent(_: Any, x: Any) -> Any:
    """⌊log₂ x⌋, for positive x."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([23] * WIDTH))
        return builder.sitofp(builder.sub(biased, _INTEGERS([127] * WIDTH)), _FLOATS)

    return _lanes(x), _lanewise(emit)


def _prevent_unrolling(builder: Any) -> None:
    """An empty instruction that LLVM may not copy. Loops over units are too short to gain."""
    marker = builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
    marker.attributes.add("convergent")
    marker.attributes.add("nounwind")


def _row(context: Any, builder: Any, signature: Any, values: Any, width: int) -> Any:
    """A pointer to row `values[1]` of the C-ordered float32 array `values[0]`, (rows, width)."""
    _prevent_unrolling(builder)
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    start = builder.gep(data, [builder.mul(values[1], values[1].type(width))])
    return builder.bitcast(start, ir.VectorType(ir.FloatType(), width).as_pointer())


def _parts(builder: Any, vector: Any, width: int) -> list[Any]:
    starts = range(0, vector.type.count, width)
    return [_pick(builder, vector, range(start, start + width)) for start in starts]


def _sum(builder: Any, vector: Any) -> Any:
    while vector.type.count > 1:
        vector = builder.fadd(*_parts(builder, vector, vector.type.count // 2))
    return builder.fpext(builder.extract_element(vector, ir.IntType(32)(0)), ir.DoubleType())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """array[row], of an array (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values, WIDTH), align=4)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, x: Any) -> Any:
    """array[row] = x, in an array (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, signature, values, WIDTH), align=4)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def add_product(_: Any, sums: Any, row: Any, a: Any, b: Any) -> Any:
    """Add the lanes of a × b to the running sum sums[row], of an array (rows, SUM_WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _row(context, builder, signature, values, SUM_WIDTH)
        running = builder.load(pointer, align=4)
        for pair in zip(*(_parts(builder, x, SUM_WIDTH) for x in values[2:]), strict=True):
            running = builder.fadd(running, builder.fmul(*pair, flags=_MAY_FUSE), flags=_MAY_FUSE)
        builder.store(running, pointer, align=4)

    return types.void(sums, types.intp, _lanes, _lanes), generate


@intrinsic
def take_sum(_: Any, sums: Any, row: Any) -> Any:
    """The running sum sums[row] as a float64. It starts again from zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row(context, builder, signature, values, SUM_WIDTH)
        running = builder.load(pointer, align=4)
        builder.store(running.type(None), pointer, align=4)
        return _sum(builder, running)

    return types.float64(sums, types.intp), generate


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes, as a float64."""
    return types.float64(x), _lanewise(_sum)
