"""Learning the outcome map: what the arguments say of the target, and what its values show."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from spqr.data.inputs import warn_of_rows
from spqr.data.rows.ridge import Ridge
from spqr.data.scaling import Scaling, centre_and_spread
from spqr.data.target.observations import (
    ends,
    enters_late,
    entries,
    has_events,
    is_censored,
    refuse_targets,
    typical,
)
from spqr.data.target.odd_rows import below_zero, ends_a_tail, far_out, off_a_step, usual_ends
from spqr.data.target.scale import Curve, TargetScale
from spqr.data.target.steps import common_step, multiples, next_multiple, on_step
from spqr.errors import InputError
from spqr.options import EncodingOptions

_MOST_ODD_WEIGHT = 0.03
# From fewer values than this, nothing is inferred.
_LEAST_ROWS = 10
# Single precision cannot resolve finer steps, and no prediction would show them.
_MOST_STEPS_IN_A_SPREAD = 10_000
# With more in a spread, taking y as continuous moves a probability by about 0.005 at most. Decimal
# places are mostly a matter of display, and count only where they would move it by 0.02.
_MOST_COARSE_STEPS, _MOST_DECIMAL_STEPS = 40, 10
# The ridge regression that chooses the transform sees at most this many rows.
_RIDGE_ROWS = 1000

# A regression on the features of some of the rows.
RidgeOf = Callable[[np.ndarray], Ridge]


def learn_target(
    y: np.ndarray,
    used: np.ndarray,
    shares: np.ndarray,
    name: str,
    scaling: Scaling,
    options: EncodingOptions,
    ridge_of: RidgeOf,
) -> TargetScale:
    """From the rows of y that the mask `used` keeps, with their `shares` of the weight.

    Errors count all of the caller's rows.
    """
    _check_rows(y, used, options)
    kept = y[used]
    lower, upper = _parse_range(options.y_range)
    if scaling == "none":
        if (lower or 0, upper) not in ((0, None), (0, 1)):
            raise InputError("With normalize=False the support is [0, 1]. Drop y_range.")
        lower, upper = 0.0, 1.0
    _check_support(kept, name, lower, upper, scaling)
    if scaling == "robust":
        fields = _usual_outcome(kept, shares, lower, upper, options, ridge_of)
    else:
        fields = _unit_interval(kept, lower, upper, scaling, options.y_range is not None)
    if not fields["spread"]:
        raise InputError(
            f"The target {name!r} is constant ({_finite(kept)[0]:g}): nothing to learn."
        )
    if not np.isfinite(fields["spread"]):
        raise InputError(f"The target {name!r} spans more than a float holds. Rescale it.")
    target = TargetScale(name=name, **how_watched(kept), **fields)
    if has_events(y) and options.y_range is None:
        # A row that is moved gets a warning of its own.
        is_negative = used & (ends(target.nearest(y))[0] < 0) & (y["time"] < 0)
        cure = "Mend it, or set y_range if times can be negative."
        warn_of_rows(pd.Series(y["time"]), is_negative, "time", "is negative", cure)
    low, high = ends(kept)
    margins = target.find_margins(low[low == high], least_rows=max(5, len(kept) / 50))
    return target if margins == target.support else target.model_copy(update={"margins": margins})


def check_possible(target: TargetScale, y: np.ndarray, used: np.ndarray) -> None:
    """Refuse a row that lies within the target's range, and yet has no likelihood."""
    if target.step:
        _check_step(y, used, target.step)
    if target.censored:
        impossible = used & np.isposinf(target.intervals(y)[:, 0])
        refuse_targets(y, impossible, f"holds no value of a target that is {target.describe()}")


