"""Choosing, in one pass and in bounded memory, the rows that stand for a table."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spqr.data.target.observations import as_target, ends
from spqr.data.target.steps import common_step, on_step
from spqr.limits import check_limit
from spqr.tables.cells.lottery import tickets_of
from spqr.tables.dataset import Dataset


class RareRows:
    """The rows that a random sample may miss, though the encoding must allow for them.

    They have a column's extremes, each of its levels, a missing value, each kind of censoring, or a
    target off the step of all before it. Where any of several rows will do, it is the one with the
    lowest ticket, so that nothing is added to a sample that has one already.
    """

    def __init__(self) -> None:
        self._best: dict[Hashable, tuple[float, int]] = {}
        self._levels: dict[str, pd.DataFrame] = {}
        self._off_step: list[tuple[int, float]] = []
        self._step: float | None = np.inf

    @property
    def rows(self) -> np.ndarray:
        levels = [row for best in self._levels.values() for row in best["row"]]
        off_step = [row for row, _ in self._off_step]
        return np.array([*levels, *(row for _, row in self._best.values()), *off_step], int)

    def add(self, data: Dataset) -> None:
        rows, tickets = data.rows, tickets_of(data.rows)
        for name, column in data.X.items():
            missing = column.isna().to_numpy()
            self._add_least(("missing", name), tickets, missing, rows)
            if isinstance(column.dtype, pd.CategoricalDtype):
                self._add_levels(str(name), column, rows, tickets)
            else:
                values = np.where(missing, np.nan, column.values.astype(float))
                self._add_extremes(("X", name), values, rows)
        if data.weight is not None:
            self._add_extremes("weight", data.weight, rows)
        if data.entry is not None:
            self._add_least("entry", data.entry, np.ones(len(rows), bool), rows)
            self._add_least("late", tickets, np.isfinite(data.entry), rows)
        lower, upper = ends(as_target(data.target))
        kinds = {"exact": lower == upper, "censored": lower < upper}
        kinds |= {"open below": np.isinf(lower), "open above": np.isinf(upper)}
        kinds |= {"closed below": np.isfinite(lower), "closed above": np.isfinite(upper)}
        for kind, is_such in kinds.items():
            self._add_least(kind, tickets, is_such, rows)
        for side, end in (("lower", lower), ("upper", upper)):
            finite = np.isfinite(end)
            self._add_extremes(side, end, rows)
            self._add_least((side, "positive"), end, finite & (end > 0), rows)
            self._add_least((side, "fraction"), tickets, finite & (np.floor(end) < end), rows)
            self._add_steps(end[finite], rows[finite])

    def _add_least(
        self, what: Hashable, scores: np.ndarray, among: np.ndarray, rows: np.ndarray
    ) -> None:
        if among.any():
            at = np.where(among, scores, np.inf).argmin()
            found = float(scores[at]), int(rows[at])
            self._best[what] = min(self._best.get(what, found), found)

    def _add_extremes(self, what: Hashable, values: np.ndarray, rows: np.ndarray) -> None:
        for sign in (1, -1):
            self._add_least((what, sign), sign * values, np.isfinite(values), rows)

    def _add_levels(
        self, name: str, column: pd.Series, rows: np.ndarray, tickets: np.ndarray
    ) -> None:
        found = pd.DataFrame({"level": column.array, "ticket": tickets, "row": rows}).dropna()
        found = found.sort_values("ticket").drop_duplicates("level").astype({"level": object})
        if name in self._levels:
            found = pd.concat([self._levels[name], found])
        self._levels[name] = found.sort_values("ticket").drop_duplicates("level")
        cure = f"Leave out column {name!r}, or merge its rare levels."
        check_limit("category levels", len(self._levels[name]), cure)

    def _add_steps(self, values: np.ndarray, rows: np.ndarray) -> None:
        """Each of these rows at least halves the common step, or ends it, so there are few."""
        while self._step:
            is_off = ~on_step(values, self._step) if self._off_step else values != 0
            if not is_off.any():
                return
            self._off_step.append((int(rows[is_off.argmax()]), values[is_off.argmax()]))
            self._step = common_step(np.array([value for _, value in self._off_step]))
