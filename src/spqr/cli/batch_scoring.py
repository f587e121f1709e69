"""Applying a model to a table a piece at a time. A small table is one piece."""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from spqr.cli.building import Model
from spqr.cli.settings import Settings
from spqr.errors import DataWarning, RowsWarning
from spqr.fitted.scores import evaluation
from spqr.silence import silenced
from spqr.tables.dataset import Dataset

T = TypeVar("T")


def each_piece(work: Callable[[Dataset], T], data: Dataset, settings: Settings) -> Iterator[T]:
    """The results in order. Each warning comes once, at the end, with all of its rows."""
    totals: dict[str, Warning] = {}
    shown = data.stream and settings.get("verbose") and sys.stderr
    with tqdm(total=data.n_rows, unit="row", unit_scale=True, disable=not shown) as bar:
        for piece in data.pieces():
            with warnings.catch_warnings(record=True) as caught, piece.naming_file_rows():
                result = work(piece)
            # One piece may be encoded several times.
            for warning in {str(each.message): each.message for each in caught}.values():
                _add_to(totals, warning)
            bar.update(len(piece.X))
            yield result
    for warning in totals.values():
        warnings.warn(warning, stacklevel=2)


def _add_to(totals: dict[str, Warning], warning: Any) -> None:
    if not isinstance(warning, RowsWarning):
        totals[str(warning)] = warning
    elif (first := totals.setdefault(warning.args[0], warning)) is not warning:
        topic, count, *words = first.args
        totals[topic] = RowsWarning(topic, count + warning.args[1], *words)


def pooled_scores(
    model: Model, data: Dataset, settings: Settings, **options: Any
) -> dict[str, Any]:
    """What `model.evaluate` would give for all rows at once."""

    def of(rows: Dataset) -> dict[str, Any]:
        return model.evaluate(rows.X, rows.target, rows.weight, **options)

    def part(piece: Dataset) -> evaluation.Part | None:
        weight = np.ones(len(piece.X)) if piece.weight is None else piece.weight
        if not weight.any():
            return None
        scores, inside = of(piece), weight
        if scores["outside_support"] and data.stream:
            inside = weight[np.isfinite(model.log_prob(piece.X, piece.target))]
        return evaluation.Part(scores, weight.sum(), inside.sum())

    if not (parts := list(filter(None, each_piece(part, data, settings)))):
        return of(data)  # It says that no row has a weight.
    scores = evaluation.pooled(parts)
    if len(parts) > 1 and (names := scores.keys() & evaluation.UNPOOLED):
        with silenced(DataWarning):
            sampled = of(data)
        scores |= {name: sampled[name] for name in names}
    return scores
