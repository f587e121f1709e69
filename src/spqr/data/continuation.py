"""New rows for a model that goes on learning, in the encoding and on the scale that it has."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.features.columns import CategoryColumn, NumberColumn
from spqr.data.features.encoding import FeatureEncoding
from spqr.data.features.extremes import Limits, warn_of_far_values
from spqr.data.inputs import Table, warn_of_rows
from spqr.data.names import list_names
from spqr.data.sample import Sample, checked_rows
from spqr.data.target.detection import check_possible, how_watched
from spqr.data.target.observations import ends
from spqr.data.target.scale import TargetScale
from spqr.errors import DataWarning, InputError, warn
from spqr.model.layers import Lookup
from spqr.time.axis.timeline import span_of

# Of the new rows, that may lie where the model has no probability.
_MOST_ODD_ROWS = 0.05


@dataclass(frozen=True)
class Continuation:
    """An earlier fit's encoding and target. With `adds_levels`, its categories take new ones in."""

    features: FeatureEncoding
    target: TargetScale
    adds_levels: bool

    def sample(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Sample:
        self.target.check_unit(y, "y")
        table, values, units, used = checked_rows(X, y, sample_weight, groups)
        frame = self.features.matched(X)[used]
        features = self._with_levels(frame) if self.adds_levels else self.features
        codes = features.codes(Table(frame, named=False))
        warn_of_far_values(features.columns, features.limits, codes[:, : len(features.columns)])
        _warn_of_unused(features, codes, table.frame.columns.difference(frame.columns))
        features = _reaching(features, codes)
        if features.time is not None:
            units = units.in_blocks_of(codes[:, features.time])
        target = self._watching(values[used])
        return Sample(features, target, codes, _possible(target, values, used)[used], units, used)

    def _with_levels(self, frame: pd.DataFrame) -> FeatureEncoding:
        columns = tuple(
            column.with_levels_of(values) if isinstance(column, CategoryColumn) else column
            for column, (_, values) in zip(self.features.columns, frame.items(), strict=True)
        )
        return self.features.model_copy(update={"columns": columns})

    def _watching(self, y: np.ndarray) -> TargetScale:
        """What either set of rows leaves unknown. Rows that were seen whole leave no last time."""
        old, new = self.target, how_watched(y)
        latest = float(np.nan_to_num(ends(y)[0], neginf=0).max())
        facts = {
            "censored": old.censored or new["censored"],
            "late": old.late or new["late"],
            "last_seen": None if old.last_seen is None else max(old.last_seen, latest),
        }
        return old.model_copy(update=facts)


def source_of_inputs(old: FeatureEncoding, new: FeatureEncoding) -> Iterator[int | Lookup]:
    """For each new input its old position, or for a new level the old levels to average over."""
    start = old.n_numbers + old.expansion.width
    yield from range(start)
    for before, after in zip(old.columns, new.columns, strict=True):
        if isinstance(before, CategoryColumn) and after.n_indicators > before.n_indicators:
            places = {level: start + place for place, level in enumerate(before.levels)}
            yield from (places.get(level, Lookup(start, before.shares)) for level in after.levels)  # type: ignore[union-attr]
            yield from [start + len(before.levels)] * before.has_missing
        else:
            yield from range(start, start + before.n_indicators)
        start += before.n_indicators


def _warn_of_unused(features: FeatureEncoding, codes: np.ndarray, new: pd.Index) -> None:
    were_constant = [
        column.name
        for column, values in zip(features.columns, codes.T, strict=False)
        if isinstance(column, NumberColumn)
        and not column.spread
        and pd.Series(values).nunique() > 1
    ]
    if unused := [*new, *were_constant]:
        message = (
            f"A warm start keeps the encoding, which has no input for {list_names(unused)}: new, "
            "or constant before. To learn from that, fit a new model."
        )
        warn(DataWarning(message))


def _reaching(features: FeatureEncoding, codes: np.ndarray) -> FeatureEncoding:
    """With these rows inside its limits, and as the latest that it has seen."""

    def joined(old: Limits | None, new: Limits | None) -> Limits | None:
        if not (old and new):
            return old
        last = None if old.last is None else max(old.last, new.last or old.last)
        return Limits(min(old.lower, new.lower), max(old.upper, new.upper), last)

    limits = map(joined, features.limits, features.limited_to(codes).limits)
    features = features.model_copy(update={"limits": tuple(limits)})
    if features.time is None:
        return features
    latest = max(features.timeline.end, span_of(codes[:, features.time])["last"])
    return features.with_timeline(latest=latest)


def _possible(target: TargetScale, y: np.ndarray, used: np.ndarray) -> np.ndarray:
    """y with a few odd rows moved to the nearest value that the target can take."""
    possible, given = target.nearest(y), ends(y)[0]
    moved = used & (given != ends(possible)[0])
    kind = f"A warm start keeps the target as it was: {target.describe()}."
    if moved.sum() > _MOST_ODD_ROWS * used.sum():
        raise InputError(
            f"{kind} But {moved.sum():,} of {used.sum():,} new rows do not fit that, such as "
            f"{given[moved][0]:g}. Fit a new model, with a y_range that leaves room if need be."
        )
    cure = f"{kind} The fit takes the nearest such value."
    warn_of_rows(pd.Series(given), moved, "y", "is one that the model rules out", cure)
    check_possible(target, possible, used)
    return possible