def with_possible_values(target: TargetScale, y: np.ndarray, used: np.ndarray) -> np.ndarray:
    """y with its odd rows moved to the nearest value that the target can take, and a warning."""
    possible = target.nearest(y)
    given, name = ends(y)[0], "time" if has_events(y) else "y"
    moved, is_below = used & (given != ends(possible)[0]), given < min(target.support[0], 0)
    repair = f"The other rows are {target.describe()}, so the fit takes the nearest such value."
    for rows, fault, setting in (
        (moved & is_below, "is negative", "y_range=(None, None)"),
        (moved & ~is_below, "is off the step", "y_step=None"),
    ):
        cure = f"{repair} If this one can occur, set {setting}."
        warn_of_rows(pd.Series(given), rows, name, fault, cure)
    check_possible(target, possible, used)
    return possible


def how_watched(y: np.ndarray) -> dict[str, Any]:
    """The fields of a `TargetScale` that say what the rows leave unknown."""
    is_open = np.isinf(ends(y)[1]).any()
    last_seen = float(_finite(y).max()) if is_open else None
    return {"censored": is_censored(y), "late": enters_late(y), "last_seen": last_seen}


def _first_entry(y: np.ndarray, step: float | None = None) -> float | None:
    """Where the support starts if all rows entered late: nothing shows how many ended before."""
    first = entries(y).min()
    return None if first < 0 else float(next_multiple(first, step) if step else first)


def _unit_interval(
    y: np.ndarray, lower: float | None, upper: float | None, scaling: Scaling, chosen: bool
) -> dict[str, Any]:
    """The paper's scale. Past the data, a side with censored rows gets room for them."""
    values = _finite(y)
    _, spread = centre_and_spread(values, scaling)
    below, above = (spread / 3 if np.isinf(end).any() else 0.0 for end in ends(y))
    lower = _first_entry(y) if lower is None else lower
    lower = float(values.min()) - below if lower is None else lower
    upper = float(values.max()) + above if upper is None else upper
    spread = upper - lower if spread or chosen else 0.0
    return {"centre": lower, "spread": spread, "lower": lower, "upper": upper}


def _usual_outcome(
    y: np.ndarray,
    shares: np.ndarray,
    lower: float | None,
    upper: float | None,
    options: EncodingOptions,
    ridge_of: RidgeOf,
) -> dict[str, Any]:
    """`_any_outcome`, without any few rows that alone would undo a step or a bound at zero."""

    def without(odd: np.ndarray) -> dict[str, Any]:
        kept = np.flatnonzero(~odd)
        return _any_outcome(y[kept], lower, upper, options, lambda rows: ridge_of(kept[rows]))

    def if_light(rows: np.ndarray) -> np.ndarray:
        return rows & (shares[rows].sum() <= _MOST_ODD_WEIGHT)

    odd, (low, high) = np.zeros(len(y), bool), ends(y)
    if not _is_inferring(options):
        return without(odd)
    is_declared = np.isin(low, () if options.y_masses == "auto" else options.y_masses or ())
    known = np.nan_to_num(np.where(np.isinf(low), high, low), posinf=0)
    if options.y_step == "auto" and (strays := if_light(off_a_step(known) & ~is_declared)).any():
        step = without(strays).get("step")
        odd = strays & ~on_step(known, step) if step else odd
    if options.y_range is None and (negative := if_light(below_zero(low) & ~is_declared)).any():
        fields = without(odd | negative)
        if fields.get("lower") is not None and _needs_zero(fields, low[negative], low[low >= 0]):
            return fields
    return without(odd)


def _is_inferring(options: EncodingOptions) -> bool:
    return "auto" in (options.y_step, options.y_masses, options.y_transform)


def _needs_zero(fields: dict[str, Any], negative: np.ndarray, others: np.ndarray) -> bool:
    """Whether the `fields` of the other rows are worth more than a few negative values."""
    curve, (low, high) = fields["curve"], np.quantile(others, [0.1, 0.9])
    if 0 in fields["masses"] or (curve and high > 10 * low):
        return True
    # A bound that is far from the other rows would change nothing.
    matters = curve or _expected_below_zero(others) > 5 * len(negative)
    return bool(matters) and not ends_a_tail(negative, others, fields["step"])


