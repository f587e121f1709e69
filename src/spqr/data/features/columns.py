"""One feature: how its values become codes, and its codes the network's inputs.

A code is the number itself, a date's seconds since 1970, or a category's index. NaN is missing.
"""

import warnings
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from spqr.data.features.labels import are_codes, count_padded
from spqr.data.features.zones import as_dates, misses_clock_change, name_of_zone
from spqr.data.inputs import parse_numbers, refuse_rows
from spqr.data.scaling import Scaling, centre_and_spread, soften
from spqr.errors import DataWarning, InputError, RowsWarning
from spqr.limits import check_limit
from spqr.options import Options

_DATE_TYPES = {"datetime64", "datetime", "date", "period"}
# Numbers of seconds: since midnight, or long.
_CLOCK_TYPES = {"time", "timedelta", "timedelta64"}
_AVERAGED = "They get the average of the training levels."
# A date's cycles, and the names of each one's indicators.
_CYCLES = {
    "weekday": ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"],
    "season": ["January", "April"],
    "time of day": ["midnight", "6:00"],
    "day of month": [*(f"day {day}" for day in range(1, 31)), "last day"],
}
_EPOCH, _A_MONDAY = np.datetime64("1970-01-01"), np.datetime64("1970-01-05")
_SECOND, _DAY = np.timedelta64(1, "s"), np.timedelta64(1, "D")
_LAST_SECOND = pd.Timestamp.max.timestamp()
DATE_RANGE = "Dates must lie between 1678 and 2261."
LONGEST_YEAR = 366 * 86_400


class NumberColumn(Options):
    """A number or a date. A missing value becomes `fill`, the training median.

    Attributes:
        cycles: those of `_CYCLES` that a date also gives, by the clock of its time `zone`, if any.
            Each is its phase, as a number, and indicators that join its end to its start.
        is_duration: whether training had durations or times of day. Earlier releases did not say.
    """

    kind: Literal["number", "date"]
    name: str
    centre: float
    spread: float
    fill: float
    has_missing: bool
    softened: bool
    cycles: tuple[Literal["weekday", "season", "time of day", "day of month"], ...] = ()
    zone: str | None = None
    is_duration: bool | None = None

    @property
    def n_indicators(self) -> int:
        return self.has_missing + sum(len(_CYCLES[cycle]) for cycle in self.cycles)

    def codes(self, values: pd.Series) -> np.ndarray:
        dates = _checked_dates(values) if self.kind == "date" else None
        codes = numbers_of(values, "number") if dates is None else _seconds_of(dates)
        if not self.has_missing and (count := np.count_nonzero(np.isnan(codes))):
            _warn_of_missing(self.name, count, "Its training median is used there.")
        if self.cycles and not np.isnan(codes).all():
            self._check_clock(dates)
        if self.is_duration is False and holds_durations(values):
            _warn(
                f"Column {self.name!r} holds durations, but held plain numbers in training. They "
                "are read as seconds. For another unit divide by it, as by pd.Timedelta(days=1)."
            )
        return codes

    def values(self, codes: np.ndarray) -> np.ndarray:
        """The inverse of `codes`."""
        return pd.to_datetime(codes, unit="s").to_numpy() if self.kind == "date" else codes

    def numbers(self, codes: np.ndarray) -> list[np.ndarray]:
        """The inputs that get cosine terms, scaled."""
        filled = np.where(np.isnan(codes), self.fill, codes)
        scaled = (filled - self.centre) / self.spread if self.spread else np.zeros_like(codes)
        phases = (np.nan_to_num(_even(phase)) for phase in self._phases(codes).values())
        return [soften(scaled) if self.softened else scaled, *phases]

    def indicators(self, codes: np.ndarray) -> np.ndarray:
        columns = [np.isnan(codes)] * self.has_missing
        for cycle, phase in self._phases(codes).items():
            if (n_days := len(_CYCLES[cycle])) > 2:
                columns.append(np.equal(np.round(n_days * phase)[:, None], np.arange(n_days)))
            else:
                columns += [np.cos(2 * np.pi * phase), np.sin(2 * np.pi * phase)]
        return np.nan_to_num(np.column_stack(columns))

    def number_names(self) -> list[str]:
        return [self.name, *(f"{self.name}: {cycle}" for cycle in self.cycles)]

    def indicator_names(self) -> list[str]:
        parts = [part for cycle in self.cycles for part in _CYCLES[cycle]]
        return [f"{self.name}={part}" for part in ["missing"] * self.has_missing + parts]

    def _check_clock(self, dates: pd.Series) -> None:
        trained, given = self.zone, dates.array.tz
        if (trained is None) != (given is None) and str(trained or given) != "UTC":
            _warn(
                f"Column {self.name!r} has the time zone {given}, but had {trained} in "
                "training. Times without one are taken as UTC, which may shift the day."
            )
        elif trained and given and misses_clock_change(trained, self.fill, dates):
            _warn(
                f"The clocks seem to have changed in column {self.name!r}, but the model's stay at "
                f"{trained}, which is all that training showed. Fit it with the zone's name, such "
                "as Europe/Berlin, by tz_convert or data.time_zone."
            )

    def _phases(self, codes: np.ndarray) -> dict[str, np.ndarray]:
        return (
            {k: v for k, v in phases_of(codes, self.zone).items() if k in self.cycles}
            if self.cycles
            else {}
        )


