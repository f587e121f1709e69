"""An ONNX graph under construction."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, TypeProto, helper, numpy_helper

_ML = "ai.onnx.ml"
_OPSETS = {"": 20, _ML: 2}
_COUNTER = helper.make_tensor_type_proto(TensorProto.INT64, [])
_CONDITION = helper.make_tensor_type_proto(TensorProto.BOOL, [])
_MATRIX = helper.make_tensor_type_proto(TensorProto.DOUBLE, [None, None])


class Value(NamedTuple):
    """A tensor of the graph, and the number of loops within which it is computed."""

    name: str
    depth: int = 0


class Graph:
    """Nodes in the order in which they run.

    A node is made once however often it is asked for. It stands outside every loop on which it
    does not depend, and is dropped if no output needs it.

    Args:
        taken: the names of the inputs and outputs, which no other value may have.
    """

    def __init__(self, taken: Sequence[str]) -> None:
        self._names = (name for number in count() if (name := f"v{number}") not in taken)
        self._scopes: list[list[onnx.NodeProto]] = [[]]
        self._constants: list[TensorProto] = []
        self._known: dict[tuple, list[Value]] = {}

    def constant(self, values: Any) -> Value:
        array = np.asarray(values)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._known:
            self._constants.append(numpy_helper.from_array(array, next(self._names)))
            self._known[key] = [Value(self._constants[-1].name)]
        return self._known[key][0]

    def add(self, operator: str, *inputs: Any, **attributes: Any) -> Value:
        """A node with one output. An input that is no `Value` becomes a constant."""
        return self.add_with_outputs(1, operator, *inputs, **attributes)[0]

    def add_with_outputs(
        self, n_outputs: int, operator: str, *inputs: Any, **attributes: Any
    ) -> list[Value]:
        values = [each if isinstance(each, Value) else self.constant(each) for each in inputs]
        key = operator, *values, repr(attributes)
        if key not in self._known:
            depth = max(value.depth for value in values)
            self._known[key] = self._append(depth, n_outputs, operator, values, attributes)
        return self._known[key]

    def repeat(
        self,
        step: Callable[..., Sequence[Value]],
        state: Sequence[Value],
        most: int = 2**62,
        *,
        start: Value | None = None,
        kind: TypeProto = _MATRIX,
    ) -> list[Value]:
        """The last state of some tensors. `step(*state)` gives whether to go on, and the next.

        Args:
            start: whether to take the first step. By default it is taken.
        """
        carried = [_CONDITION] + [kind] * len(state)
        body = self._body(lambda _, __, *now: step(*now), [_COUNTER, *carried], carried)
        inputs = [self.constant(most), start or self.constant(True), *state]
        return self._append(len(self._scopes) - 1, len(state), "Loop", inputs, {"body": body})

    def map(self, function: Callable[[Value], Value], stack: Value) -> Value:
        """`function` of each matrix of a stack, stacked."""
        body = self._body(lambda matrix: [function(matrix)], [_MATRIX], [_MATRIX])
        attributes = {"body": body, "num_scan_inputs": 1}
        return self._append(len(self._scopes) - 1, 1, "Scan", [stack], attributes)[0]

    def finish(
        self,
        inputs: Sequence[onnx.ValueInfoProto],
        outputs: Sequence[onnx.ValueInfoProto],
        results: Mapping[str, Value],
    ) -> onnx.ModelProto:
        """The model, in which each output is the one of `results` under its name."""
        naming = [helper.make_node("Identity", [v.name], [name]) for name, v in results.items()]
        nodes, used = _needed([*self._scopes[0], *naming], results)
        constants = [constant for constant in self._constants if constant.name in used]
        graph = helper.make_graph(nodes, "spqr", inputs, outputs, constants)
        opsets = [helper.make_opsetid(*opset) for opset in _OPSETS.items()]
        return helper.make_model_gen_version(graph, opset_imports=opsets)

    def _append(
        self, depth: int, n_outputs: int, operator: str, inputs: Sequence[Value], attributes: dict
    ) -> list[Value]:
        outputs = [next(self._names) for _ in range(n_outputs)]
        domain = _ML if operator == "LabelEncoder" else ""
        names = [value.name for value in inputs]
        # Older runtimes name the nodes that they fuse after these, and so need them distinct.
        node = helper.make_node(operator, names, outputs, outputs[0], domain=domain, **attributes)
        self._scopes[depth].append(node)
        return [Value(name, depth) for name in outputs]

    def _body(
        self,
        function: Callable[..., Sequence[Value]],
        takes: list[TypeProto],
        gives: list[TypeProto],
    ) -> onnx.GraphProto:
        inputs = [Value(next(self._names), len(self._scopes)) for _ in takes]
        self._scopes.append([])
        outputs = function(*inputs)
        nodes, _ = _needed(self._scopes.pop(), (value.name for value in outputs))
        return helper.make_graph(nodes, "body", _typed(inputs, takes), _typed(outputs, gives))


def _typed(values: Sequence[Value], types: list[TypeProto]) -> list[onnx.ValueInfoProto]:
    return [helper.make_value_info(v.name, kind) for v, kind in zip(values, types, strict=True)]


def _needed(
    nodes: Sequence[onnx.NodeProto], outputs: Iterable[str]
) -> tuple[list[onnx.NodeProto], set[str]]:
    """The nodes that lead to these outputs, and the names of all that they read."""
    kept, used = [], set(outputs)
    for node in reversed(nodes):
        if used.intersection(node.output):
            kept.append(node)
            used.update(_read_by(node))
    return kept[::-1], used


def _read_by(node: onnx.NodeProto) -> Iterator[str]:
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _read_by(inner)
