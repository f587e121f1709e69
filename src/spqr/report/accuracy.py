"""The sections on how good the predictions are: scores and calibration."""

from contextlib import suppress
from functools import partial

import numpy as np

from spqr.errors import InputError
from spqr.explain.subject import ModelSubject, sample_rows
from spqr.fitted import conformal, evaluation
from spqr.fitted.model import FittedModel, central_levels
from spqr.plots.calibration import draw_pit
from spqr.report.content import Section, TextTable, number, picture, sampling_notes

_COVERAGES = (0.5, 0.8, 0.9, 0.95)
# Rows × draws, which is what scoring costs.
_BUDGET, _LEAST_ROWS = 6_000_000, 1000
# Adaptive draws share no basis, so their mixture costs far more to score.
_ADAPTIVE_BUDGET, _ADAPTIVE_DRAWS = 200_000, 200


def accuracy_sections(
    rows: ModelSubject, y: np.ndarray, tau: np.ndarray, calibration: conformal.Calibration | None
) -> list[Section]:
    """`calibration` holds the conformity scores of a model that was calibrated."""
    n_rows, n_draws = _affordable(rows)
    sample = rows.sampled(n_rows, n_draws)
    notes = sampling_notes(rows, sample)
    fitted, codes, y = sample.fitted, sample.codes, y[sample_rows(len(y), n_rows)]

    levels = [level for coverage in _COVERAGES for level in central_levels(coverage, "coverage")]
    ends = np.split(fitted.curves(codes, "quantile", levels), len(_COVERAGES), axis=1)
    intervals = {f"{coverage:.0%}": pair for coverage, pair in zip(_COVERAGES, ends, strict=True)}
    if calibration is not None:
        with suppress(InputError):  # too few calibration rows for this coverage
            interval = conformal.conformal_interval(fitted, codes, calibration, 0.9)
            intervals["90%, conformal"] = interval
    scores = evaluation.evaluate(fitted, codes, y, np.ones(len(y)), tau, intervals["90%"])
    return [_scores(scores, y, notes), _calibration(fitted, codes, y, intervals, notes)]


def _affordable(rows: ModelSubject) -> tuple[int, int]:
    """The most rows and draws to score."""
    if rows.fitted.network.architecture.warp is None:
        budget, n_draws = _BUDGET, rows.n_draws
    else:
        budget, n_draws = _ADAPTIVE_BUDGET, min(rows.n_draws, _ADAPTIVE_DRAWS)
    return max(_LEAST_ROWS, budget // n_draws), n_draws


def _scores(scores: dict, y: np.ndarray, notes: list[str]) -> Section:
    table = [["Negative log-likelihood", number(scores["nll"]), "–", "–"]]
    warnings = []
    if outside := scores["outside_support"]:
        table.append(["… inside the support", number(scores["nll_inside_support"]), "–", "–"])
        warnings.append(
            f"In {outside:,} of {len(y):,} rows the target lies outside the model's support, "
            "where its density is zero. Fit with a wider y_range, or use AdaptiveSPQR."
        )
    table.append(_compared("CRPS", scores["crps"], _baseline_crps(y)))
    for tau, loss in scores["pinball"].items():
        table.append(_compared(f"Pinball loss, τ = {tau:g}", loss, _baseline_pinball(y, tau)))
    return Section(
        "Scores",
        "Means per row; lower is better. CRPS scores the whole distribution and a pinball loss "
        "one quantile, both in the target's units. The baseline ignores the features: it gives "
        "every row the distribution of all these rows. Gain is the share of its loss that the "
        "model removes.",
        [TextTable(table, ["Score", "Model", "Baseline", "Gain"])],
        warnings,
        notes,
    )


def _compared(name: str, score: float, baseline: float) -> list[str]:
    gain = f"{1 - score / baseline:.0%}".replace("-", "−") if baseline > 0 else "–"
    return [name, number(score), number(baseline), gain]


def _baseline_crps(y: np.ndarray) -> float:
    """The mean CRPS of y under its own empirical distribution F: ∫ F (1 − F)."""
    below = np.arange(1, len(y)) / len(y)
    return float(np.diff(np.sort(y)) @ (below * (1 - below)))


def _baseline_pinball(y: np.ndarray, tau: float) -> float:
    error = y - np.quantile(y, tau, method="inverted_cdf")
    return float(np.mean(error * (tau - (error < 0))))


def _calibration(
    fitted: FittedModel,
    codes: np.ndarray,
    y: np.ndarray,
    intervals: dict[str, np.ndarray],
    notes: list[str],
) -> Section:
    table = []
    for name, (lower, upper) in ((name, ends.T) for name, ends in intervals.items()):
        shares = [(lower <= y) & (y <= upper), y < lower, y > upper]
        percentages = [f"{share.mean():.1%}" for share in shares]
        table.append([name, *percentages, number(np.mean(upper - lower))])
    plot = picture(partial(draw_pit, fitted.pit(codes, y)), "Q-Q plot of the PIT values")
    return Section(
        "Calibration",
        "The PIT is the predicted probability of a value below the observed one. If the model is "
        "right, the curve follows the diagonal, mostly inside the grey band, and each interval "
        "holds its stated share. A curve that is flat at both ends means predictions that are too "
        "narrow; flat in the middle, too wide.",
        [plot, TextTable(table, ["Interval", "Inside", "Below", "Above", "Width"])],
        _miscoverage(intervals["90%"], y),
        notes,
    )


def _miscoverage(interval: np.ndarray, y: np.ndarray) -> list[str]:
    """A warning if the 90% interval is off by more than two points and three standard errors."""
    share = np.mean((interval[:, 0] <= y) & (y <= interval[:, 1]))
    if abs(share - 0.9) <= max(0.02, 3 * np.sqrt(0.9 * 0.1 / len(y))):
        return []
    return [
        f"The model's own 90% intervals hold {share:.1%} of these rows: they are too "
        f"{'narrow' if share < 0.9 else 'wide'}. Calibrating on held-out rows corrects intervals."
    ]