class CategoryColumn(Options):
    """One indicator per level, and one for missing values if training had any.

    A value that training never saw gets each indicator's training mean, `shares`. Where the levels
    are `ordered`, a level's rank among the training rows is an input too.
    """

    kind: Literal["category"] = "category"
    name: str
    levels: tuple[str, ...]
    shares: tuple[float, ...]
    ordered: bool = False

    @property
    def n_indicators(self) -> int:
        return len(self.shares)

    @property
    def has_missing(self) -> bool:
        return len(self.shares) > len(self.levels)

    def codes(self, values: pd.Series) -> np.ndarray:
        rows, labels = _labels(values)
        index = {level: code for code, level in enumerate(self.levels)}
        found = [index.get(label, index.get(_respelled(label), -1)) for label in labels]
        codes = np.array([*found, np.nan])[rows]
        if -1 in found:
            topic, count = f"Column {self.name!r} has an unseen category", (codes == -1).sum()
            example = f"{topic}, such as {labels[found.index(-1)]!r},"
            _warn(RowsWarning(topic, count, example, f". {_AVERAGED}"))
        if not self.has_missing and (count := np.count_nonzero(rows < 0)):
            _warn_of_missing(self.name, count, _AVERAGED)
        return codes

    def with_levels_of(self, values: pd.Series) -> Self:
        """With the new ones among them. They have no share, so an unseen level means what it did.

        Among ordered levels they need a place, which the values' own categories must give.
        """
        known = set(self.levels)
        new = [label for label in _labels(values)[1] if not {label, _respelled(label)} & known]
        levels = list(dict.fromkeys([*self.levels, *new]))
        if self.ordered:
            is_ordered = getattr(values.dtype, "ordered", False)
            declared = map(_label, values.dtype.categories if is_ordered else ())
            wanted = set(levels)
            levels = [label for label in dict.fromkeys(declared) if label in wanted]
            if tuple(label for label in levels if label in known) != self.levels:
                return self
        cure = f"Merge the rare levels of column {self.name!r}."
        check_limit("category levels", len(levels), cure)
        old = dict(zip(self.levels, self.shares, strict=False))
        shares = *(old.get(level, 0.0) for level in levels), *self.shares[len(self.levels) :]
        return self.model_copy(update={"levels": tuple(levels), "shares": shares})

    def values(self, codes: np.ndarray) -> np.ndarray:
        """The inverse of `codes`, with None for what is missing or unseen."""
        return np.array([*self.levels, None], dtype=object)[
            np.nan_to_num(codes, nan=-1).astype(int)
        ]

    def level(self, codes: np.ndarray) -> np.ndarray:
        """The index of each row's indicator, or −1 for a value that training never saw."""
        return np.where(np.isnan(codes), len(self.levels) if self.has_missing else -1, codes)

    def numbers(self, codes: np.ndarray) -> list[np.ndarray]:
        if not self.ordered:
            return []
        shares = np.array(self.shares[: len(self.levels)])
        ranks = _even((shares.cumsum() - shares / 2) / shares.sum())
        return [np.append(ranks, 0)[np.nan_to_num(codes, nan=-1).astype(int)]]

    def number_names(self) -> list[str]:
        return [self.name] * self.ordered

    def indicators(self, codes: np.ndarray) -> np.ndarray:
        return indicators_of(self.level(codes), self.shares)

    def indicator_names(self) -> list[str]:
        return [f"{self.name}={level}" for level in (*self.levels, "missing")][: self.n_indicators]


