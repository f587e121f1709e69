"""The sections on what the model has learned: importance, effects and example rows."""

from functools import partial
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes

from spqr import plots
from spqr.data.features.columns import CategoryColumn
from spqr.data.names import list_names
from spqr.data.target.observations import ends, enters_late, is_censored, typical
from spqr.data.target.scale import TargetScale
from spqr.explain.ale import Effect, effect_of
from spqr.explain.importance import Importance, importance_of
from spqr.explain.model_and_rows import ModelSubject, sample_rows, written
from spqr.fitted.prediction.arguments import Kind
from spqr.plots import style
from spqr.plots.curves import draw_curve
from spqr.plots.effects import colour_reach, draw_interaction
from spqr.plots.quantile_fan import MOST_POINTS, draw_fan
from spqr.plots.ranking import bars_height, ranking
from spqr.report.content import Picture, Section, TextTable, number, picture, sampling_notes

_MOST_DRAWS, _LEAST_ROWS, _MOST_ROWS = 200, 500, 10_000
# Rows × draws × features, which is what the effects cost.
_BUDGET = 2_000_000
# How many features get a bar, a plot of their effect on quantiles and on probabilities, and a
# place in a row's caption.
_BARS, _CURVES, _CHANCES, _NAMED = 12, 9, 5, 4
# Among how many features pairs are sought, and how many get a map.
_PAIRED, _MAPS = 4, 3
# A map's cells per number, and the most levels of a category that it can still show.
_PAIR_BINS, _MOST_LEVELS = 12, 40


class _Ranked(NamedTuple):
    """The features' positions by falling importance, and those of them that move anything."""

    importance: Importance
    order: list[int]
    moving: list[int]

    @classmethod
    def of(cls, rows: ModelSubject, points: np.ndarray, kind: Kind) -> Self:
        features = rows.movable
        importance = importance_of(effect_of(rows, j, points, kind=kind) for j in features)
        places = ranking(importance.estimate).tolist()
        # A feature that is constant or always missing has nothing to show.
        moving = [features[at] for at in places if importance.estimate.iloc[at].any()]
        return cls(importance, [features[at] for at in places], moving)

    @property
    def points(self) -> np.ndarray:
        return self.importance.estimate.columns.to_numpy()


