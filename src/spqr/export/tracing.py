"""Running torch code on stand-ins, so that each of its operators adds to an ONNX graph.

`torch.onnx.export` cannot follow the NumPy code of the encoding and the outcome map, and it writes
operators that ONNX Runtime lacks in double precision.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from spqr.export.graph import Graph, Value
from spqr.export.operators import COMPOSED, Operators
from spqr.export.stand_in import ROWS, StandIn


class Tracer(TorchDispatchMode):
    """Within it, what depends on the rows is recorded, and all else is computed at once.

    Args:
        n_rows: what `ROWS` stands for, (1,).
    """

    def __init__(self, graph: Graph, n_rows: Value) -> None:
        super().__init__()
        self._graph, self._operators = graph, Operators(graph, n_rows)

    def repeat(
        self, step: Callable[..., Sequence[Any]], state: Sequence[Any], most: int
    ) -> list[StandIn]:
        """`Graph.repeat`, for a step that keeps the shapes of its state."""

        def stand_ins(values: Sequence[Value]) -> list[StandIn]:
            return [StandIn(value, like.shape) for value, like in zip(values, state, strict=True)]

        def body(*values: Value) -> list[Value]:
            return [result.value for result in step(*stand_ins(values))]

        return stand_ins(self._graph.repeat(body, [each.value for each in state], most))

    def __torch_dispatch__(
        self, operator: Any, _types: Any, arguments: tuple = (), keywords: dict | None = None
    ) -> Any:
        name, keywords = operator.overloadpacket.__name__, keywords or {}
        if name.startswith("new_"):
            arguments = torch.empty(0, dtype=arguments[0].dtype), *arguments[1:]
        if not (_has_stand_in(arguments) or (name == "expand" and ROWS in arguments[1])):
            return operator(*arguments, **keywords)
        with self:
            # torch itself writes some operators with others, as matmul with bmm.
            composed = COMPOSED.get(name, operator.decompose)(*arguments, **keywords)
        if composed is not NotImplemented:
            return composed
        result = operator(*_without_numbers(arguments), **keywords)
        if isinstance(result, Tensor) and not result.numel():
            return StandIn(self._graph.constant([]), result.shape, result.dtype)
        values = self._operators.find(name.removesuffix("_"))(result, *arguments, **keywords)
        if name.endswith("_"):  # It works in place.
            arguments[0].value = values
            return arguments[0]
        if isinstance(result, Tensor):
            return StandIn(values, result.shape, result.dtype)
        return [StandIn(v, like.shape, like.dtype) for v, like in zip(values, result, strict=True)]


def _has_stand_in(argument: Any) -> bool:
    if isinstance(argument, list | tuple):
        return any(map(_has_stand_in, argument))
    return isinstance(argument, StandIn)


def _without_numbers(argument: Any) -> Any:
    """On the meta device, where an operator only works out the shape and type of its result."""
    if isinstance(argument, list | tuple):
        return [_without_numbers(each) for each in argument]
    if isinstance(argument, Tensor):
        return torch.empty(argument.shape, dtype=argument.dtype, device="meta")
    return argument