Column = NumberColumn | CategoryColumn


def indicators_of(level: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """(…,) → (…, levels)."""
    return np.where(level[..., None] < 0, shares, level[..., None] == np.arange(len(shares)))


def learn_column(values: pd.Series, scaling: Scaling) -> Column:
    """Decide what a training column is, and learn its scale or its levels.

    Only robust scaling, which is the adaptive model's, takes an order or a calendar into account.
    """
    kind, is_rich = kind_of(values), scaling == "robust"
    if kind == "category":
        return _learn_levels(values, is_rich)
    values = _checked_dates(values) if kind == "date" else values
    codes = numbers_of(values, kind)
    present = codes[~np.isnan(codes)]
    known = present if len(present) else np.zeros(1)
    # A constant gets no spread even where nothing is scaled: no effect of it can be learned.
    is_constant = known.min() == known.max()
    centre, spread = centre_and_spread(known, "minmax" if is_constant else scaling)
    if not np.isfinite(spread):
        raise InputError(f"Column {values.name!r} spans more than a float holds. Rescale it.")
    return NumberColumn(
        kind=kind,
        name=values.name,
        centre=centre,
        spread=spread,
        fill=np.median(known),
        has_missing=len(present) < len(codes),
        softened=is_rich,
        is_duration=holds_durations(values),
        **(_learn_calendar(values, known) if is_rich and kind == "date" else {}),
    )


def _learn_calendar(values: pd.Series, seconds: np.ndarray) -> dict[str, Any]:
    """A cycle counts if the dates differ in it. A season needs more than a year to tell."""
    zone = name_of_zone(values.dt.tz) if isinstance(values.dtype, pd.DatetimeTZDtype) else None
    *plain, _ = phases_of(seconds, zone).items()  # Only a time is tested for the day of the month.
    cycles = [cycle for cycle, phase in plain if np.ptp(phase)]
    has_years = np.ptp(seconds) > LONGEST_YEAR
    return {"cycles": [cycle for cycle in cycles if has_years or cycle != "season"], "zone": zone}


def phases_of(seconds: np.ndarray, zone: str | None) -> dict[str, np.ndarray]:
    """How far through each cycle the dates are, from 0 to 1."""
    local = seconds.round().astype("M8[s]")
    if zone:
        local = pd.DatetimeIndex(local, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
    minute, day, month, year = (local.astype(f"M8[{unit}]") for unit in "mDMY")
    phases = (
        (day - _A_MONDAY) / _DAY % 7 / 7,
        (day - year) / ((year + 1).astype(day.dtype) - year),
        (minute - day) / _DAY,
        np.where(day + 1 == month + 1, 30, (day - month) / _DAY) / 31,
    )
    return dict(zip(_CYCLES, phases, strict=True))


def _even(share: np.ndarray) -> np.ndarray:
    """A value that is spread evenly over [0, 1], standardised."""
    return (share - 0.5) * 12**0.5


def kind_of(values: pd.Series) -> Literal["number", "date", "category"]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if values.dtype.kind in "biufcm":
        return "number"
    if values.dtype.kind == "M":
        return "date"
    if (inferred := _type_of_objects(values)) in _DATE_TYPES | _CLOCK_TYPES:
        return "date" if inferred in _DATE_TYPES else "number"
    if not is_mostly_numbers(values):
        return "category"
    text = pa.array([str(value).strip() for value in values.dropna()], pa.string())
    return "category" if count_padded(text) and are_codes(text) else "number"


def is_mostly_numbers(values: pd.Series) -> bool:
    """A stray word among them is reported, and does not make categories of them all."""
    return 2 * np.count_nonzero(~np.isnan(parse_numbers(values))) >= values.count()


def _type_of_objects(values: pd.Series) -> str:
    return pd.api.types.infer_dtype(values.dropna().to_numpy(object))


def holds_durations(values: pd.Series) -> bool:
    kind = values.dtype.kind
    return kind == "m" or (kind == "O" and _type_of_objects(values) in _CLOCK_TYPES)


def is_plain(dtype: Any) -> bool:
    """Whether it is one of NumPy's real numbers, which need no parsing."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def numbers_of(values: pd.Series, kind: str) -> np.ndarray:
    name = f"Column {values.name!r}"
    if kind == "date":
        return _seconds_of(_checked_dates(values))
    numbers = values.to_numpy(dtype=float) if is_plain(values.dtype) else _parsed(values, name)
    refuse_rows(values, np.isinf(numbers), name, "is infinite", "Make it finite, or missing.")
    return numbers


def _checked_dates(values: pd.Series) -> pd.Series:
    """What `as_dates` gives, with a period as its start. What is present must convert."""
    name, present = f"Column {values.name!r}", ~np.asarray(pd.isna(values.array))
    if values.dtype.kind in "biuf" and present.any():
        raise InputError(f"{name} held dates in training, but now holds numbers.")
    if values.dtype.kind == "O" and _type_of_objects(values) == "period":
        values = values.astype(object).map(lambda period: period.start_time, na_action="ignore")
    dates = as_dates(values)
    is_no_date = ~(np.abs(_seconds_of(dates)) <= _LAST_SECOND) & present
    refuse_rows(values, is_no_date, name, "is not a date", DATE_RANGE)
    return dates


def _seconds_of(dates: pd.Series) -> np.ndarray:
    return (dates.values - _EPOCH) / _SECOND


def _parsed(values: pd.Series, name: str) -> np.ndarray:
    """Durations, times since midnight or text as numbers. What is present must convert."""
    present = ~np.asarray(pd.isna(values.array))
    if not present.any():
        return np.full(len(values), np.nan)
    if values.dtype.kind in "cM":
        raise InputError(f"{name} must hold real numbers, not {values.dtype}.")
    if values.dtype.kind == "O" and holds_durations(values):
        if _type_of_objects(values) == "time":
            values = values.map(lambda time: f"{time:%H:%M:%S.%f}", na_action="ignore")
        values = pd.to_timedelta(values.astype(object))
    numbers = parse_numbers(values.dt.total_seconds() if values.dtype.kind == "m" else values)
    cure = "Correct it, or, if these are categories, fit with the column as dtype 'category'."
    refuse_rows(values, np.isnan(numbers) & present, name, "is not a number", cure)
    return numbers


def _learn_levels(values: pd.Series, use_order: bool) -> CategoryColumn:
    rows, labels = _labels(values)
    cure = f"Leave out column {values.name!r}, or merge its rare levels."
    check_limit("category levels", len(labels), cure)
    counts = pd.Series(np.bincount(rows[rows >= 0]), labels).groupby(level=0, sort=False).sum()
    if not (ordered := bool(getattr(values.dtype, "ordered", False))):
        counts = counts.sort_index()
    missing = [count] if (count := (rows < 0).sum()) else []
    shares = np.array([*counts, *missing]) / len(values)
    return CategoryColumn(
        name=values.name,
        levels=tuple(counts.index),
        shares=shares.tolist(),
        ordered=use_order and ordered and len(counts) > 2,
    )


def _labels(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """The distinct values as text, and each row's index among them; −1 where it is missing."""
    if not isinstance(array := values.values, pd.Categorical):
        try:
            rows, distinct = pd.factorize(values)
        except TypeError as error:
            fault = f"must hold a number, a date or a label in each row ({error})"
            raise InputError(f"Column {values.name!r} {fault}.") from None
        return rows, [_label(value) for value in distinct]
    # In the categories' own order, which may have a meaning.
    categories, used = array.categories.tolist(), sorted(set(array.codes.tolist()) - {-1})
    places = np.full(len(categories) + 1, -1)
    places[used] = range(len(used))
    return places[array.codes], [_label(categories[code]) for code in used]


def _label(value: Any) -> str:
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def _respelled(label: str) -> str:
    """How Python writes the number or boolean that a file spells `label`, as in 1.0 or TRUE."""
    if label.lower() in ("true", "false"):
        return label.capitalize()
    return label.removesuffix(".0")


def _warn_of_missing(name: str, count: int | np.integer, repair: str) -> None:
    topic = f"Column {name!r} is missing"
    _warn(RowsWarning(topic, int(count), topic, f", but never was in training. {repair}"))


def _warn(message: Any) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
