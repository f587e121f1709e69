"""The sections on how good the predictions are: scores and calibration."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from spqr.data.target.observations import ends, enters_late, histories, is_complete
from spqr.errors import DataWarning, InputError
from spqr.explain.drift import Segments, check_of
from spqr.explain.model_and_rows import ModelSubject, sample_rows
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.scores import evaluation, survival
from spqr.model.scores import pinball
from spqr.plots.calibration import NO_KAPLAN_MEIER, draw_kaplan_meier, draw_pit
from spqr.report.content import Section, TextTable, number, picture, sampling_notes
from spqr.silence import silenced

_COVERAGES = (0.5, 0.8, 0.9, 0.95)
_SEGMENTS = 30
# Rows × draws, which is what scoring costs.
_BUDGET, _LEAST_ROWS = 6_000_000, 1000
# Adaptive draws share no basis, so their mixture costs far more to score.
_ADAPTIVE_BUDGET, _ADAPTIVE_DRAWS = 200_000, 200
_SCORED_FROM_ENTRY = (
    "These rows entered late. Each is scored given survival to its entry, and is only compared "
    "with the rows at risk at the same time."
)
_DRAWN_FROM_ENTRY = (
    "Under late entry each pair of curves starts where enough of its rows are at risk, and the "
    "thick one follows the mean predicted hazard of the rows at risk."
)


def accuracy_sections(rows: ModelSubject, y: np.ndarray, tau: np.ndarray) -> list[Section]:
    n_rows, n_draws = _affordable(rows)
    sample = rows.sampled(n_rows, n_draws)
    notes = sampling_notes(rows, sample)
    fitted, codes, y = sample.fitted, sample.codes, y[sample_rows(len(y), n_rows)]
    own = replace(fitted, calibration=None).predict(codes)
    scores = evaluation.evaluate(own, y, np.ones(len(y)), tau, 0.9)
    if not is_complete(y):
        return [censored_scores(scores, y, notes), survival_section(sample, y, notes)]

    given, y = y, fitted.target.snap(ends(y)[0])
    intervals = {f"{coverage:.0%}": own.interval(coverage) for coverage in _COVERAGES}
    if fitted.calibration is not None:
        with suppress(InputError):  # too few calibration rows for this coverage
            intervals["90%, conformal"] = fitted.predict(codes).interval(0.9)
    sections = [_scores(scores, y, fitted, notes), _calibration(fitted, codes, y, intervals, notes)]
    return sections + ([survival_section(sample, y, notes)] if given.dtype.names else [])


def check_section(rows: ModelSubject, y: np.ndarray, segments: Segments | None) -> Section:
    n_rows, n_draws = _affordable(rows)
    sample, chosen = rows.sampled(n_rows, n_draws), sample_rows(len(y), n_rows)
    with silenced(DataWarning):  # Of tails and of the follow-up, on which the page has its say.
        found = check_of(sample, y[chosen], segments and (segments[0][chosen], segments[1]))
    frame = found.to_frame()
    shown = frame.iloc[np.sort(np.argsort(~frame["alarm"].to_numpy(), kind="stable")[:_SEGMENTS])]
    table = [
        [
            str(row.Index),
            f"{row.rows:,}",
            number(row.actual),
            f"{number(row.expected)} ({number(row.lower)} to {number(row.upper)})",
            f"{row.coverage:.0%}",
            number(row.crps),
            row.moved or "–",
        ]
        for row in shown.itertuples()
    ]
    left_out = [f"{len(shown)} of {len(frame):,} lines, alarms first."] * (len(shown) < len(frame))
    return Section(
        "Check",
        "Whether the outcomes still fit the model. The actual total, or for censored rows the "
        "number of events, should mostly lie within the 90% interval of the expected one. An alarm "
        "says what moved, and needs a gap that is both beyond chance and large enough to matter.",
        [TextTable(table, ["Segment", "Rows", "Actual", "Expected", "Coverage", "CRPS", "Moved"])],
        found.alarms[:_SEGMENTS],
        left_out + sampling_notes(rows, sample),
    )


def _affordable(rows: ModelSubject) -> tuple[int, int]:
    """The most rows and draws to score."""
    if rows.fitted.network.architecture.warp is None:
        budget, n_draws = _BUDGET, rows.n_draws
    else:
        budget, n_draws = _ADAPTIVE_BUDGET, min(rows.n_draws, _ADAPTIVE_DRAWS)
    return max(_LEAST_ROWS, budget // n_draws), n_draws


def _likelihood(scores: dict) -> tuple[list[list[str]], list[str]]:
    """Rows of a table of scores, and warnings."""
    table = [["Negative log-likelihood", number(scores["nll"]), "–", "–"]]
    warnings = []
    if outside := scores["outside_support"]:
        table.append(["… inside the support", number(scores["nll_inside_support"]), "–", "–"])
        warnings.append(
            f"In {outside:,} of {scores['rows']:,} rows the target lies outside the model's "
            "support, where its probability is zero. Fit with a wider y_range or a finer y_step, "
            "or use AdaptiveSPQR in place of SPQR."
        )
    return table, warnings


def _scores(scores: dict, y: np.ndarray, fitted: FittedModel, notes: list[str]) -> Section:
    table, warnings = _likelihood(scores)
    if fitted.target.step or fitted.target.masses:
        kind = f"The likelihood is a {fitted.target.likelihood}"
        notes = [f"{kind}. It does not compare with that of a plain density.", *notes]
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


def censored_scores(scores: dict, y: np.ndarray, notes: list[str]) -> Section:
    table, warnings = _likelihood(scores)
    if rows := histories(y):
        baseline = survival.baseline_brier(rows, np.ones(len(y)))
        table.append(_compared("Integrated Brier score", scores["integrated_brier"], baseline))
    for cause, own in scores.get("causes", {}).items():
        table.append([f"… of cause {cause}", number(own["integrated_brier"]), "–", "–"])
    table.append(["Concordance", number(scores["concordance"]), number(0.5), "–"])
    return Section(
        "Scores",
        "In the likelihood, a censored row counts by the probability of what is known of it. The "
        "Brier score is the squared error of predicted survival, averaged over time. For both, "
        "lower is better. Concordance is the share of pairs that the model puts in their known "
        "order, so higher is better. The baseline ignores the features.",
        [TextTable(table, ["Score", "Model", "Baseline", "Gain"])],
        warnings,
        [
            "CRPS, pinball losses, coverage and the PIT are left out: they need each row's value, "
            "and the uncensored rows alone are a biased sample.",
            *[_SCORED_FROM_ENTRY] * enters_late(y),
            *notes,
        ],
    )


def survival_section(rows: ModelSubject, y: np.ndarray, notes: list[str]) -> Section:
    if histories(y) is None:
        return Section("Survival", f"There is no plot. {NO_KAPLAN_MEIER}", [])
    plots = [
        picture(partial(draw_kaplan_meier, rows, y, None, groups), "Survival curves", caption)
        for groups, caption in ((1, "All rows"), (3, "By predicted risk"))
    ]
    return Section(
        "Survival",
        "Thick curves are the mean predicted survival, and thin steps the Kaplan–Meier estimate "
        "from the same rows. If the model is right, each curve stays mostly inside its band. The "
        "further the groups part, the more the features tell. Kaplan–Meier assumes that within a "
        "group, censoring says nothing about survival.",
        plots,
        notes=[_DRAWN_FROM_ENTRY] * enters_late(y) + notes,
    )


def _compared(name: str, score: float, baseline: float) -> list[str]:
    gain = f"{1 - score / baseline:z.0%}".replace("-", "−") if baseline > 0 else "–"
    return [name, number(score), number(baseline), gain]


def _baseline_crps(y: np.ndarray) -> float:
    """The mean CRPS of y under its own empirical distribution F: ∫ F (1 − F)."""
    below = np.arange(1, len(y)) / len(y)
    return float(np.diff(np.sort(y)) @ (below * (1 - below)))


def _baseline_pinball(y: np.ndarray, tau: float) -> float:
    return float(pinball(np.quantile(y, tau, method="inverted_cdf"), y, tau).mean())


def _calibration(
    fitted: FittedModel,
    codes: np.ndarray,
    y: np.ndarray,
    intervals: dict[str, np.ndarray],
    notes: list[str],
) -> Section:
    has_masses = bool(fitted.target.step or fitted.target.masses)
    header = ["Interval", *["Expected"] * has_masses, "Inside", "Below", "Above", "Width"]
    predicted, table, expected = fitted.predict(codes), [], {}
    for name, (lower, upper) in ((name, pair.T) for name, pair in intervals.items()):
        z = np.c_[fitted.target.below(lower), fitted.target.through(upper)]
        expected[name] = np.diff(predicted._cdf_of_z(z))[:, 0]
        shares = [*[expected[name]] * has_masses, (lower <= y) & (y <= upper), y < lower, y > upper]
        percentages = [f"{share.mean():.1%}" for share in shares]
        table.append([name, *percentages, number(np.mean(upper - lower))])
    if has_masses:
        notes = [
            "An interval holds all of a mass at its end, so the model expects more than the stated "
            "share inside. Where the target falls on a mass, its PIT is drawn from within it.",
            *notes,
        ]
    plot = picture(partial(draw_pit, predicted._pit(y)), "Q-Q plot of the PIT values")
    return Section(
        "Calibration",
        "The PIT is the predicted probability of a value below the observed one. If the model is "
        "right, the curve follows the diagonal, mostly inside the grey band, and each interval "
        "holds its stated share. A curve that is flat at both ends means predictions that are too "
        "narrow; flat in the middle, too wide.",
        [plot, TextTable(table, header)],
        _miscoverage(intervals["90%"], y, expected["90%"].mean()),
        notes,
    )


def _miscoverage(interval: np.ndarray, y: np.ndarray, expected: float) -> list[str]:
    """A warning if the 90% interval is off by more than two points and three standard errors."""
    share = np.mean((interval[:, 0] <= y) & (y <= interval[:, 1]))
    if abs(share - expected) <= max(0.02, 3 * np.sqrt(abs(expected * (1 - expected)) / len(y))):
        return []
    return [
        f"The model's own 90% intervals hold {share:.1%} of these rows: they are too "
        f"{'narrow' if share < expected else 'wide'}. "
        "Calibrating on held-out rows corrects intervals."
    ]
