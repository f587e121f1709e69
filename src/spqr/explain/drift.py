"""Whether a model is still right: its predictions against new outcomes, in all and by segment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from spqr.adaptive.out_of_fold import normal_scores
from spqr.data.inputs import as_groups, as_table, check_order, with_index
from spqr.data.names import find_columns
from spqr.data.rows.units import Units
from spqr.data.target.observations import as_target, ends, histories, is_complete, is_missing
from spqr.explain.model_and_rows import ModelSubject, known_rows
from spqr.fitted.prediction.arguments import as_segments, central_levels, names_columns
from spqr.fitted.prediction.predictive import Predictive

# The chance of any alarm from a model that is right, which all tests of all segments share.
_FALSE_ALARMS = 0.05
# The least gaps that matter: of the level in standard deviations, of a total as its share, and of
# the spread and of a tail's rows as factors.
_LEAST_SHIFT, _LEAST_SHARE, _LEAST_SPREAD, _LEAST_TAIL = 0.2, 0.1, 1.2, 2.0
_TAIL = 0.05
# Spread over the range of PITs that a row allows. One alone could raise an alarm by its own noise.
_POINTS = 16
_TOTALS, _MEANS = ("actual", "expected"), ("coverage", "expected_coverage", "crps")

# Each row's number, and the labels.
Segments = tuple[np.ndarray, pd.Index]


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `check` found.

    Attributes:
        alarms: a message for each gap that is beyond chance and matters. Empty if all is well.
        level: of the intervals.
    """

    alarms: list[str]
    level: float
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row "all", and then one for each segment under its label."""
        return self._table.copy()

    def __repr__(self) -> str:
        table = self._table.dropna(axis=1, how="all").to_string(float_format="{:.4g}".format)
        return "\n".join([table, *(f"! {alarm}" for alarm in self.alarms)])


def check(
    model: Any, X: Any, y: Any, *, by: Any = None, coverage: float = 0.9, groups: Any = None
) -> Check:
    """Compare new outcomes with what the model predicts for them.

    An alarm needs a gap that is large enough to matter, and beyond chance over all segments
    together. That chance includes the model's own error, as a total's interval does.

    Args:
        y: it may be censored. A total then counts events, and the CRPS is left out.
        by: a column of X, a list of columns, or a label for each row.
        coverage: of the intervals, both of the rows and of the totals.
        groups: a label for each row, where rows are not independent.
    """
    central_levels(coverage, "coverage")
    rows = ModelSubject.of(model, X)
    check_order(X, y=y, by=by, groups=groups)
    rows.fitted.target.check_unit(y, "y")
    observed = as_target(y, len(rows.codes))
    known = known_rows(is_missing(observed))
    units = Units.of(np.ones(len(known)), as_groups(groups, len(known)))[known]
    return check_of(rows.only(known), observed[known], segments_of(X, by, known), coverage, units)


def segments_of(X: Any, by: Any, rows: np.ndarray) -> Segments | None:
    """Of these rows of X. `by` is as for `check`."""
    if by is None:
        return None
    table, names = as_table(X), [by] if isinstance(by, str) else by
    frame = with_index(table, names if isinstance(names, list | tuple) else ()).frame
    if names_columns(by, frame):
        by = frame.iloc[:, find_columns(names, list(frame))]
    numbers, labels = as_segments(by, len(table.frame))
    return numbers[rows], labels


def check_of(
    rows: ModelSubject,
    y: np.ndarray,
    segments: Segments | None = None,
    coverage: float = 0.9,
    units: Units | None = None,
) -> Check:
    """`check`, for rows that are encoded and have a target."""
    units = units or Units(np.ones(len(y)))
    if (time := rows.fitted.features.time) is not None:
        units = units.in_blocks_of(rows.codes[:, time])
    members: list[tuple[Any, np.ndarray]] = []
    if segments:
        by_number = pd.Series(segments[0]).groupby(segments[0]).indices
        members = [(segments[1][number], own) for number, own in by_number.items()]
    whole = "all" + "'" * any(isinstance(label, str) and label == "all" for label, _ in members)
    members.insert(0, (whole, np.arange(len(y))))

    outcomes = _Outcomes(rows.predicted, y, units, coverage)
    parts = [_Segment(outcomes, own) for _, own in members]
    findings = [list(part.findings()) for part in parts]
    chance = _FALSE_ALARMS / max(sum(map(len, findings)), 1)
    moved = [_alarming(own, chance) for own in findings]
    labels = [label for label, _ in members]
    alarms = [
        f"In {'all rows' if label is whole else f'the segment {label}'}, {words}."
        for label, own in zip(labels, moved, strict=True)
        for words in own.values()
    ]
    index = pd.Index(labels, object, name="segment", tupleize_cols=False)
    table = pd.DataFrame([part.figures() for part in parts], index)
    table["alarm"], table["moved"] = list(map(bool, moved)), list(map(", ".join, moved))
    return Check(alarms, coverage, table)


class _Finding(NamedTuple):
    """One test. `chance` is that of so large a gap, on either side, if the model is right.

    It `follows` if what was tested before it would alone have moved it as far.
    """

    what: str
    chance: float
    matters: bool
    words: str
    follows: bool = False


def _alarming(findings: list[_Finding], chance: float) -> dict[str, str]:
    """The words for each thing that moved."""
    found: dict[str, str] = {}
    for each in findings:
        if each.chance < chance and each.matters and not (found and each.follows):
            found.setdefault(each.what, each.words)
    return found


@dataclass(frozen=True)
class _Outcomes:
    """Each row's terms."""

    predicted: Predictive
    y: np.ndarray
    units: Units
    coverage: float

    @cached_property
    def pit(self) -> np.ndarray:
        """Over each row's range, which is wide at a mass or if y is censored, (n, points)."""
        least, most = self.predicted._pit_range(self.y)[..., None]
        if (least == most).all():
            return most
        places = np.arange(_POINTS) + np.random.default_rng(0).random(most.shape)
        return least + (most - least) * places / _POINTS

    @cached_property
    def scores(self) -> np.ndarray:
        """Standard normal, if the model is right, (n, points)."""
        return normal_scores(self.pit)

    @cached_property
    def correlation(self) -> float:
        """Within a unit. A segment may hold too few units to show it."""
        return self.units.correlation(self.scores.mean(1))

    @cached_property
    def masses(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        """For each mass, whether each row is at it, and its chance of that."""
        target = self.predicted._rows.target
        if self.values is None:
            return {}
        return {
            mass: (self.values == mass, self._chance_of(np.full((2, len(self.y)), mass)))
            for mass in target.masses
        }

    @cached_property
    def moments(self) -> np.ndarray:
        return self.predicted._rows.means_and_spreads()

    @cached_property
    def values(self) -> np.ndarray | None:
        """None if they are not a plain sample of y."""
        return self.predicted._rows.target.snap(ends(self.y)[0]) if is_complete(self.y) else None

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        """What a total adds up, and what is averaged. Events expect their cumulative hazard."""
        predicted = self.predicted
        if (y := self.values) is not None:
            lower, upper = interval = predicted.interval(self.coverage).T
            totals = {"actual": y, "expected": self.moments[:, 0], "crps": predicted._crps(y)}
            inside = (lower <= y) & (y <= upper)
            return totals | {"coverage": inside, "expected_coverage": self._chance_of(interval)}
        inside = (np.abs(self.pit - 0.5) < self.coverage / 2).mean(1)
        terms = {"coverage": inside, "expected_coverage": np.full(len(inside), self.coverage)}
        if (seen := histories(self.y)) is None:
            return terms
        # On a step, the points within the event's own stand for the part of it that was lived.
        lived = np.where(seen.event[:, None], self.pit, predicted._pit_range(self.y)[0, :, None])
        hazards = -np.log1p(-lived.clip(max=1 - 1e-4)).mean(1)
        return terms | {"actual": seen.event, "expected": hazards}

    def _chance_of(self, interval: np.ndarray) -> np.ndarray:
        """Of a y between each row's ends, (2, n), or at either."""
        target = self.predicted._rows.target
        ends_of_z = np.c_[target.below(interval[0]), target.through(interval[1])]
        return np.diff(self.predicted._cdf_of_z(ends_of_z))[:, 0]


@dataclass(frozen=True)
class _Segment:
    outcomes: _Outcomes
    rows: np.ndarray

    def figures(self) -> dict[str, float]:
        terms, scores = self._terms, self._scores
        totals = {name: terms[name].sum() if name in terms else math.nan for name in _TOTALS}
        means = {name: terms[name].mean() if name in terms else math.nan for name in _MEANS}
        interval = dict(zip(("lower", "upper"), self._interval, strict=True))
        spread = scores.std(ddof=1) if len(scores) > 1 else math.nan
        shape = {"shift": scores.mean(), "spread": spread}
        return {"rows": len(self.rows), **totals, **interval, **means, **shape}

    def findings(self) -> Iterator[_Finding]:
        scores, n = self._scores, self._worth
        if "actual" in self._terms:
            yield self._on_the_total()
        yield from map(self._on_a_mass, self.outcomes.masses)
        shift = scores.mean()
        words = f"the level {_verb(shift)}: outcomes lie {abs(shift):.2g} standard deviations "
        words += "above" if shift > 0 else "below"
        chance = 2 * stats.norm.sf(abs(shift) * math.sqrt(n))
        yield _Finding("level", chance, abs(shift) >= _LEAST_SHIFT, f"{words} the predictions")
        if n > 2:
            spread = scores.std(ddof=1)
            below = stats.chi2.cdf(spread**2 * (n - 1), n - 1)
            words = f"the spread {_verb(spread - 1)}: it is {spread:.2g} times the predicted one"
            matters = not 1 / _LEAST_SPREAD < spread < _LEAST_SPREAD
            follows = spread < 1 < abs(shift)  # Scores pile up at the end of their range.
            yield _Finding("spread", 2 * min(below, 1 - below), matters, words, follows)
        yield _on_a_tail("lower", -scores, n)
        yield _on_a_tail("upper", scores, n)

    def _on_the_total(self) -> _Finding:
        actual, expected = (self._terms[name] for name in _TOTALS)
        gap, is_of_events = actual.sum() - expected.sum(), self.outcomes.values is None
        spreads = np.sqrt(expected) if is_of_events else self.outcomes.moments[self.rows, 2]
        predicted = np.linalg.norm(spreads) * math.sqrt(len(self.rows) / self._worth)
        # The rows' own scatter keeps one giant among them from raising an alarm.
        seen = len(self.rows) * self._units.standard_error(actual - expected)
        chance = 2 * stats.norm.sf(abs(gap) / np.fmax(predicted, seen).clip(1e-300))
        is_an_amount = is_of_events or self.outcomes.predicted._rows.target.support[0] >= 0
        least = min(
            _LEAST_SHIFT * spreads.sum(),
            _LEAST_SHARE * expected.sum() if is_an_amount else math.inf,
        )
        words = f"the level {_verb(gap)}: the total"
        if is_of_events:
            words = f"the level {_verb(-gap)}, as events came {'sooner' if gap > 0 else 'later'}: "
            words += "their number"
        words += f" is {_rounded(actual.sum())}, where {_rounded(expected.sum())} was expected"
        return _Finding("level", chance, abs(gap) >= least, words)

    def _on_a_mass(self, mass: float) -> _Finding:
        """The number of claims shows a change that is lost in the noise of their total cost."""
        actual, expected = (each[self.rows].mean() for each in self.outcomes.masses[mass])
        gap = actual - expected
        matters = abs(gap) >= _LEAST_SHARE * min(expected, 1 - expected)
        words = (
            f"the share of outcomes at {_rounded(mass)} {_verb(gap)}: it is {actual:.1%}, where "
            f"{expected:.1%} was expected"
        )
        return _Finding("mass", _chance_of_share(actual, expected, self._worth), matters, words)

    @cached_property
    def _terms(self) -> dict[str, np.ndarray]:
        return {name: values[self.rows] for name, values in self.outcomes.terms.items()}

    @cached_property
    def _scores(self) -> np.ndarray:
        return self.outcomes.scores[self.rows]

    @cached_property
    def _units(self) -> Units:
        return self.outcomes.units[self.rows]

    @cached_property
    def _worth(self) -> float:
        """In independent rows of a perfect model. These share their units' errors, and its own."""
        spreads = self.outcomes.moments[self.rows, 2]
        spreads = spreads / spreads.max() if spreads.any() else np.ones(len(spreads))
        shared = max(self.outcomes.predicted._rows.take(self.rows).shared_variance(spreads), 0)
        of_the_model = shared / (spreads @ spreads) / len(spreads)
        of_the_rows = 1 / self._units.worth(self.outcomes.correlation)
        return float(1 / (of_the_rows + of_the_model))

    @property
    def _interval(self) -> np.ndarray:
        """Of the total."""
        coverage = self.outcomes.coverage
        if self.outcomes.values is not None:
            return self.outcomes.predicted[self.rows].sum().interval(coverage)[0]
        if "expected" not in self._terms:
            return np.full(2, math.nan)
        expected = self._terms["expected"].sum()
        deviation = math.sqrt(expected * len(self.rows) / self._worth)
        return (expected + deviation * np.array(stats.norm.interval(coverage))).clip(0)


def _on_a_tail(side: str, scores: np.ndarray, n: float) -> _Finding:
    """Where the scores are high."""
    start = stats.norm.isf(_TAIL)
    share = float(np.mean(scores > start))
    middle = np.median(scores), max(stats.iqr(scores, scale="normal"), 1e-9)
    follows = abs(share - stats.norm.sf(start, *middle)) < abs(share - _TAIL) / 2
    words = (
        f"the {side} tail grew {'heavier' if share > _TAIL else 'lighter'}: {share:.1%} of the "
        f"outcomes lie in it, where {_TAIL:.0%} should"
    )
    matters = not _TAIL / _LEAST_TAIL < share < _TAIL * _LEAST_TAIL
    return _Finding(f"{side} tail", _chance_of_share(share, _TAIL, n), matters, words, follows)


def _chance_of_share(share: float, expected: float, n: float) -> float:
    """Of one so far out, on either side, by the binomial distribution. n need not be whole."""
    count = share * n
    at_least = stats.beta.cdf(expected, count, n - count + 1) if count else 1.0
    at_most = stats.beta.sf(expected, count + 1, n - count) if count < n else 1.0
    return 2 * min(at_least, at_most)


def _rounded(amount: float) -> str:
    """To six digits, with no exponent for millions."""
    return f"{float(f'{amount:.6g}'):,.15g}"


def _verb(change: float) -> str:
    return "rose" if change > 0 else "fell"
