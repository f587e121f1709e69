"""The sections on what the model has learned: importance, effects and example rows."""

from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spqr import plots
from spqr.data.names import list_names
from spqr.explain.ale import Effect, effect_of
from spqr.explain.importance import Importance, importance_of
from spqr.explain.subject import ModelSubject, sample_rows
from spqr.plots import style
from spqr.plots.curves import draw_curve
from spqr.plots.effects import colour_reach, draw_interaction
from spqr.plots.quantile_fan import MOST_POINTS, draw_fan
from spqr.plots.ranking import bars_height, ranking
from spqr.report.content import Picture, Section, TextTable, number, picture, sampling_notes

_MOST_DRAWS, _LEAST_ROWS, _MOST_ROWS = 200, 500, 10_000
# Rows × draws × features, which is what the effects cost.
_BUDGET = 2_000_000
# How many features get a bar, a plot of their effect, and a place in a row's caption.
_BARS, _CURVES, _NAMED = 12, 9, 4
# Among how many features pairs are sought, and how many get a map.
_PAIRED, _MAPS = 4, 3
# A map's cells per number, and the most levels of a category that it can still show.
_PAIR_BINS, _MOST_LEVELS = 12, 40


def explanation_sections(rows: ModelSubject, y: np.ndarray, tau: np.ndarray) -> list[Section]:
    cost = min(rows.n_draws, _MOST_DRAWS) * len(rows.names)
    sample = rows.sampled(int(np.clip(_BUDGET // cost, _LEAST_ROWS, _MOST_ROWS)), _MOST_DRAWS)
    notes = sampling_notes(rows, sample)
    importance = importance_of(effect_of(sample, j, tau) for j in range(len(rows.names)))
    order = ranking(importance.estimate).tolist()
    # A feature that is constant or always missing has nothing to show.
    moving = [j for j in order if importance.estimate.iloc[j].any()]

    sections = [_importance(importance, order, notes)]
    if moving:
        sections.append(_effects(sample, moving, tau, notes))
    columns = rows.fitted.features.columns
    paired = [j for j in moving if columns[j].n_indicators <= _MOST_LEVELS][:_PAIRED]
    if len(paired) > 1:
        sections.append(_interactions(sample, paired, tau, notes))
    return [*sections, _examples(rows, sample, y, order, moving)]


def _importance(importance: Importance, order: list[int], notes: list[str]) -> Section:
    shown = importance.estimate.iloc[order[:_BARS]]
    height = bars_height(*shown.shape)
    bars = picture(partial(plots.importance, importance, top=_BARS), "Importance", height=height)
    table = [[str(name), *map(number, values)] for name, values in shown.iterrows()]
    if len(order) > _BARS:
        notes = [f"The first {_BARS} of {len(order):,} features.", *notes]
    if len(importance.draws) > 1:
        notes = ["A bar measures the averaged effect, so it can end short of its line.", *notes]
    return Section(
        "Importance",
        "How far each feature moves each quantile: the standard deviation of its effect, in the "
        "target's units. A feature that matters more at one end changes the spread or the skew. "
        "This describes the model, not cause and effect.",
        [bars, TextTable(table, ["Feature", *(f"τ = {tau:g}" for tau in shown.columns)])],
        notes=notes,
    )


def _effects(rows: ModelSubject, moving: list[int], tau: np.ndarray, notes: list[str]) -> Section:
    effects = [effect_of(rows, position, tau) for position in moving[:_CURVES]]
    least_span = max(np.ptp(effect.effect) for effect in effects) / 4
    curves = [_curves(effect, least_span) for effect in effects]
    if len(moving) > _CURVES:
        notes = [f"The {_CURVES} most important features.", *notes]
    if rows.n_draws > 1 and not rows.posterior:
        notes = ["Bands show how far the members disagree. They are not credible bands.", *notes]
    return Section(
        "Effects",
        "Accumulated local effects: how each quantile changes as one feature rises from its "
        "lowest value or first level. Parallel curves mean a shift; curves that part mean a change "
        "of spread. Each plot has its own vertical scale, and its ticks crowd where the rows are.",
        curves,
        notes=notes,
    )


def _curves(effect: Effect, least_span: float) -> Picture:
    def draw(ax: Axes) -> Axes:
        # So that an effect which is only noise looks flat.
        low, high = plots.ale(effect, ax=ax).get_ylim()
        margin = max(least_span - (high - low), 0) / 2
        ax.set_ylim(low - margin, high + margin)
        return ax

    return picture(draw, f"Effect of {effect.features[0]}", effect.features[0])


def _interactions(
    rows: ModelSubject, positions: list[int], tau: np.ndarray, notes: list[str]
) -> Section:
    middle = np.sort(tau)[len(tau) // 2]
    pairs = [effect_of(rows, pair, middle, _PAIR_BINS) for pair in combinations(positions, 2)]
    strength = importance_of(pairs).estimate
    shown = ranking(strength)[:_MAPS]
    reach = max(colour_reach(pairs[j]) for j in shown)
    maps = [
        picture(
            partial(draw_interaction, pairs[j], 0, 0.95, reach),
            f"Interaction of {strength.index[j]}",
            f"{strength.index[j]}: importance {number(strength.iloc[j, 0])}",
        )
        for j in shown
    ]
    return Section(
        "Interactions",
        "What two features do together beyond their own effects: red raises the quantile and blue "
        "lowers it. The maps share one colour scale.",
        maps,
        notes=[
            f"The strongest pairs among {list_names([rows.names[j] for j in positions])}.",
            *notes,
        ],
    )


def _examples(
    rows: ModelSubject, sample: ModelSubject, y: np.ndarray, order: list[int], moving: list[int]
) -> Section:
    candidates = sample_rows(len(y), 1000)
    medians = sample.fitted.curves(rows.codes[candidates], "quantile", 0.5)[:, 0]
    ranked = candidates[np.argsort(medians)]
    chosen = dict.fromkeys(ranked[int(share * len(ranked))] for share in (0.1, 0.5, 0.9))
    densities = [_density(rows.only([row]), y[row], order[:_NAMED]) for row in chosen]
    fans = [
        picture(partial(draw_fan, rows, y, j, None), f"Quantiles along {name}", name)
        for j, name in ((j, rows.names[j]) for j in moving[:3])
    ]
    return Section(
        "Predictions",
        "First, the predicted densities of rows with a low, a typical and a high median. Then the "
        "predicted quantiles along the leading features: each band should hold its share of the "
        "points.",
        [*densities, *fans],
        notes=[f"The fans show {MOST_POINTS:,} random rows."] if len(y) > MOST_POINTS else [],
    )


def _density(row: ModelSubject, observed: float, positions: list[int]) -> Picture:
    def draw(ax: Axes) -> Axes:
        ax.axvline(observed, color=style.VERMILION, linewidth=1.2, label="Observed")
        return draw_curve(row, "pdf", 0.95, False, ax, label="Predicted")

    values = [f"{row.names[j]} = {_value(row, j)}" for j in positions]
    caption = ", ".join(values + ["…"] * (len(positions) < len(row.names)))
    return picture(draw, "The predicted density of one row", caption)


def _value(row: ModelSubject, position: int) -> str:
    column, codes = row.feature(position)
    (value,) = column.values(codes)
    if pd.isna(value):
        return "unknown"
    if column.kind == "date":
        return str(pd.Timestamp(value).round("s")).removesuffix(" 00:00:00")
    if column.kind == "number":
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
