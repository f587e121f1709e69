"""The encoding of a table of features, learned in training and saved with the model."""

import math
from itertools import accumulate
from typing import Any, Self, TypeGuard

import numpy as np
import pandas as pd

from spqr.data.features.arrays import ArrayColumn, holds_arrays, refuse_without_a_backbone
from spqr.data.features.columns import (
    CategoryColumn,
    Column,
    NumberColumn,
    indicators_of,
    is_plain,
    learn_column,
)
from spqr.data.features.constraints import Monotone, MonotoneColumn, directions_of, learn_monotone
from spqr.data.features.expansion import Expansion
from spqr.data.features.extremes import (
    Limits,
    learn_limits,
    warn_of_far_values,
    warn_of_later_dates,
)
from spqr.data.inputs import Table, as_table, with_index
from spqr.data.names import find_columns
from spqr.data.scaling import Scaling
from spqr.errors import InputError
from spqr.limits import check_limit
from spqr.model.backbone import Feed
from spqr.model.layers import Lookup
from spqr.model.priors import Family
from spqr.options import Options
from spqr.time.axis.timeline import TimeColumn

# Up to here, multiplying by a category's indicators is quicker than looking its weights up.
_MOST_DENSE_LEVELS = 16
# Over all lookups, for a model that needs their indicators.
_MOST_PLAIN_LEVELS = 250
# The correlation above which a column is the time again, as a decimal year is. The lag of a
# trending series comes close, and must stay below it.
_TWIN = 1 - 1e-6


