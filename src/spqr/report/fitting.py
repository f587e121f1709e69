"""The sections on the fit itself: its summary, and how training or sampling went."""

from functools import partial

from spqr import plots
from spqr.explain.model_and_rows import ModelSubject
from spqr.fitted.predictor import Predictor
from spqr.fitted.storage.posterior import PosteriorSummary
from spqr.plots.history import draw_estimate_trace
from spqr.report.content import Section, TextTable, number, picture

_OVERRULE = (
    "Unless it was given, the kind of target was found from the training rows. To overrule it, fit "
    "with y_step, y_masses, y_transform or y_range (model.y_step and so on, on the command line). "
    "None, or null there, turns off a step, the masses or the transform."
)


def summary_section(model: Predictor) -> Section:
    return Section(
        "Summary",
        "What was fitted, and how. The model gives no probability to values outside its support.",
        [TextTable(facts_of(model))],
        warnings=model.summary().advice,
        notes=[_OVERRULE] if model._fitted.network.architecture.warp else [],
    )


def facts_of(model: Predictor) -> list[tuple[str, str]]:
    summary, fitted = model.summary(), model._fitted
    lower, upper = fitted.target.support
    facts = {
        "model": f"{type(model).__name__}, fitted by {summary._how()}",
        "fitted to": f"{summary.n_rows:,} rows, {len(fitted.features.names):,} features",
        **summary._lines(),
        "target": fitted.target.describe(),
        "support": f"{lower:g} to {upper:g}".replace("-", "−").replace("inf", "∞"),
        "time": f"{summary.seconds:.1f} s, seed {summary.seed}",
    }
    return list(facts.items())


def history_section(model: Predictor, rows: ModelSubject) -> Section:
    if isinstance(summary := model.summary(), PosteriorSummary):
        return _diagnostics(model, summary, rows)
    guide = (
        "The training loss may rise over the first half, while the prior's weight grows."
        if model._is_posterior
        else "A validation loss that still falls at the end needs more epochs; one that rises "
        "while the training loss falls is overfitting, which keeping the best epoch undoes."
    )
    curves = picture(partial(plots.loss, model), "Loss by epoch")
    return Section("Training", f"The loss should level off. {guide}", [curves])


def _diagnostics(model: Predictor, summary: PosteriorSummary, rows: ModelSubject) -> Section:
    checks = [
        ["Worst R-hat", number(summary.rhat), "near 1"],
        ["Least effective sample size", f"{summary.ess:,.0f}", "hundreds"],
        ["Divergences", f"{summary.divergences:,}", "0"],
    ]
    if (shift := summary.band_shift or 0) > 0:
        checks.append(["Movement of the bands in another run", f"{shift:.0%}", "10% or less"])
    row = rows.only([0])
    estimate = partial(draw_estimate_trace, row, summary.chains, "quantile", 0.5, None)
    return Section(
        "Diagnostics",
        "The chains should overlap like one band of noise, with no drift. Where they do not, or a "
        "check is far from its aim, do not trust the credible bands on this page.",
        [
            picture(partial(plots.trace, model), "Trace", "The log-likelihood"),
            picture(estimate, "Trace", "The predicted median of the first row"),
            TextTable(checks, ["Check", "Value", "Aim"]),
        ],
        warnings=summary.advice,
    )