def explanation_sections(rows: ModelSubject, y: np.ndarray, tau: np.ndarray) -> list[Section]:
    cost = min(rows.n_draws, _MOST_DRAWS) * len(rows.names)
    sample = rows.sampled(int(np.clip(_BUDGET // cost, _LEAST_ROWS, _MOST_ROWS)), _MOST_DRAWS)
    if not rows.movable:
        return [_examples(rows, sample, y, [], [])]
    notes = sampling_notes(rows, sample)
    if arrays := [name for at, name in enumerate(rows.names) if at not in rows.movable]:
        notes = [*notes, f"No effect is measured for the arrays in {list_names(arrays)}."]
    some = sample.codes[sample_rows(len(sample.codes), 1000)]
    predicted = sample.fitted.predict(some).quantile(tau)
    caveats = _caveats(rows.fitted.target, y, tau, predicted)
    thresholds = _thresholds(rows.fitted.target, y, tau, predicted)
    if caveats and len(thresholds):
        caveats.append("Effects on probabilities, below, say more.")

    lead = _Ranked.of(sample, tau, "quantile")
    sections = [_importance(lead, caveats, notes)]
    if lead.moving:
        sections.append(_effects(sample, lead, notes))
    if len(thresholds):
        chances = _Ranked.of(sample, thresholds, "survival")
        sections.append(_probabilities(sample, chances, notes))
        lead = chances if caveats else lead
    columns = rows.fitted.features.columns
    paired = [j for j in lead.moving if _n_levels(columns[j]) <= _MOST_LEVELS][:_PAIRED]
    if len(paired) > 1:
        sections.append(_interactions(sample, paired, lead, notes))
    return [*sections, _examples(rows, sample, y, lead.order, lead.moving)]


def _caveats(
    target: TargetScale, y: np.ndarray, tau: np.ndarray, predicted: np.ndarray
) -> list[str]:
    """The levels whose quantiles, `predicted` (n, T), say little about the features."""
    caveats = []
    for level, quantiles in zip(tau, predicted.T, strict=True):
        values, counts = np.unique(quantiles, return_counts=True)
        commonest, share = values[counts.argmax()], counts.max() / len(quantiles)
        if target.is_mass(commonest) and share > 0.5:
            caveats.append(f"The {level:g} quantile rests on {commonest:g} in {share:.0%} of rows.")
        elif is_censored(y) and (beyond := np.mean(quantiles > _last_seen(y))) > 0.1:
            caveats.append(
                f"The {level:g} quantile is extrapolated in {beyond:.0%} of rows: it lies past "
                f"{number(_last_seen(y))}, the greatest value in these rows."
            )
    return caveats


def _thresholds(
    target: TargetScale, y: np.ndarray, tau: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """Values t for which P(Y > t) tells what quantiles cannot. A smooth target has none."""
    values = typical(*ends(y))
    values = values[np.isfinite(ends(y)[1])]
    if not len(values):
        return values
    if is_censored(y):
        quartiles = np.quantile(values, [0.25, 0.5, 0.75], method="inverted_cdf")
        rounded = np.unique([float(f"{value:.2g}") for value in quartiles])
        return rounded if np.ptp(quartiles) > np.abs(quartiles).max() / 4 else np.unique(quartiles)
    found = np.array(target.masses)
    if target.step and np.ptp(predicted) <= style.MOST_STEPS * target.step:
        found = np.r_[found, np.quantile(values, tau, method="inverted_cdf")]
    # Nothing exceeds a cap, so a value just below it stands for reaching it.
    cap, hair = target.support[1], target.step or 10 ** np.floor(np.log10(values.std() or 1) - 3)
    return np.unique(np.where(found < cap, found, cap - hair))


def _last_seen(y: np.ndarray) -> float:
    known = np.concatenate(ends(y))
    return known[np.isfinite(known)].max(initial=-np.inf)


def _bars(ranked: _Ranked) -> Picture:
    height = bars_height(min(len(ranked.order), _BARS), len(ranked.points))
    draw = partial(plots.importance, ranked.importance, top=_BARS)
    return picture(draw, "Importance", height=height)


def _n_levels(column: object) -> int:
    return len(column.shares) if isinstance(column, CategoryColumn) else 0


def _importance(ranked: _Ranked, caveats: list[str], notes: list[str]) -> Section:
    importance, order, _ = ranked
    shown = importance.estimate.iloc[ranking(importance.estimate)[:_BARS]]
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
        [_bars(ranked), TextTable(table, ["Feature", *(f"τ = {tau:g}" for tau in shown.columns)])],
        [" ".join(caveats)] if caveats else [],
        notes,
    )


def _effects(rows: ModelSubject, ranked: _Ranked, notes: list[str]) -> Section:
    if len(ranked.moving) > _CURVES:
        notes = [f"The {_CURVES} most important features.", *notes]
    if rows.n_draws > 1 and not rows.posterior:
        notes = ["Bands show how far the members disagree. They are not credible bands.", *notes]
    return Section(
        "Effects",
        "Accumulated local effects: how each quantile changes as one feature rises from its "
        "lowest value or first level. Parallel curves mean a shift; curves that part mean a change "
        "of spread. Each plot has its own vertical scale, and its ticks crowd where the rows are.",
        _main_effects(rows, ranked, _CURVES),
        notes=notes,
    )


def _probabilities(rows: ModelSubject, ranked: _Ranked, notes: list[str]) -> Section:
    if len(ranked.moving) > _CHANCES:
        notes = [f"Effects of the {_CHANCES} most important features.", *notes]
    return Section(
        "Probabilities",
        "Importance and effects again, now on the probability that the target exceeds a value t. "
        "An effect of 0.1 is ten percentage points. Unlike a quantile, a probability moves "
        "smoothly at a mass or a step, and needs no extrapolation past censored rows.",
        [_bars(ranked), *_main_effects(rows, ranked, _CHANCES)],
        notes=notes,
    )


def _main_effects(rows: ModelSubject, ranked: _Ranked, most: int) -> list[Picture]:
    kind = ranked.importance.kind
    effects = [effect_of(rows, j, ranked.points, kind=kind) for j in ranked.moving[:most]]
    least_span = max((np.ptp(effect.effect) for effect in effects), default=0) / 4
    return [_curves(effect, least_span) for effect in effects]


def _curves(effect: Effect, least_span: float) -> Picture:
    def draw(ax: Axes) -> Axes:
        # So that an effect which is only noise looks flat.
        low, high = plots.ale(effect, ax=ax).get_ylim()
        margin = max(least_span - (high - low), 0) / 2
        ax.set_ylim(low - margin, high + margin)
        return ax

    return picture(draw, f"Effect of {effect.features[0]}", effect.features[0])


def _interactions(
    rows: ModelSubject, positions: list[int], ranked: _Ranked, notes: list[str]
) -> Section:
    middle, kind = np.sort(ranked.points)[len(ranked.points) // 2], ranked.importance.kind
    pairs = [effect_of(rows, pair, middle, _PAIR_BINS, kind) for pair in combinations(positions, 2)]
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
    if kind != "quantile":
        notes = ["A probability is bounded, so on it even additive features interact.", *notes]
    return Section(
        "Interactions",
        "What two features do together beyond their own effects: red raises the "
        f"{'quantile' if kind == 'quantile' else 'probability'} and blue lowers it. "
        "The maps share one colour scale.",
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
    # On a mass many rows share a median, and the chance of exceeding it parts them.
    predicted = sample.fitted.predict(rows.codes[candidates])
    medians = predicted.quantile(0.5)
    above = predicted.survival(np.median(medians))
    ranked = candidates[np.lexsort((above, medians))]
    chosen = dict.fromkeys(ranked[int(share * len(ranked))] for share in (0.1, 0.5, 0.9))
    until = _last_seen(y) if is_censored(y) else np.inf
    curves = [_example(rows.only([row]), y[[row]], until, order[:_NAMED]) for row in chosen]
    fans = [
        picture(partial(draw_fan, rows, y, j, None), f"Quantiles along {name}", name)
        for j, name in ((j, rows.names[j]) for j in moving[:3])
    ]
    return Section(
        "Predictions",
        "First, the predicted distributions of rows with a low, a typical and a high median. Then "
        "the predicted quantiles along the leading features: each band should hold its share of "
        f"the {'true values, which censored points only bound' if is_censored(y) else 'points'}.",
        [*curves, *fans],
        notes=[f"The fans show {MOST_POINTS:,} random rows."] * (len(y) > MOST_POINTS)
        + ["Rows that ended before their entry were never seen, so the points lie high."]
        * enters_late(y),
    )


def _example(row: ModelSubject, y: np.ndarray, until: float, positions: list[int]) -> Picture:
    """The row's density, or with a finite `until` its survival up to there. `y` is its own."""
    (lower,), (upper,) = ends(y)
    kind: Kind = "pdf" if until == np.inf else "survival"

    def draw(ax: Axes) -> Axes:
        name = "Observed" if lower == upper else "Censored"
        for end in {lower, upper} - {-np.inf, np.inf}:
            dashes = "-" if lower == upper else "--"
            ax.axvline(end, color=style.VERMILION, linewidth=1.2, linestyle=dashes, label=name)
        draw_curve(row, kind, 0.95, False, ax, until, label="Predicted")
        if lower < upper:
            limits = ax.get_xlim()
            ax.axvspan(*np.clip([lower, upper], *limits), color=style.VERMILION, alpha=0.06, lw=0)
            ax.set_xlim(limits)
        return ax

    values = [f"{row.names[j]} = {written(*row.feature(j))[0]}" for j in positions]
    caption = ", ".join(values + ["…"] * (len(positions) < len(row.names)))
    return picture(draw, "The predicted distribution of one row", caption)
