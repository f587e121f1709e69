"""What is known of each row's target: its value or an interval, and from when it could be seen.

A checked target is a float vector, or a structured array from `censored` or `between`. Both slice
alike, and the functions here read either.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spqr.data.inputs import as_vector, check_length, check_order, parse_numbers, refuse_rows
from spqr.data.target.durations import holds_durations, in_days
from spqr.errors import InputError


class Histories(NamedTuple):
    """Rows that were watched from `entry` until `time`, and whether an `event` ended that."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray


def censored(time: Any, event: Any, *, entry: Any = None) -> np.ndarray:
    """A right-censored target: y = time where `event` is true, and y > time where it is false.

    Args:
        time: numbers, or durations, which are counted in days.
        entry: on the same clock. The row is only in the table because y > entry.

    Returns:
        A structured array with the fields `event` and `time`, as in scikit-survival, and `entry` if
        there is one. The time is NaN where any of them is missing.

    Example:
        >>> censored([5, 8], [1, 0]).tolist()
        [(True, 5.0), (False, 8.0)]
    """
    times = as_vector(in_days(time), "time")
    if np.ndim(event) != 1:
        raise InputError(f"event should be a 1d array, but has the shape {np.shape(event)}.")
    given = pd.Series(event)
    check_length(given, "event", len(times))
    check_order(time, event=event, entry=entry)
    flags = parse_numbers(given)
    cure = "Use 1 or True where the event was seen, and 0 or False where the row is censored."
    refuse_rows(
        given, given.notna().to_numpy() & ~np.isin(flags, (0, 1)), "event", "is not 0 or 1", cure
    )
    fields = {"event": flags == 1, "time": np.where(np.isnan(flags), np.nan, times)}
    if entry is not None:
        _check_same_kind(time=time, entry=entry)
        starts = as_vector(in_days(entry), "entry", len(times), infinite=True)
        cure = "A row must be watched for some time. Mend it, or leave it out."
        refuse_rows(pd.Series(starts), starts >= times, "entry", "is not before its time", cure)
        fields |= {"time": np.where(np.isnan(starts), np.nan, fields["time"]), "entry": starts}
    return record_like(time, **fields)


def between(lower: Any, upper: Any) -> np.ndarray:
    """A target known to lie in [lower, upper]. Equal ends are an exact value.

    An upper end of ∞ censors a row on the right, and a lower end of −∞ on the left. A row whose
    ends are both NaN is missing.

    Returns:
        A structured array with the fields `lower` and `upper`.
    """
    low = as_vector(in_days(lower), "lower", infinite=True)
    high = as_vector(in_days(upper), "upper", len(low), infinite=True)
    check_order(lower, upper=upper)
    _check_same_kind(lower=lower, upper=upper)
    y = record_like(lower, lower=low, upper=high)
    cure = "Write an open end as inf or -inf."
    refuse_targets(y, np.isnan(low) != np.isnan(high), "has one end missing", cure)
    refuse_targets(y, low > high, "has its lower end above its upper end")
    refuse_targets(y, (low == high) & np.isinf(low), "has both ends at the same infinity")
    return y


def as_target(y: Any, n_rows: int | None = None) -> np.ndarray:
    """A caller's y, checked. Rows may be missing."""
    if not (fields := fields_of(y)):
        return as_vector(in_days(y), "y", n_rows)
    check_length(y, "y", n_rows)
    flags = [name for name in fields if name == "event" or y.dtype[name].kind == "b"]
    if set(fields) == {"lower", "upper"}:
        return between(y["lower"], y["upper"])
    if set(fields) == {"event", "time", "entry"}:
        return censored(y["time"], y["event"], entry=y["entry"])
    if len(fields) == 2 and len(flags) == 1:
        return censored(y[fields[1 - fields.index(flags[0])]], y[flags[0]])
    if "cause" in fields:
        raise InputError("y has competing causes, which only JointSPQR takes.")
    raise InputError(
        f"y is a structured array with the fields {', '.join(fields)}. Make a censored target with "
        "spqr.censored(time, event) or spqr.between(lower, upper)."
    )