def _any_outcome(
    y: np.ndarray,
    lower: float | None,
    upper: float | None,
    options: EncodingOptions,
    ridge_of: RidgeOf,
) -> dict[str, Any]:
    """The fields of the adaptive model's `TargetScale`. A given y_range settles the support."""
    low, high = ends(y)
    rows = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    values, exact = typical(low, high)[rows], low[low == high]
    if not centre_and_spread(values, "robust")[1]:
        return {"spread": 0.0}
    step = _find_step(exact, _finite(y)) if options.y_step == "auto" else options.y_step
    masses = _find_masses(exact, step) if options.y_masses == "auto" else options.y_masses or ()
    if step:
        if not on_step(masses, step).all():
            raise InputError(f"y_masses={list(masses)} must be multiples of y_step, {step:g}.")
        lower = None if lower is None else _on_grid(lower, step, np.ceil)
        upper = None if upper is None else _on_grid(upper, step, np.floor)
        masses = tuple(_on_grid(mass, step, np.round) for mass in masses)
    masses = tuple(sorted({mass + 0.0 for mass in masses}))

    if options.y_range is None:
        lower = masses[0] if masses and masses[0] <= low.min() else _first_entry(y, step)
        capped = masses and masses[-1] >= high.max()
        upper = masses[-1] if capped else None
    free = options.y_range is None and lower is None
    non_negative = low.min() >= 0 and len(values) >= _LEAST_ROWS

    curve = None
    if options.y_transform in ("sqrt", "log"):
        if lower is not None and lower < 0:
            raise InputError(
                f"y_transform={options.y_transform!r} is for y ≥ 0, but y_range or y_masses "
                f"reaches {lower:g}."
            )
        curve = _curve(options.y_transform, values)
    elif options.y_transform and non_negative and (free or (lower is not None and lower >= 0)):
        # A mass says nothing of the scale, and nor does a wild row or one with an open end.
        telling = np.isfinite(high[rows]) & (bool(step) | ~np.isin(values, masses))
        curve = _find_curve(values, rows, telling & ~far_out(values), step, ridge_of)
    plainly = free and non_negative and (has_events(y) or _stops_at_zero(values))
    if lower is None and (curve or (plainly and _is_inferring(options))):
        lower = 0.0

    scaled = curve.forward(values) if curve else values
    centre, spread = centre_and_spread(scaled, "robust")
    fields: dict[str, Any] = {"centre": centre, "spread": spread, "lower": lower, "upper": upper}
    fields |= {"step": step, "curve": curve}
    if masses and 0 < spread < np.inf:
        fields["gaps"] = _gaps(TargetScale(name="", **fields), masses, values)
    return fields | {"masses": masses}


def _find_step(exact: np.ndarray, finite: np.ndarray) -> float | None:
    """A coarse step in any unit. Else 1 for whole numbers, or their divisor if they are few."""
    if len(exact) < _LEAST_ROWS or np.abs(finite).max() >= 2**45:
        return None
    distinct, (_, spread) = np.unique(finite), centre_and_spread(finite, "robust")
    if (step := common_step(distinct)) is None or _hides_noise(distinct, step, spread):
        return None
    is_decimal = np.log10(step).is_integer()
    if spread <= (_MOST_DECIMAL_STEPS if is_decimal else _MOST_COARSE_STEPS) * step:
        return step
    if (distinct % 1).any():
        return None
    step = step if 4 * len(distinct) <= len(finite) else 1.0
    return step if spread <= _MOST_STEPS_IN_A_SPREAD * step else None


