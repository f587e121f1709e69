"""Scores for censored rows, and the product-limit estimates that they rest on.

A row is at risk at t if entry < t ≤ time. With no `entry`, every row is from the start.
"""

import numpy as np

from spqr.data.target.observations import Histories

# With fewer rows at risk, one event moves a curve by over 5%.
_LEAST_AT_RISK = 20


def survival_estimate(rows: Histories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, Kaplan–Meier's S at each, and Greenwood's variance of it."""
    times, events, _, at_risk = _life_table(rows.time, rows.event, None, rows.entry)
    survival = _product_limit(events, at_risk)[1:]
    return times, survival, survival**2 * _ratio(events, at_risk * (at_risk - events)).cumsum()


def incidence_estimate(
    rows: Histories, counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, Aalen–Johansen's F of the `counted` events at each, and its variance.

    With d events among n at risk, c of them counted, F(t) = Σⱼ Sⱼ₋₁ cⱼ / nⱼ. By the delta method
    its variance is Σⱼ (F − Fⱼ)² dⱼ / (nⱼ (nⱼ − dⱼ)) + Sⱼ₋₁² cⱼ (nⱼ − cⱼ) / nⱼ³
    − 2 (F − Fⱼ) Sⱼ₋₁ cⱼ / nⱼ².
    """
    times, d, _, n = _life_table(rows.time, rows.event, None, rows.entry)
    c, before = _life_table(rows.time, counted, None)[1], _product_limit(d, n)[:-1]
    incidence = (before * c / n).cumsum()
    greenwood, cross = _ratio(d, n * (n - d)), before * c / n**2

    def total(terms: np.ndarray, power: int = 0) -> np.ndarray:
        return (terms * incidence**power).cumsum()

    squares = incidence**2 * total(greenwood) - 2 * incidence * total(greenwood, 1)
    variance = squares + total(greenwood, 2) + total(before * cross * (n - c) / n)
    return times, incidence, (variance - 2 * (incidence * total(cross) - total(cross, 1))).clip(0)


def expected_incidence(rows: Histories, at: np.ndarray, incidence: np.ndarray) -> np.ndarray:
    """What the estimates above should show, (K, G), if each row's `incidence` (n, K, G) is right.

    That is the mean, unless rows enter late. Then they are no fair sample of any one population,
    and the curves follow the mean hazards of the rows at risk (the Ederer II method).
    """
    if np.isneginf(rows.entry).all():
        return incidence.mean(0)
    at_risk = (rows.entry[:, None] <= at[:-1]) & (at[:-1] < rows.time[:, None])
    alive = (1 - incidence[..., :-1].sum(1)).clip(1e-12)
    hazards = (np.diff(incidence) * (at_risk / alive)[:, None]).sum(0) / at_risk.sum(0).clip(1)
    before = np.r_[1, np.cumprod(1 - hazards.sum(0))[:-1]]
    return np.pad((before * hazards).cumsum(1), ((0, 0), (1, 0)))


def well_watched(rows: Histories) -> tuple[np.ndarray, Histories]:
    """Which rows outlast `well_watched_from`, and those rows as if none had entered before it."""
    start = well_watched_from(rows)
    kept = rows.time > start
    return kept, Histories(rows.time[kept], rows.event[kept], rows.entry[kept].clip(start))


def well_watched_from(rows: Histories) -> float:
    """The first entry from which enough rows are at risk, or half as many as ever are."""
    entries = np.unique(rows.entry)
    entered, left = (np.sort(end).searchsorted(entries, "right") for end in (rows.entry, rows.time))
    at_risk = entered - left
    return float(entries[np.argmax(at_risk >= min(_LEAST_AT_RISK, at_risk.max() / 2))])


def horizons(rows: Histories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Brier score's clock, which starts at each row's entry, or else at zero.

    Returns:
        The rows' times on it, (n,); its `brier_times`, (G,); and those as values of y, (n, G).
    """
    origin = np.where(np.isfinite(rows.entry), rows.entry, 0)
    at = brier_times(rows.time - origin)
    return rows.time - origin, at, origin[:, None] + at


def baseline_brier(rows: Histories, weight: np.ndarray) -> float:
    """That of giving every row the Kaplan–Meier curve of them all, from its own entry on."""
    times, events, _, at_risk = _life_table(rows.time, rows.event, weight, rows.entry)
    # In logarithms, so that a curve which falls to zero still serves the rows that enter later.
    logs = np.r_[0, np.log((1 - _ratio(events, at_risk)).clip(1e-20)).cumsum()]
    watched, at, points = horizons(rows)
    start, end = (logs[times.searchsorted(y, "right")] for y in (rows.entry[:, None], points))
    return integrated_brier(np.exp(end - start), at, watched, rows.event, weight)


def brier_times(time: np.ndarray) -> np.ndarray:
    """Where the Brier score is averaged. Past these, too few rows are left to weight."""
    first, last = np.quantile(time, [0.05, 0.9])
    return np.linspace(first, last, 50)


def integrated_brier(
    survival: np.ndarray,
    at: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
    weight: np.ndarray,
    counted: np.ndarray | None = None,
) -> float:
    """The mean of (1[T > t] − S(t))² over rows and times, for `survival` (n, len(at)).

    A row whose state at t is known counts by the inverse of its chance G of being still uncensored
    (Graf et al., 1999). At a tie, the event comes before the censoring.

    Under competing risks S is the chance of no `counted` event by t. Any other spares its row.
    """
    times, events, censorings, at_risk = _life_table(time, event, weight)
    uncensored = _product_limit(censorings, at_risk - events)
    inverse = _ratio(np.ones(len(uncensored)), uncensored)
    spared = 0 if counted is None else ~counted[:, None]
    past = (spared - survival) ** 2 * (event * inverse[times.searchsorted(time)])[:, None]
    future = (1 - survival) ** 2 * inverse[times.searchsorted(at, "right")]
    return float(np.average(np.where(time[:, None] <= at, past, future).mean(1), weights=weight))


def concordance(
    predicted: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    weight: np.ndarray,
    entry: np.ndarray | None = None,
) -> float:
    """Harrell's C: of the pairs whose order is known, the share that `predicted` has in order.

    Row i is known to come before row j if upper[i] < lower[j]. The pair counts only if j was at
    risk by then. A tie in `predicted` counts half. NaN if no pair's order is known.
    """
    rank = np.unique(predicted, return_inverse=True)[1]
    pairs, wrong = ordered = _pairs(rank, lower, upper, weight)
    if entry is not None:
        pairs, wrong = ordered - _pairs(rank, np.nextafter(entry, np.inf), upper, weight)
    return float(1 - wrong / pairs) if pairs > 1e-12 * ordered[0] else np.nan


def _pairs(
    rank: np.ndarray, lower: np.ndarray, upper: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The weight of the pairs with upper[i] < lower[j], and of those ranked the other way."""
    order = np.argsort(-lower)
    n_later = np.searchsorted(-lower[order], -upper)
    pairs = weight @ np.r_[0, weight[order].cumsum()][n_later]
    wrong = sum(
        weight @ _weight_below(rank[order], weight[order], n_later, rank + tie) for tie in (0, 1)
    )
    return np.array([pairs, wrong / 2])


def _weight_below(
    rank: np.ndarray, weight: np.ndarray, prefix: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """For each i, the weight of the first prefix[i] rows whose rank is under limit[i].

    A prefix is one aligned block for each bit of its length, so this takes n log² n, not n².
    """
    n, total = len(rank), np.zeros(len(prefix))
    for bit in range(n.bit_length()):
        keys = (np.arange(n) >> bit) * (n + 1) + rank
        order = keys.argsort()
        keys, running = keys[order], np.r_[0, weight[order].cumsum()]
        start = ((prefix >> bit) - 1) * (n + 1)
        in_block = running[keys.searchsorted(start + limit)] - running[keys.searchsorted(start)]
        total += in_block * ((prefix >> bit) & 1)
    return total


def _life_table(
    time: np.ndarray, event: np.ndarray, weight: np.ndarray | None, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, and the weight of the events, censorings and rows at risk at each."""
    times, index = np.unique(time, return_inverse=True)
    weight = np.ones(len(time)) if weight is None else weight
    events, censorings = (np.bincount(index, weight * (event == flag)) for flag in (True, False))
    at_risk = (events + censorings)[::-1].cumsum()[::-1]
    if entry is not None:
        entering = np.bincount(times.searchsorted(entry, "right"), weight, len(times) + 1)
        at_risk = at_risk - entering[::-1].cumsum()[::-1][1:]
    return times, events, censorings, at_risk


def _product_limit(losses: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """The share that is left before the first time, and after each."""
    return np.r_[1, np.cumprod(1 - _ratio(losses, np.maximum(at_risk, losses)))]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero where there is nothing to divide by."""
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)
