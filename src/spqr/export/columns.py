"""The graph's inputs: from raw columns to codes, and from those to the network's inputs.

The codes are those of `FeatureEncoding`, but that a category's is its place in `every_code`.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from onnx import TensorProto, ValueInfoProto, helper
from torch import Tensor

from spqr.data.features.columns import CategoryColumn, Column, NumberColumn
from spqr.data.features.encoding import FeatureEncoding, _is_lookup
from spqr.data.scaling import soften
from spqr.export.cycles import MOST_SECONDS, traced
from spqr.export.graph import Graph, Value
from spqr.export.text import every_code, missing_texts, read_levels


def input_names(features: FeatureEncoding, outputs: Collection[str]) -> list[str]:
    """Each column's own, with underscores after one that is empty or is also an output's."""
    names = features.names
    for place, name in enumerate(names):
        if not name or name in outputs:
            while not name or name in outputs or name in names:
                name += "_"
            names[place] = name
    return names


def declare(column: Column, name: str) -> ValueInfoProto:
    kind = TensorProto.STRING if column.kind == "category" else TensorProto.DOUBLE
    return helper.make_tensor_value_info(name, kind, ["rows"])


def describe(features: FeatureEncoding, names: Sequence[str]) -> list[dict[str, Any]]:
    """What a caller must know of each input, as plain JSON."""
    inputs: list[dict[str, Any]] = []
    limits = features.limits or [None] * len(names)
    for column, name, own_limits in zip(features.columns, names, limits, strict=True):
        inputs.append({"name": name, "column": column.name, "kind": column.kind})
        if isinstance(column, CategoryColumn):
            inputs[-1] |= {"levels": column.levels, "missing": missing_texts(column)}
        if column.kind == "date":
            inputs[-1]["unit"] = "seconds since 1970-01-01T00:00:00Z"
        if own_limits:
            inputs[-1]["limits"] = own_limits.lower, own_limits.upper
    return inputs


def read_codes(graph: Graph, features: FeatureEncoding, names: Sequence[str]) -> Value:
    """From the graph's inputs, (n, p)."""
    pairs = zip(names, features.columns, strict=True)
    levels = read_levels(graph, {name: c for name, c in pairs if isinstance(c, CategoryColumn)})
    columns = [graph.add("Unsqueeze", levels.get(name, Value(name)), [1]) for name in names]
    return graph.add("Concat", *columns, axis=1)


def unreadable(features: FeatureEncoding, codes: Tensor) -> Tensor:
    """Which codes the estimator would refuse: infinite ones, dates past the calendar, no time."""
    most = [MOST_SECONDS if c.kind == "date" else np.finfo(float).max for c in features.columns]
    is_time = _doubles([place == features.time for place in range(len(most))]) > 0
    return (codes.abs() > _doubles(most)) | (codes.isnan() & is_time)


def network_inputs(features: FeatureEncoding, codes: Tensor) -> Tensor:
    """`FeatureEncoding.inputs`: (n, p) → (n, compact_width)."""
    numbers, indicators, lookups = [], [], []
    scaled = _scale_at_once(features.columns, codes)
    for place, column in enumerate(features.columns):
        own: Any = codes[:, place]
        if place in scaled:
            numbers.append(scaled[place])
            indicators += [own.isnan()[:, None]] * column.has_missing
        elif isinstance(column, NumberColumn):
            column = traced(column)
            numbers += [number[:, None] for number in column.numbers(own)]
            indicators += [column.indicators(own)] if column.n_indicators else []
        else:
            every = every_code(column)
            numbers += [_tabulated(rank, own) for rank in column.numbers(every)]
            if _is_lookup(column):
                lookups.append(_tabulated(column.level(every), own))
            else:
                indicators.append(_tabulated(column.indicators(every), own))
    if features.expansion.width:
        numbers.append(features.expansion(np.hstack(numbers)))
    return torch.cat([*numbers, *indicators, *lookups], dim=1)


def _scale_at_once(columns: Sequence[Column], codes: Tensor) -> dict[int, Any]:
    """By its place, each plain number's input, (n, 1). A node for each would slow a wide table."""
    plain = {
        place: column
        for place, column in enumerate(columns)
        if type(column) is NumberColumn and column.spread and not column.cycles
    }
    if not plain:
        return {}
    fill, centre, spread = _doubles([[c.fill, c.centre, c.spread] for c in plain.values()]).T
    numbers = codes.index_select(1, torch.tensor(list(plain)))
    scaled: Any = (torch.where(numbers.isnan(), fill, numbers) - centre) / spread
    scaled = soften(scaled) if any(column.softened for column in plain.values()) else scaled
    return dict(zip(plain, scaled.split(1, dim=1), strict=True))


def _tabulated(table: np.ndarray, codes: Tensor) -> Any:
    """Each row's entry of a table over `every_code`, (n, width)."""
    return _doubles(table.reshape(len(table), -1)).index_select(0, codes.long())


def _doubles(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=float))