class FeatureEncoding(Options):
    """X → codes (n, p) → the network's inputs, `width` in all.

    They are scaled numbers, any expansion of those, and then indicators.
    A category of many levels is a lookup: in a compact row, one index stands for its indicators.
    The values of any arrays, which only a backbone reads, follow the p codes of their row.

    Attributes:
        limits: for each column, past which a code lies far outside the training data.
    """

    columns: tuple[Column | MonotoneColumn | TimeColumn | ArrayColumn, ...]
    named: bool
    expansion: Expansion = Expansion()
    limits: tuple[Limits | None, ...] = ()

    @classmethod
    def learn(
        cls,
        table: Table,
        scaling: Scaling,
        monotonic_cst: Any = None,
        time: int | None = None,
        takes_arrays: bool = False,
    ) -> Self:
        """`time` is the position of a column that `with_times` has checked."""
        names = list(table.frame.columns)
        find_columns(names, names)  # refuses duplicate names
        cure = "Use fewer features, or merge rare category levels."
        check_limit("encoded columns", len(names), cure)
        constraints = directions_of(monotonic_cst, names)

        def learned(name: str, values: pd.Series) -> Any:
            if holds_arrays(values, tuples_too=takes_arrays):
                if not takes_arrays:
                    raise refuse_without_a_backbone(name, table.named)
                return ArrayColumn.learn(values)
            if name in constraints:
                return learn_monotone(values, constraints[name], len(constraints))
            return learn_column(values, scaling)

        columns = tuple(learned(*column) for column in table.frame.items())
        if time is not None:
            columns = _with_time(columns, time, table)
        encoding = cls(columns=columns, named=table.named)
        check_limit("encoded columns", encoding.width, cure)
        check_limit("encoded values", encoding.compact_width * len(table.frame), cure)
        return encoding

    def limited_to(self, codes: np.ndarray) -> Self:
        """With the `limits` that these rows call for."""
        limits = tuple(map(learn_limits, self.columns, codes.T))
        return self.model_copy(update={"limits": limits})

    @property
    def time(self) -> int | None:
        """The position of the column that puts the rows in order, if any does."""
        return next((at for at, c in enumerate(self.columns) if isinstance(c, TimeColumn)), None)

    @property
    def timeline(self) -> TimeColumn:
        """That column."""
        for column in self.columns:
            if isinstance(column, TimeColumn):
                return column
        raise InputError("The model has no time. Fit AdaptiveSPQR(time=COLUMN), or backtest it.")

    def with_timeline(self, **fields: Any) -> Self:
        """With other values in these fields of the `timeline`."""
        old = self.timeline
        columns = (old.model_copy(update=fields) if c is old else c for c in self.columns)
        return self.model_copy(update={"columns": tuple(columns)})

    def check_limits(self, codes: np.ndarray) -> None:
        """Warn of rows far outside the training data, and of later ones if there is no time."""
        warn_of_far_values(self.columns, self.limits, codes[:, : len(self.columns)])
        if self.time is None:
            warn_of_later_dates(self.columns, self.limits, codes)

    def expanded(self, codes: np.ndarray, n_waves: int, least_spread: float) -> Self:
        """With the `Expansion` that these rows call for."""
        numbers = self.inputs(codes)[:, : self.n_numbers]
        expansion = Expansion.learn(numbers, n_waves, least_spread)
        return self.model_copy(update={"expansion": expansion})

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def n_numbers(self) -> int:
        return sum(len(column.number_names()) for column in self.columns)

    @property
    def width(self) -> int:
        return self._first_indicator + sum(column.n_indicators for column in self.columns)

    @property
    def compact_width(self) -> int:
        return self._first_indicator + sum(
            1 if _is_lookup(c) else c.n_indicators for c in self.columns
        )

    @property
    def feed(self) -> Feed:
        """How `backbone_rows` reach a backbone."""
        arrays = (column for column in self.columns if isinstance(column, ArrayColumn))
        is_named = self.named or len(self.columns) > 1
        return Feed(width=self.width, arrays=tuple(each.as_fed(is_named) for each in arrays))

    @property
    def array_size(self) -> int:
        return sum(math.prod(c.shape) for c in self.columns if isinstance(c, ArrayColumn))

    @property
    def lookups(self) -> tuple[Lookup, ...]:
        starts = accumulate((c.n_indicators for c in self.columns), initial=self._first_indicator)
        pairs = zip(starts, self.columns, strict=False)
        return tuple(Lookup(start, column.shares) for start, column in pairs if _is_lookup(column))

    @property
    def input_names(self) -> list[str]:
        numbers = [name for column in self.columns for name in column.number_names()]
        indicators = [name for column in self.columns for name in column.indicator_names()]
        return numbers + self.expansion.names(numbers) + indicators

    @property
    def sources(self) -> np.ndarray:
        """The column that each input comes from, (width,); −1 for a principal component."""
        columns, added = np.arange(len(self.columns)), self.expansion
        numbers = columns.repeat([len(column.number_names()) for column in self.columns])
        indicators = columns.repeat([column.n_indicators for column in self.columns])
        waves = numbers[list(added.waved)].repeat(added.n_waves)
        return np.concatenate([numbers, waves, np.full(len(added.loadings), -1), indicators])

    @property
    def constraints(self) -> dict[str, int]:
        """The direction of each monotone column."""
        return {c.name: c.direction for c in self.columns if isinstance(c, Monotone)}

    @property
    def directions(self) -> np.ndarray:
        """In which the target must move as each input rises, (width,); 0 if it is free."""
        directions = [0] * self._first_indicator
        for c in self.columns:
            directions += c.directions() if isinstance(c, Monotone) else [0] * c.n_indicators
        return np.array(directions)

    @property
    def groups(self) -> list[tuple[Family, int]]:
        """The runs of inputs that share a scale, as `Prior` takes them."""
        groups: list[tuple[Family, int]] = [("feature", 1)] * self.n_numbers
        groups += [("wave", self.expansion.n_waves)] * len(self.expansion.waved)
        groups += [("component", 1)] * len(self.expansion.loadings)
        return groups + [("feature", c.n_indicators) for c in self.columns if c.n_indicators]

    def own_scales(self, scales: np.ndarray) -> tuple[list[str], np.ndarray]:
        """From each input's prior scale, (…, width), the names and scales of the table's own.

        A number's includes those of its waves, each of which has the variance ½.
        """
        added, first = self.expansion, self.n_numbers
        squares = np.delete(scales, slice(first, self._first_indicator), axis=-1) ** 2
        for place, number in enumerate(added.waved):
            squares[..., number] += (
                added.n_waves / 2 * scales[..., first + place * added.n_waves] ** 2
            )
        names = self.input_names
        return names[:first] + names[self._first_indicator :], np.sqrt(squares)

    def codes(self, X: Any) -> np.ndarray:
        frame = self.matched(X)
        # Finite numbers are their own codes, which spares a single row pandas' cost per column.
        if all(c.kind == "number" for c in self.columns) and all(map(is_plain, frame.dtypes)):
            numbers = np.asfortranarray(frame.to_numpy(float, copy=True))
            if np.isfinite(numbers).all():
                return numbers
        codes = np.empty((len(frame), len(self.columns)), order="F")
        for index, (_, values) in enumerate(frame.items()):
            codes[:, index] = self.columns[index].codes(values)
        own = enumerate(self.columns)
        arrays = [c.flat(frame.iloc[:, at]) for at, c in own if isinstance(c, ArrayColumn)]
        return np.hstack([np.ascontiguousarray(codes), *arrays]) if arrays else codes

    def matched(self, X: Any) -> pd.DataFrame:
        """Our columns of X: by name if both sides have names, else by position.

        The index stands in for a column that is lacking.
        """
        table = with_index(X if isinstance(X, Table) else as_table(X), self.names)
        frame, positions = table.frame, self._positions(X, table)
        return frame if positions == list(range(frame.shape[1])) else frame.take(positions, axis=1)

    def _positions(self, X: Any, table: Table) -> list[int]:
        if self.named and table.named:
            return find_columns(self.names, table.frame.columns.tolist())
        # Columns called 0, 1, 2 count as unnamed, but their order is still known.
        labels = [str(label) for label in getattr(X, "columns", ())]
        known = self.names if self.named else [str(index) for index in range(len(self.columns))]
        if sorted(labels) == sorted(known):
            return find_columns(known, labels)
        if table.frame.shape[1] != len(self.columns):
            raise InputError(
                f"X has {table.frame.shape[1]} features, but SPQR is expecting "
                f"{len(self.columns)} features as input."
            )
        return list(range(len(self.columns)))

    def inputs(self, codes: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Compact rows, (n, compact_width): the numbers, other indicators, and the lookups."""
        inputs: np.ndarray = np.empty((len(codes), self.compact_width), dtype)
        number, indicator, lookup = 0, self._first_indicator, -sum(map(_is_lookup, self.columns))
        for column, values in zip(self.columns, codes[:, : len(self.columns)].T, strict=True):
            for scaled in column.numbers(values):
                inputs[:, number] = scaled
                number += 1
            if _is_lookup(column):
                inputs[:, lookup] = column.level(values)
                lookup += 1
            elif count := column.n_indicators:
                inputs[:, indicator : indicator + count] = column.indicators(values)
                indicator += count
        if added := self.expansion.width:
            inputs[:, number : number + added] = self.expansion(inputs[:, :number])
        return inputs

    def rows(self, codes: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """The `inputs`, followed by the values of any arrays."""
        inputs, arrays = self.inputs(codes, dtype), codes[:, len(self.columns) :]
        return np.hstack([inputs, arrays], dtype=dtype) if arrays.shape[1] else inputs

    def backbone_rows(self, codes: np.ndarray) -> np.ndarray:
        return self.spread_out(self.rows(codes))

    def plain(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compact rows for a linear model, with indicators of the lookups' commonest levels only.

        A monotone column gives its value, which is its first input, and none of its ramps.

        Returns:
            The rows, and the position of each of their columns among the `width` inputs.
        """
        lookups, dense = self.lookups, self._dense_inputs()
        found = inputs[:, len(dense) :].astype(int) + [lookup.start for lookup in lookups]
        levels, counts = np.unique(found.astype(int), return_counts=True)
        levels = levels[np.argsort(-counts, kind="stable")[:_MOST_PLAIN_LEVELS]]
        is_ramp = (self.directions != 0) & (np.diff(self.sources, prepend=-1) == 0)
        positions = np.r_[dense[~is_ramp[dense]], levels]
        return self.inputs_at(inputs, positions), positions

    def inputs_at(self, inputs: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """`spread_out(inputs)[:, positions]`, where an unseen level is none of those seen."""
        dense = self._dense_inputs()
        is_dense = np.isin(positions, dense)
        chosen = np.zeros((len(inputs), len(positions)), inputs.dtype)
        chosen[:, is_dense] = inputs[:, dense.searchsorted(positions[is_dense])]
        for lookup, level in zip(self.lookups, inputs[:, len(dense) :].T, strict=True):
            own = (lookup.inputs.start <= positions) & (positions < lookup.inputs.stop)
            chosen[:, own] = level[:, None] == positions[own] - lookup.start
        return chosen

    def times(self, inputs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """`spread_out(inputs) @ slopes`, for rows that hold no unseen level."""
        dense = self._dense_inputs()
        total = inputs[:, : len(dense)] @ slopes[dense].astype(inputs.dtype)
        for lookup, level in zip(self.lookups, inputs[:, len(dense) :].T, strict=True):
            total += slopes[lookup.inputs][level.astype(int)]
        return total

    def spread_out(self, rows: np.ndarray) -> np.ndarray:
        """Compact rows with all their indicators: (…, compact_width + k) → (…, width + k)."""
        if not (lookups := self.lookups):
            return rows
        inputs, arrays = np.split(rows, [self.compact_width], axis=-1)
        wide = np.empty((*rows.shape[:-1], self.width + arrays.shape[-1]), rows.dtype)
        wide[..., self.width :] = arrays
        wide[..., self._dense_inputs()] = inputs[..., : -len(lookups)]
        for place, lookup in enumerate(lookups, start=-len(lookups)):
            wide[..., lookup.inputs] = indicators_of(inputs[..., place], lookup.shares)
        return wide

    @property
    def _first_indicator(self) -> int:
        return self.n_numbers + self.expansion.width

    def _dense_inputs(self) -> np.ndarray:
        """The positions of the inputs that belong to no lookup."""
        is_dense = np.ones(self.width, bool)
        for lookup in self.lookups:
            is_dense[lookup.inputs] = False
        return np.flatnonzero(is_dense)


def _with_time(columns: tuple[Any, ...], time: int, table: Table) -> tuple[Any, ...]:
    """A number that only repeats the time is silenced, or its cosine terms would undo the line."""
    if isinstance(clock := columns[time], Monotone):
        raise InputError(
            f"monotonic_cst cannot constrain the time, {columns[time].name!r}: intervals widen "
            "with it, so their two ends move apart. Constrain other columns, or leave out time."
        )
    times = pd.Series(clock.codes(table.frame.iloc[:, time]))

    def adapted(column: Any, values: pd.Series) -> Any:
        if column is clock:
            return TimeColumn.of(column, times.to_numpy())
        if type(column) is not NumberColumn or not column.spread or column.has_missing:
            return column
        is_twin = abs(times.corr(pd.Series(column.codes(values) / column.spread))) > _TWIN
        return column.model_copy(update={"spread": 0.0}) if is_twin else column

    return tuple(map(adapted, columns, (values for _, values in table.frame.items())))


def _is_lookup(column: Column) -> TypeGuard[CategoryColumn]:
    return type(column) is CategoryColumn and column.n_indicators > _MOST_DENSE_LEVELS
