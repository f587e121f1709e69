"""The whole graph: raw columns in, a block of rows at a time through the model, answers out."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import onnx
import torch
from onnx import TensorProto, helper
from torch import Tensor

from spqr.data.target.scale import TargetScale
from spqr.export import columns
from spqr.export.graph import Graph, Value
from spqr.export.quantiles import ensemble_quantiles
from spqr.export.request import Request
from spqr.export.stand_in import ROWS, StandIn
from spqr.export.tracing import Tracer
from spqr.fitted.prediction.block import UPPER, Block, Side
from spqr.fitted.prediction.mixture import Mixture
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.prediction.rows import Rows
from spqr.fitted.predictor import Predictor
from spqr.model.distribution import InvertibleDistribution
from spqr.model.ensemble import Members, mix
from spqr.model.warped import WarpedSplineMixture

# Rows × members × levels in a block, which bounds the memory that a call takes.
_BLOCK_VALUES = 2**11


def build(model: Predictor, request: Request, names: Sequence[str]) -> onnx.ModelProto:
    """The model's graph, with inputs under these names."""
    features, shapes = model._fitted.features, request.shapes
    graph = Graph([*names, *shapes])

    def answer_block(codes: Value) -> Value:
        tracer = Tracer(graph, graph.add("Shape", codes, end=1))
        with torch.inference_mode(False), torch.no_grad(), tracer:
            return _answer(tracer, model, request, StandIn(codes, (ROWS, len(names)))).value

    widths = [math.prod(shape) for shape in shapes.values()]
    most_rows = max(1, _BLOCK_VALUES // (model._fitted.n_members * len(request.tau)))
    codes = columns.read_codes(graph, features, names)
    n_rows = graph.add("Shape", codes, end=1)
    blocks = graph.map(answer_block, _in_blocks(graph, codes, n_rows, most_rows))
    table = graph.add("Slice", graph.add("Flatten", blocks, axis=2), [0], n_rows)
    parts = graph.add_with_outputs(len(widths), "Split", table, widths, axis=1)
    results = {
        name: part if shape else graph.add("Squeeze", part, [1])
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
    outputs = [
        helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["rows", *shape])
        for name, shape in shapes.items()
    ]
    return graph.finish(list(map(columns.declare, features.columns, names)), outputs, results)


def _in_blocks(graph: Graph, codes: Value, n_rows: Value, most_rows: int) -> Value:
    """(n, p) → (blocks, rows, p), filled up with zeros. There is a block even for no rows."""

    def rounded_up_quotient(dividend: Value, divisor: Any) -> Value:
        quotient = graph.add("Div", graph.add("Sub", dividend, [1]), divisor)
        return graph.add("Max", graph.add("Add", quotient, [1]), [1])

    n_blocks = rounded_up_quotient(n_rows, [most_rows])
    size = rounded_up_quotient(n_rows, n_blocks)
    spare = graph.add("Sub", graph.add("Mul", n_blocks, size), n_rows)
    padded = graph.add("Pad", codes, graph.add("Concat", [0, 0], spare, [0], axis=0))
    return graph.add("Reshape", padded, graph.add("Concat", n_blocks, size, [-1], axis=0))


def _answer(tracer: Tracer, model: Predictor, request: Request, codes: Any) -> Any:
    """All outputs side by side, (n, width). A row that the estimator would refuse gets NaN."""
    unreadable = columns.unreadable(model._fitted.features, codes)
    rows = _TracedRows(tracer, model._fitted, codes.masked_fill(unreadable, math.nan))
    predicted = Predictive(rows, model._fitted.calibration)
    answers: list[Any] = list(request.put_to(predicted).values())
    table = torch.cat([each if each.ndim == 2 else each[:, None] for each in answers], dim=1)
    return table.masked_fill(unreadable.sum(1)[:, None] > 0, math.nan)


class _TracedTarget(TargetScale):
    """An outcome map that passes a stand-in on as it is, where its parent would make an array."""

    def to_model(self, y: Any) -> Any:
        return self._apply(TargetScale.to_model, y)

    def from_model(self, z: Any) -> Any:
        return self._apply(TargetScale.from_model, z)

    def _apply(self, method: Any, values: Any) -> Any:
        return (method.__wrapped__ if isinstance(values, StandIn) else method)(self, values)


class _TracedRows(Rows):
    """One block of rows, whose answers are stand-ins."""

    def __init__(self, tracer: Tracer, fitted: FittedModel, codes: Tensor) -> None:
        self.target = _TracedTarget(**dict(fitted.target))
        members = fitted.network(columns.network_inputs(fitted.features, codes))
        self._block = _TracedMixture(tracer, self.target, fitted.adjusted(members, codes))

    def __len__(self) -> int:
        return ROWS

    def blocks(self, width: int) -> Iterator[tuple[slice, Block]]:
        yield slice(None), self._block

    def collect(self, compute: Callable[[Block, slice], Tensor], *_: Any) -> Any:
        return compute(self._block, slice(None)).movedim(-1, 0)


class _TracedMixture(Mixture):
    """With a solver for the quantiles that a graph can hold."""

    def __init__(self, tracer: Tracer, target: TargetScale, members: Members) -> None:
        super().__init__(target, members)
        self._tracer = tracer

    def point(self, side: Side, share: Tensor) -> Tensor:
        if side == UPPER or not isinstance(self.members, WarpedSplineMixture):
            return super().point(side, share)
        is_end = (share == 0) | (share == 1)
        z = ensemble_quantiles(self._tracer, self.members, share.masked_fill(is_end, 0.5))
        return z.where(~is_end, share.new_tensor(self.members._ends)[share.long()])

    def _joined(self, members: Members) -> InvertibleDistribution:
        return mix(members)
