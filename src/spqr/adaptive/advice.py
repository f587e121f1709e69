"""Checks of a finished fit against its rows, for the summary's advice."""

import numpy as np

from spqr.adaptive.contradictions import contradictions
from spqr.adaptive.out_of_fold import OutOfFold
from spqr.data.sample import Sample
from spqr.data.target.observations import ends, histories
from spqr.fitted.scores.survival import well_watched_from
from spqr.job import Job

# From fewer, a standard error says little.
_LEAST_UNITS = 30


def on_the_papers_model(sample: Sample, n_knots: int) -> list[str]:
    """Its density is smooth, and no sharper than one of K − 2 equal pieces of y's range."""
    lower, upper = ends(sample.y)
    y = np.sort(lower[lower == upper])
    if len(y) < 20:
        return []
    values, counts = np.unique(y, return_counts=True)
    half = len(y) // 2
    narrowest_half = (y[half:] - y[: len(y) - half]).min() / sample.target.spread
    if counts.max() >= max(5, len(y) / 10):
        fault = (
            f"{counts.max() / len(y):.0%} of the rows have y = {values[counts.argmax()]:g}, and "
            "SPQR's smooth density gives no single value a probability"
        )
    elif narrowest_half < 0.5 / (n_knots - 2):
        fault = (
            f"Half of the rows lie within {narrowest_half:.1%} of y's range, which SPQR's evenly "
            "spaced knots cannot resolve"
        )
    else:
        return []
    return [
        f"{fault}. Use AdaptiveSPQR (model=adaptive), which fits counts, zeros, caps, skew and "
        "heavy tails."
    ]


def on_late_entry(sample: Sample) -> list[str]:
    """Whether the rows leave a stretch at the start unwatched: over 5% of their median time."""
    if (rows := histories(sample.y)) is None:
        return []
    if not (start := well_watched_from(rows)) > abs(np.median(rows.time)) / 20:
        return []
    note = (
        f"Few rows, or none, entered before {start:g}, so the curve up to then is not known. Ask "
        f"with after={start:g} or later."
    )
    if 0 < (first := rows.entry.min()) <= sample.target.support[0]:
        note += f" Without it, predictions are given survival to {first:g}, the first entry."
    return [note]


def on_a_backbone(job: Job) -> list[str]:
    note = (
        "The posterior is over the head alone, and each member's backbone is one point. So bands "
        "show of the backbone's error only how far the members disagree."
    )
    return [note] if job.backbone and job.method.posterior else []


def on_independence(sample: Sample, effective_share: float) -> list[str]:
    """For the paper's posterior, which counts every row in full."""
    if effective_share > 0.75:
        return []
    causes = ["groups"] * (not sample.units.are_rows) + ["weights"] * bool(np.ptp(sample.weight))
    return [
        f"Given their {' and '.join(causes)}, the {sample.n_rows:,} rows are worth about "
        f"{effective_share * sample.n_rows:,.0f} independent ones. SPQR's posterior counts them "
        "all, so its bands and intervals are too narrow. Use AdaptiveSPQR (model=adaptive), which "
        "allows for that."
    ]


def on_held_out_rows(rows: OutOfFold, scores: dict[str, float]) -> list[str]:
    """Whether the PIT is uniform, the means add up, constraints hold and the baseline is beaten."""
    notes = [_on_calibration(rows), _on_dates(rows), *contradictions(rows)]
    if "valid_brier" in scores:
        ratio = scores["valid_brier"] / max(scores["baseline_brier"], 1e-300)
    else:
        ratio = rows.few.crps_over_baseline() if scores else 0
    if ratio > 0.99:
        notes.append("On the validation rows, the fit is no better than ignoring the features.")
    return [note for note in notes if note]


def _on_dates(rows: OutOfFold) -> str | None:
    """Whether errors resemble those of the next date, beyond chance, in a model without a time."""
    features = rows.sample.features
    for column, dates in zip(
        features.columns, rows.sample.codes[rows.rows, : len(features.columns)].T, strict=True
    ):
        if column.kind != "date" or not column.spread or features.time is not None:
            continue
        errors = rows.normal_scores()[np.argsort(dates)[: np.sum(~np.isnan(dates))]]
        if len(errors) < 2:
            continue
        errors -= errors.mean()
        if errors[1:] @ errors[:-1] > max(0.05, 4 / np.sqrt(len(errors))) * (errors @ errors):
            return (
                f"The errors of the validation rows follow {column.name!r}, so the fit will be "
                "less accurate on later rows than its scores say. To forecast, fit "
                f"AdaptiveSPQR(time={column.name!r}), or set data.time."
            )
    return None


def _on_calibration(rows: OutOfFold) -> str | None:
    levels = np.linspace(0.1, 0.9, 9)
    low, high, *shares = rows.share_below([0.05, 0.95, *levels])
    errors, n_rows = np.abs(shares - levels), rows.units.worth()
    if abs(high - low - 0.9) > max(0.06, 4 * np.sqrt(0.9 * 0.1 / n_rows)):
        fault = f"90% intervals hold {high - low:.0%} of them"
    elif errors[worst := errors.argmax()] > max(0.1, 2 / np.sqrt(n_rows)):
        fault = f"{shares[worst]:.0%} of them lie below their {levels[worst]:.1f} quantile"
    else:
        return None
    cure = " `calibrate` corrects intervals, from held-out rows." * rows.sample.target.is_complete
    return f"The validation rows show poor calibration: {fault}.{cure}"
