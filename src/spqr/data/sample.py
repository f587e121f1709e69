"""The rows a model learns from, checked and encoded."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spqr.data.features.encoding import FeatureEncoding
from spqr.data.inputs import Table, as_groups, as_table, as_weights, check_order
from spqr.data.rows.ridge import Ridge
from spqr.data.rows.sketch import sketch_of
from spqr.data.rows.stream import Stream
from spqr.data.rows.units import Units
from spqr.data.scaling import Scaling, soften
from spqr.data.target.detection import check_possible, learn_target, with_possible_values
from spqr.data.target.durations import holds_durations
from spqr.data.target.observations import as_target, ends, has_events, is_missing, name_of, typical
from spqr.data.target.scale import TargetScale
from spqr.errors import DataWarning, InputError
from spqr.options import EncodingOptions
from spqr.time.axis.periods import cycles_in
from spqr.time.axis.reading import with_times
from spqr.time.axis.timeline import span_of

_SKETCHED_CODES = 32


@dataclass(frozen=True)
class Sample:
    """The rows that have a target and a positive weight. No other row affects anything.

    Attributes:
        codes: the features, as `FeatureEncoding.codes` gives them, (n, p).
        y: the target, in its own units, as `as_target` gives it, (n,).
        units: their weights, and which of them are independent.
        used: which of the caller's rows these are, a mask.
        stream: the table of which they are only some, if it is too large for memory.
        halvings: how often the weights halve from the last time back to the first.
    """

    features: FeatureEncoding
    target: TargetScale
    codes: np.ndarray
    y: np.ndarray
    units: Units
    used: np.ndarray
    stream: Stream | None = None
    halvings: float = 0.0

    @classmethod
    def prepare(
        cls,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        scaling: Scaling = "minmax",
        takes_arrays: bool = False,
        **encoding: Any,
    ) -> Self:
        """`encoding` is `y_range` and, under robust scaling, the other `EncodingOptions`."""
        options = EncodingOptions(**encoding)
        (table, values, units, used), time = checked_rows(X, y, sample_weight, groups), None
        if options.time is not None:
            table, time = with_times(table, options.time, used)
        if table.frame.columns.empty:
            raise InputError("X is empty: it has no columns, and time does not name its index.")
        table = table if used.all() else Table(table.frame[used], table.named)
        features = FeatureEncoding.learn(table, scaling, options.monotonic_cst, time, takes_arrays)
        codes = features.codes(table)
        features = features.limited_to(codes)
        name = name_of(y) or ("time" if has_events(values) else "y")
        if time is not None:
            units = units.in_blocks_of(codes[:, time])

        def ridge_of(rows: np.ndarray) -> Ridge:
            x, _ = features.plain(features.inputs(codes[rows]))
            return Ridge(x, units[rows])

        target = learn_target(values, used, units.shares, name, scaling, options, ridge_of)
        target = target.model_copy(update={"in_days": holds_durations(y)})
        values = with_possible_values(target, values, used)
        if features.constraints:
            target = target.over_the_whole_line(values[used])
        if time is not None:
            z = np.nan_to_num(typical(*target.intervals(values[used])[:, :2].T))
            cycles = cycles_in(features.timeline, codes[:, time], soften(z))
            features = features.with_timeline(**cycles)
        return cls(features, target, codes, values[used], units, used)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def weight(self) -> np.ndarray:
        return self.units.weight

    @property
    def n_rows(self) -> int:
        """How many the model learns from."""
        return self.stream.n_weighted if self.stream else len(self)

    def worth(self, correlation: float) -> float:
        """`Units.worth` of all the rows that the model learns from."""
        return self.units.worth(correlation, sampled=len(self) / self.n_rows)

    @property
    def times(self) -> np.ndarray:
        """The codes of the time, if there is one, (n,)."""
        return self.codes[:, self.features.time]

    def past(self, rows: np.ndarray) -> Self:
        """These of the rows in memory, with a timeline that ends where they do."""
        features = self.features.with_timeline(**span_of(self.times[rows]))
        used = np.ones(len(rows), bool)
        return type(self)(
            features, self.target, self.codes[rows], self.y[rows], self.units[rows], used
        )

    def forgetting(self, halvings: float) -> Self:
        """With weights that halve so often from the last time back to the first."""
        if not halvings:
            return self
        weight = self.weight * 0.5 ** (halvings * self.features.timeline.age(self.times))
        return replace(self, units=replace(self.units, weight=weight), halvings=halvings)

    def standing_for(self, stream: Stream | None) -> Self:
        """With the table that these rows were drawn from, unless they are all of it."""
        return replace(self, stream=stream) if stream and stream.n_weighted > len(self) else self

    def pieces(self) -> Iterator[tuple[Self, np.ndarray, np.ndarray]]:
        """The stream's rows, encoded as these are, with their `leaders` and `places`."""
        assert self.stream
        for piece in (piece.weighted() for piece in self.stream.pieces()):
            if not (n_rows := len(piece.rows)):
                continue
            with piece.naming_file_rows():
                y, used = self.target.nearest(as_target(piece.target)), np.ones(n_rows, bool)
                check_possible(self.target, y, used)
                codes, weight = self.features.codes(piece.X), as_weights(piece.weight, n_rows)
            rows = type(self)(self.features, self.target, codes, y, Units(weight), used)
            leaders = self.stream.leaders(piece.rows, piece.groups)
            if piece.groups is None and self.units.groups is not None:
                leaders = self._next_in_time(rows.times)  # The units are blocks of time.
            yield rows.forgetting(self.halvings), leaders, self.stream.places(piece.rows)

    def _next_in_time(self, times: np.ndarray) -> np.ndarray:
        """For each time, the first of these rows from then on, or else the last."""
        order = self.times.argsort(kind="stable")
        return order[self.times[order].searchsorted(times).clip(max=len(self) - 1)]

    @property
    def intervals(self) -> np.ndarray:
        """Each row's lower and upper end on the network's scale, and any entry, (n, 2 or 3)."""
        return self.target.intervals(self.y)

    @property
    def log_jacobian(self) -> np.ndarray:
        """What takes a row's log-likelihood to y's units, (n,); zero for an interval."""
        return self.target.log_jacobian(self.y)

    def sketch(self) -> np.ndarray:
        """By which a later warm start can tell that it was given these rows again."""
        return sketch_of(np.c_[self.codes[:, :_SKETCHED_CODES], ends(self.y)[0]])

    def identity(self) -> dict[str, str]:
        """A hash of each part that tells this data from any other. What is absent is left out."""
        only_for_warnings: Any = {"limits": True, "columns": {"__all__": {"is_duration", "gaps"}}}
        parts = {
            "features": self.features.model_dump(exclude_defaults=True, exclude=only_for_warnings),
            "target": self.target.model_dump(
                exclude_defaults=True, exclude={"margins", "last_seen"}
            ),
            "codes": self.codes.T,
            "y": self.y,
            "weight": self.weight,
            "groups": self.units.groups,
            "stream": self.stream and self.stream.digest,
        }
        return {name: _digest(part) for name, part in parts.items() if part is not None}


def checked_rows(
    X: Any, y: Any, sample_weight: Any, groups: Any
) -> tuple[Table, np.ndarray, Units, np.ndarray]:
    """All rows' features and targets, the units of those that are used, and their mask."""
    table = as_table(X)
    values = as_target(y, len(table.frame))
    weight = as_weights(sample_weight, len(values))
    labels = as_groups(groups, len(values))
    check_order(X, y=y, sample_weight=sample_weight, groups=groups)
    used = _usable(values, weight)
    return table, values, Units.of(weight, labels)[used], used


def _digest(part: Any) -> str:
    if isinstance(part, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(part).view(np.uint8).data).hexdigest()
    return hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()


def _usable(y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    missing = is_missing(y) & (weight > 0)
    used = ~missing & (weight > 0)
    if used.sum() < 2:
        raise InputError(
            f"Fitting needs at least 2 rows with a target that is not NaN, but got {used.sum()} "
            "sample(s)."
        )
    if missing.any():
        message = f"Dropped {missing.sum()} of {len(y)} rows, whose target is missing."
        warnings.warn(message, DataWarning, stacklevel=5)
    return used
