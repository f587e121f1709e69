"""torch's operators in terms of those that ONNX Runtime has in double precision."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from onnx import helper
from torch import Tensor
from torch.nn import functional

from spqr.export.graph import Graph, Value
from spqr.export.stand_in import ROWS, StandIn


def _clamp(x: Tensor, low: Any = None, high: Any = None) -> Tensor:
    """ONNX's own Clip takes no tensors as bounds, and needs both or it makes an infinity finite."""
    if all(isinstance(bound, int | float) and math.isfinite(bound) for bound in (low, high)):
        return functional.hardtanh(x, low, high)
    for bound, limit, open_end in (low, torch.maximum, -math.inf), (high, torch.minimum, math.inf):
        if bound is not None:
            bound = torch.as_tensor(bound, dtype=x.dtype)
            if isinstance(bound, StandIn) or (bound != open_end).any():
                x = limit(x, bound)
    return x


def _softplus(x: Tensor) -> Tensor:
    return x.clamp_min(0) + (-x.abs()).exp().log1p()


def _empty_product(a: Tensor, b: Tensor) -> Any:
    """Zeros, as where every input of a network is a lookup."""
    return NotImplemented if b.numel() else a.new_zeros(()).expand(*a.shape[:-1], b.shape[-1])


# By name, those that are written with other operators of torch, unless that is NotImplemented.
COMPOSED: dict[str, Callable[..., Any]] = {
    "addcdiv": lambda x, a, b: x + a / b,
    "addcmul": lambda x, a, b, value=1: x + (a * b if value == 1 else value * a * b),
    "aminmax": lambda x, dim: (x.amin(dim), x.amax(dim)),
    "asinh": lambda x: x.sign() * (x.abs() + (x * x + 1).sqrt()).log(),
    "baddbmm": lambda bias, a, b: bias + a @ b,
    "bmm": _empty_product,
    "clamp": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "clamp_min": _clamp,
    "copysign": lambda x, sign: torch.where(sign < 0, -x.abs(), x.abs()),
    "cos": lambda x: (x + math.pi / 2).sin(),
    "expm1": lambda x: (x / 2).tanh() * (x.exp() + 1),
    "flip": lambda x, dims: x.index_select(*dims, torch.arange(x.size(*dims)).flip(0)),
    "index": lambda x, indices: x.index_select(len(indices) - 1, indices[-1]),
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "log1p": lambda x: (1 + x).log(),
    "log_sigmoid_forward": lambda x: (-_softplus(-x), x),
    "logit": lambda x: (x / (1 - x)).log(),
    "masked_fill": lambda x, mask, fill: torch.where(mask, torch.tensor(fill, dtype=x.dtype), x),
    # ONNX Runtime gets a MatMul of a transposed matrix and a vector wrong.
    "mv": lambda matrix, vector: (matrix * vector).sum(-1),
    "nan_to_num": lambda x: x.masked_fill(x.isnan(), 0) if x.is_floating_point() else x,
    "relu": lambda x: x.clamp_min(0),
    "rsub": lambda x, other: torch.tensor(other, dtype=x.dtype) - x,
    # ONNX Runtime's own loses the relative precision of small values.
    "sigmoid": lambda x: (1 + (-x).exp()).reciprocal(),
    "silu": lambda x: x / (1 + (-x).exp()),
    "sinh": lambda x: (x.exp() - x.exp().reciprocal()) / 2,
    "softplus": _softplus,
    "split": lambda x, size, dim=0: x.split([size] * (x.shape[dim] // size), dim),
    "stack": lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    "unbind": lambda x, dim=0: [part.squeeze(dim) for part in x.split(1, dim)],
    "zeros_like": lambda x, dtype=None, **_: torch.zeros((), dtype=dtype or x.dtype).expand_as(x),
}

# Those that only give the same numbers another shape.
_RESHAPING = {"_unsafe_view", "alias", "clone", "detach", "squeeze", "unsqueeze", "view"}

_ARITHMETIC = {
    "abs": "Abs",
    "add": "Add",
    "bitwise_and": "And",
    "bitwise_not": "Not",
    "bitwise_or": "Or",
    "bmm": "MatMul",
    "ceil": "Ceil",
    "div": "Div",
    "exp": "Exp",
    "floor": "Floor",
    "log": "Log",
    "maximum": "Max",
    "minimum": "Min",
    "mm": "MatMul",
    "mul": "Mul",
    "neg": "Neg",
    "pow": "Pow",
    "reciprocal": "Reciprocal",
    "round": "Round",
    "sign": "Sign",
    "sin": "Sin",
    "sqrt": "Sqrt",
    "sub": "Sub",
    "tanh": "Tanh",
}
_COMPARISONS = {
    "eq": "Equal",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "lt": "Less",
}
_REDUCTIONS = {
    "amax": "ReduceMax",
    "amin": "ReduceMin",
    "logsumexp": "ReduceLogSumExp",
    "mean": "ReduceMean",
    "sum": "ReduceSum",
}
_DTYPES = {torch.bool: np.bool_, torch.int64: np.int64}


class Operators:
    """Adds the nodes of one torch operator to a graph.

    A method takes a tensor with the shape and type of the result, and then torch's own arguments,
    of which torch leaves out those at the end that have their default values.

    Args:
        n_rows: what `ROWS` stands for, (1,).
    """

    def __init__(self, graph: Graph, n_rows: Value) -> None:
        self._graph, self._n_rows = graph, n_rows

    def find(self, name: str) -> Callable[..., Any]:
        for operators, method in (
            (_ARITHMETIC, self._arithmetic),
            (_COMPARISONS, self._comparison),
            (_REDUCTIONS, self._reduction),
        ):
            if name in operators:
                return partial(method, operators[name])
        if name in _RESHAPING:
            return self._reshaping
        if own_method := getattr(self, name.lstrip("_"), None):
            return own_method
        raise NotImplementedError(f"torch's operator {name} has no translation to ONNX.")

    def cat(self, result: Tensor, parts: Sequence[Tensor], dim: int = 0) -> Value:
        values = [self._value(part, result.dtype) for part in parts if part.numel()]
        return self._graph.add("Concat", *values, axis=dim) if len(values) > 1 else values[0]

    def cumsum(self, _: Tensor, x: StandIn, dim: int) -> Value:
        return self._graph.add("CumSum", x.value, dim)

    def expand(self, result: Tensor, x: Tensor, _size: Sequence[int]) -> Value:
        if result.shape == x.shape:
            return self._value(x)
        # ONNX broadcasts both ways, so a size of one keeps the rows that x has.
        rows = [1] if ROWS in x.shape else self._n_rows
        sizes = [rows if size == ROWS else [size] for size in result.shape]
        return self._graph.add("Expand", self._value(x), self._graph.add("Concat", *sizes, axis=0))

    def gather(self, _: Tensor, x: Tensor, dim: int, index: Tensor) -> Value:
        return self._graph.add("GatherElements", self._value(x), self._value(index), axis=dim)

    def hardtanh(self, result: Tensor, x: StandIn, low: float = -1, high: float = 1) -> Value:
        return self._graph.add("Clip", *(self._value(v, result.dtype) for v in (x, low, high)))

    def index_select(self, _: Tensor, x: Tensor, dim: int, index: Tensor) -> Value:
        return self._graph.add("Gather", self._value(x), self._value(index), axis=dim)

    def isnan(self, _: Tensor, x: StandIn) -> Value:
        return self._graph.add("IsNaN", x.value)

    def log_softmax(self, _: Tensor, x: StandIn, dim: int, _half_to_float: bool) -> Value:
        return self._graph.add("LogSoftmax", x.value, axis=dim)

    def permute(self, _: Tensor, x: StandIn, dims: Sequence[int]) -> Value:
        return self._graph.add("Transpose", x.value, perm=[dim % x.ndim for dim in dims])

    def select(self, _: Tensor, x: StandIn, dim: int, index: int) -> Value:
        return self._graph.add("Gather", x.value, index, axis=dim)

    def slice(self, result: Tensor, x: StandIn, dim: int, start: int, end: int) -> Value:
        if result.shape == x.shape:
            return x.value
        return self._graph.add("Slice", x.value, [start], [end], [dim])

    def sort(self, _: Sequence[Tensor], x: StandIn, dim: int = -1) -> list[Value]:
        length = [x.shape[dim]]
        return self._graph.add_with_outputs(2, "TopK", x.value, length, axis=dim, largest=0)

    def split_with_sizes(
        self, _: Sequence[Tensor], x: StandIn, sizes: Sequence[int], dim: int = 0
    ) -> list[Value]:
        return self._graph.add_with_outputs(len(sizes), "Split", x.value, sizes, axis=dim)

    def to_copy(self, result: Tensor, x: StandIn, **_: Any) -> Value:
        return self._value(x, result.dtype)

    def transpose(self, result: Tensor, x: StandIn, first: int, second: int) -> Value:
        dims = list(range(x.ndim))
        dims[first], dims[second] = dims[second], dims[first]
        return self.permute(result, x, dims)

    def where(self, result: Tensor, condition: Tensor, *choices: Tensor) -> Value:
        values = (self._operand(choice, result, result.dtype) for choice in choices)
        return self._graph.add("Where", self._value(condition), *values)

    def _arithmetic(self, operator: str, result: Tensor, *operands: Any) -> Value:
        values = (self._operand(each, result, result.dtype) for each in operands)
        return self._graph.add(operator, *values)

    def _comparison(self, operator: str, result: Tensor, *operands: Any) -> Value:
        values = (self._operand(each, result, torch.float64) for each in operands)
        return self._graph.add(operator, *values)

    def _operand(self, x: Any, result: Tensor, dtype: torch.dtype) -> Value:
        """A single number gets all of the result's axes.

        Without them ONNX Runtime loops over the last axis, which for one row is a call per value.
        """
        if not isinstance(x, StandIn) and not np.ndim(x):
            x = np.full([1] * result.ndim, float(x))
        return self._value(x, dtype)

    def _reduction(self, operator: str, result: Tensor, x: StandIn, dims: Sequence[int]) -> Value:
        axes = [dim % x.ndim for dim in dims]
        return self._graph.add(operator, self._value(x, result.dtype), axes, keepdims=0)

    def _reshaping(self, result: Tensor, x: StandIn, *_: Any, **__: Any) -> Value:
        if result.shape == x.shape:
            return x.value
        sizes = [size if size % ROWS else -1 for size in result.shape]
        return self._graph.add("Reshape", x.value, np.array(sizes, np.int64))

    def _value(self, x: Any, dtype: torch.dtype | None = None) -> Value:
        """A stand-in, a tensor or a number in the graph, as this type or its own."""
        kind = np.dtype(_DTYPES.get(dtype or x.dtype, np.float64))
        if not isinstance(x, StandIn):
            return self._graph.constant(np.asarray(x.numpy() if torch.is_tensor(x) else x, kind))
        if kind == _DTYPES.get(x.dtype, np.float64):
            return x.value
        return self._graph.add("Cast", x.value, to=helper.np_dtype_to_tensor_dtype(kind))