def _hides_noise(distinct: np.ndarray, step: float, spread: float) -> bool:
    """Whether values on one multiple differ by more than rounding, as a GPS station's do."""
    is_single = (np.frexp(distinct)[0] * 2**24 % 1 == 0).all()
    rounding = (1e-3 if is_single else 1e-9) * min(step, spread)
    on_each = pd.Series(distinct).groupby(np.round(distinct / step))
    return bool((on_each.max() - on_each.min()).max() > rounding)


def _find_masses(exact: np.ndarray, step: float | None) -> tuple[float, ...]:
    """Values that far more rows share than their neighbours, and the ends of a rating scale."""
    if len(exact) < _LEAST_ROWS:
        return ()
    values, counts = np.unique(exact, return_counts=True)
    padded = np.pad(counts, 1, constant_values=1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    at_an_end = np.isin(values, usual_ends(exact, step))
    at_an_end[[0, -1]] = True
    # An end rules out what lies past it, so it takes more than a few ties, unless it is zero.
    share = np.where(at_an_end, np.where(values == 0, 0, 0.02), 0.05)
    spikes = (counts >= np.maximum(5, share * len(exact))) & (counts > 4 * neighbours)
    if step:
        # Had the counts gone on falling at their last rate, the next step would hold ten rows.
        stops = at_an_end & (counts >= 10) & (counts**2.0 >= 10 * neighbours)
        spikes = np.where(at_an_end, stops, spikes)
    return tuple(values[spikes].tolist())


def _gaps(plain: TargetScale, masses: tuple[float, ...], values: np.ndarray) -> tuple[float, ...]:
    """Lengths of z that give each inner mass about the density of its nearest other rows."""
    lower, upper = plain.support
    if masses[0] < lower or masses[-1] > upper:
        raise InputError(f"y_masses={list(masses)} must lie within y_range, {plain.support}.")
    others = plain.to_model(values[~np.isin(values, masses)])
    near = max(1, len(others) // 10)

    def gap(mass: float) -> float:
        if not len(others):
            return 1.0
        reach = np.sort(np.abs(others - plain.to_model(mass)))[near - 1]
        return float(np.clip(2 * reach * np.sum(values == mass) / near, 0.05, 3))

    return tuple(0.0 if mass in (lower, upper) else gap(mass) for mass in masses)


def _stops_at_zero(values: np.ndarray) -> bool:
    """For values that are all ≥ 0: false if a bell shape could well have gone either way."""
    return values.min() == 0 or not 0.01 < np.exp(-_expected_below_zero(values)) < 0.99


def _expected_below_zero(values: np.ndarray) -> float:
    """How many rows a bell shape of their centre and spread has there."""
    centre, spread = centre_and_spread(values, "robust")
    return len(values) * float(special.ndtr(-centre / spread))


def _curve(kind: Literal["sqrt", "log"], values: np.ndarray) -> Curve:
    """The shift keeps zeros near the least other values. The knee ignores gross outliers."""
    positive = values[values > 0]
    zeros = 1 - len(positive) / len(values)
    shift = np.quantile(positive, min(zeros, 0.1)) if zeros else positive.min() / 10
    median, high = np.quantile(positive, [0.5, 0.99])
    knee = min(positive.max(), high * (high / median))
    return Curve(kind=kind, shift=max(shift, 1e-300), knee=knee)


def _find_curve(
    values: np.ndarray, rows: np.ndarray, telling: np.ndarray, step: float | None, ridge_of: RidgeOf
) -> Curve | None:
    """The scale on which ridge regression has the best leave-one-out likelihood of y.

    A curve must beat the plain scale by two standard errors, and by 0.01 a row.
    """
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(telling))[:_RIDGE_ROWS]
    y = values[chosen]
    if len(y) < _LEAST_ROWS or len(np.unique(y)) < (3 if step else _LEAST_ROWS):
        return None
    # Over so narrow a bulk a curve is nearly a line, and would be chosen for the outliers alone.
    low, high = np.quantile(y, [0.1, 0.9])
    if high < 2.5 * low:
        return None
    curves = [_curve("sqrt", values), _curve("log", values)]
    scales = np.column_stack([y, *(curve.forward(y) for curve in curves)])
    slopes = np.column_stack([np.ones(len(y)), *(curve.slope(y) for curve in curves)])
    with np.errstate(all="ignore"):
        ridge, units = ridge_of(rows[chosen]), np.ptp(scales, axis=0)
        squares = np.column_stack([z - ridge.left_out(z)[0] for z in (scales / units).T]) ** 2
        variances = ridge.shares @ squares
        scores = np.log(slopes / units) - (np.log(variances) + squares / variances) / 2
        gains = np.nan_to_num(scores[:, 1:] - scores[:, :1])
    means = ridge.shares @ gains
    best = int(means.argmax())
    # One wild row would make the plain scale's own errors too noisy to reject it.
    noise = np.clip(gains[:, best], *np.quantile(gains[:, best], [0.01, 0.99])).std()
    if not means[best] > max(2 * noise * np.linalg.norm(ridge.shares), 0.01):
        return None
    # With little noise, the logarithm's gain is a straighter mean, which a network finds by itself.
    # It costs precision among the large values, and is worth that only over several decades.
    is_noisy = variances[2] > 0.1 * (scales / units)[:, 2].var()
    return curves[best if is_noisy or high > 300 * low else 0]


def _on_grid(value: float, step: float, rounding: np.ufunc | Callable[..., Any]) -> float:
    return float(multiples((np.round if on_step(value, step) else rounding)(value / step), step))


def _finite(y: np.ndarray) -> np.ndarray:
    """Every finite end, with an exact value once."""
    low, high = ends(y)
    both = np.concatenate([low, high[low < high]])
    return both[np.isfinite(both)]


def _check_rows(y: np.ndarray, used: np.ndarray, options: EncodingOptions) -> None:
    low, high = ends(y)
    for end, side in ((high, "right"), (low, "left")):
        if np.isinf(end[used]).all():
            raise InputError(
                f"There is no observed event: all {used.sum()} rows are censored on the {side}, "
                "so nothing shows where y lies. Check which value marks an event."
            )
    if isinstance(step := options.y_step, float):
        _check_step(y, used, step)
    if options.y_transform in ("sqrt", "log"):
        negative = used & ((high < 0) | (np.isfinite(low) & (low < 0)))
        cure = f"y_transform={options.y_transform!r} needs y ≥ 0. Use y_transform=None."
        refuse_targets(y, negative, "is negative", cure)


def _check_step(y: np.ndarray, used: np.ndarray, step: float) -> None:
    low, high = ends(y)
    off = used & (low == high) & ~on_step(low, step)
    refuse_targets(y, off, f"is not a multiple of y_step={step:g}", "Round y, or drop y_step.")


def _parse_range(y_range: Any) -> tuple[float | None, float | None]:
    if y_range is None:
        return None, None
    fault = f"y_range must be (lower, upper), with lower < upper or None, but got {y_range!r}."
    try:
        lower, upper = y_range
        lower = -np.inf if lower is None else float(lower)
        upper = np.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise InputError(fault) from None
    if not lower < upper:
        raise InputError(fault)
    return lower if np.isfinite(lower) else None, upper if np.isfinite(upper) else None


def _check_support(
    y: np.ndarray, name: str, lower: float | None, upper: float | None, scaling: Scaling
) -> None:
    """An interval may reach past the support, but no row may lie wholly outside it."""
    low, high = ends(y)
    if (lower is not None and high.min() < lower) or (upper is not None and low.max() > upper):
        rule = (
            "[0, 1], which normalize=False requires. Use normalize=True"
            if scaling == "none"
            else f"y_range=({lower}, {upper}). Widen y_range"
        )
        values = _finite(y)
        raise InputError(
            f"The target {name!r} runs from {values.min():g} to {values.max():g}, outside {rule}."
        )