def as_observed(y: Any, n_rows: int | None = None) -> np.ndarray:
    """A target with no missing row."""
    target = as_target(y, n_rows)
    refuse_targets(target, is_missing(target), "is missing (NaN)")
    return target


def exact_values(y: np.ndarray, purpose: str) -> np.ndarray:
    """The values of a checked target, for a `purpose` that cannot use censored or late rows."""
    lower, upper = ends(y)
    cure = "`evaluate` and `log_prob` take censored rows."
    refuse_targets(y, lower < upper, "is censored", f"{purpose} needs each row's value. {cure}")
    cure = f"{purpose} needs rows that would have been seen whatever their value."
    refuse_targets(y, entries(y) > -np.inf, "entered late", cure)
    return lower


def fields_of(y: Any) -> tuple[str, ...]:
    """Those of a structured array. Anything else has none."""
    return getattr(getattr(y, "dtype", None), "names", None) or ()


def ends(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's lower and upper end. They are equal where the value is known."""
    if not y.dtype.names:
        return y, y
    if has_events(y):
        return y["time"].copy(), np.where(y["event"], y["time"], np.inf)
    return y["lower"].copy(), y["upper"].copy()


def with_values(y: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A copy, in which the rows of this mask are exactly their `values`."""
    y = y.copy()
    for field in (y[name] for name in fields_of(y) if name != "entry") if fields_of(y) else [y]:
        field[rows] = True if field.dtype == bool else values[rows]
    return y


def entries(y: np.ndarray) -> np.ndarray:
    """The value that each row had to exceed to be seen at all; −∞ where there is none."""
    return y["entry"].copy() if "entry" in fields_of(y) else np.full(len(y), -np.inf)


def has_events(y: np.ndarray) -> bool:
    """Whether y is from `censored`, whose censored rows lie strictly above their lower end."""
    return "event" in fields_of(y)


def is_censored(y: np.ndarray) -> bool:
    """Whether any row is an interval."""
    return bool(np.less(*ends(y)).any())


def enters_late(y: np.ndarray) -> bool:
    """Whether any row has an entry."""
    return bool((entries(y) > -np.inf).any())


def is_complete(y: np.ndarray) -> bool:
    """Whether the rows are a plain sample of values: none is censored, and none entered late."""
    return not (is_censored(y) or enters_late(y))


def is_missing(y: np.ndarray) -> np.ndarray:
    return np.isnan(ends(y)[0])


def histories(y: np.ndarray) -> Histories | None:
    """None unless every row is exact or censored on the right."""
    lower, upper = ends(y)
    event = lower == upper
    is_such = event | (np.isfinite(lower) & np.isinf(upper))
    return Histories(lower, event, entries(y)) if is_such.all() else None


def typical(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """One value for each row: its midpoint, or its finite end; NaN if it has none."""
    low, high = (np.where(np.isinf(end), np.nan, end) for end in (lower, upper))
    return np.where(low < high, low / 2 + high / 2, np.fmin(low, high))


def name_of(y: Any) -> str | None:
    """The name of a series, or of the one that a censored target was made from."""
    metadata = y.dtype.metadata if isinstance(y, np.ndarray) else None
    name = (metadata or {}).get("name", getattr(y, "name", None))
    return str(name) if name else None


def refuse_targets(y: np.ndarray, bad: np.ndarray, fault: str, cure: str = "") -> None:
    if bad.any():
        refuse_rows(pd.Series(y.tolist()), bad, "y", fault, cure)


def record_like(source: Any, **fields: np.ndarray) -> np.ndarray:
    """A structured array that remembers the name of `source`, and whether it held durations."""
    layout = [(field, values.dtype) for field, values in fields.items()]
    facts = {"name": name_of(source), "in_days": holds_durations(source)}
    metadata = {key: fact for key, fact in facts.items() if fact}
    dtype = np.dtype(layout, metadata=metadata) if metadata else np.dtype(layout)
    record = np.empty(len(next(iter(fields.values()))), dtype)
    for field, values in fields.items():
        record[field] = values
    return record


def _check_same_kind(**pair: Any) -> None:
    if len({holds_durations(values) for values in pair.values()}) > 1:
        raise InputError(f"Of {' and '.join(pair)}, only one holds durations. Give both alike.")
