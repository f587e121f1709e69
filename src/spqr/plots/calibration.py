"""Is the model right? The Q-Q plot of the PIT, and predicted survival against Kaplan–Meier."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import special

from spqr.data.target.observations import Histories, exact_values, histories
from spqr.data.target.steps import multiples
from spqr.errors import InputError
from spqr.explain.ale import is_known
from spqr.explain.model_and_rows import ModelSubject, observed_rows, spaced, written
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.predictor import Predictor
from spqr.fitted.scores import survival
from spqr.plots import style
from spqr.plots.uncertainty import Uncertainty

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

NO_KAPLAN_MEIER = (
    "Kaplan–Meier and the Brier score need to know who is left at each time, which rows censored "
    "on the left or to an interval do not tell."
)
_POINTS = 400
_BLOCK_VALUES = 2**20


def pit(model: Predictor, X: Any, y: Any, *, draws: bool = False, ax: Axes | None = None) -> Axes:
    """Sorted values of F(yᵢ | xᵢ) against the uniform's. A calibrated model follows the diagonal.

    The grey band holds each point with probability 95% if the model is right and the rows are
    independent and held out. Where the CDF jumps at yᵢ, the value is drawn from within the jump.
    Censored rows are refused: `kaplan_meier` checks those.

    Args:
        draws: also show the curve of every draw or member.
    """
    rows, observed = observed_rows(model, X, y)
    observed = exact_values(observed, "The PIT, unlike plots.kaplan_meier,")
    values = rows.predicted._pit(observed)
    ax = style.axes(ax, (4.6, 4.4))
    if draws and rows.n_draws > 1:
        ranks = spaced(len(observed), _POINTS)
        curves = _member_curves(rows.fitted, rows.codes, observed, values, ranks)
        members = Uncertainty(rows.n_draws, rows.posterior, level=None, each=True)
        members.along(ax, (ranks + 1) / (len(observed) + 1), curves, style.BLUE)
        members.add_to_legend(ax)
    return draw_pit(values, ax)


def draw_pit(values: np.ndarray, ax: Axes) -> Axes:
    """The k-th smallest of n uniform values is Beta(k, n + 1 − k), with mean k / (n + 1)."""
    n = len(values)
    ranks = spaced(n, _POINTS)
    expected = (ranks + 1) / (n + 1)
    limits = special.betaincinv(ranks + 1, n - ranks, [[0.025], [0.975]])
    ax = style.axes(ax)
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8)
    ax.plot(
        expected,
        np.sort(values)[ranks],
        color=style.BLUE,
        marker="." if n < 50 else "",
        label=f"{n:,} {'row' if n == 1 else 'rows'}",
    )
    name = "95% if calibrated"
    ax.fill_between(expected, *limits, color=style.GREY, alpha=0.3, linewidth=0, label=name)
    ax.plot(expected, limits.T, color=style.GREY, linewidth=0.5)  # shows through any draws
    ax.set(xlabel="Uniform quantile", ylabel="PIT quantile", xlim=(-0.01, 1.01), ylim=(-0.01, 1.01))
    style.legend(ax)
    return ax


def _member_curves(
    fitted: FittedModel, codes: np.ndarray, y: np.ndarray, values: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """Each member's sorted PIT values at `ranks`, (S, len(ranks)), a few members at a time.

    Within a mass, a row lies as far up each member's jump as `values` puts it in the mixture's.
    """
    below, through = fitted.predict(codes)._pit_range(y)
    share = np.divide(values - below, through - below, out=np.ones(len(y)), where=through > below)
    size, curves = max(1, _BLOCK_VALUES // len(y)), []
    for start in range(0, fitted.n_members, size):
        members = fitted.select(slice(start, start + size)).predict(codes, by_member=True)
        below, through = members._pit_range(y)
        curves.append(np.sort(below + share[:, None] * (through - below), axis=0)[ranks].T)
    return np.concatenate(curves)


def log_pit(writer: "SummaryWriter", pit_values: Any) -> None:
    """Add the Q-Q plot of PIT values to the Images tab, as `calibration/pit`."""
    figure, ax = style.detached_axes((4.6, 4.4))
    draw_pit(np.asarray(pit_values, dtype=float), ax)
    # Drawn here, because the writer's own add_figure goes through pyplot.
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3]
    writer.add_image("calibration/pit", pixels, dataformats="HWC")


def kaplan_meier(
    model: Predictor,
    X: Any,
    y: Any,
    feature: Any = None,
    *,
    groups: int = 3,
    ax: Axes | None = None,
) -> Axes:
    """The mean predicted survival of groups of rows, over their Kaplan–Meier estimates.

    If the model is right, each smooth curve keeps mostly within the pointwise 95% band of its
    steps. A curve ends where its group has no rows left.

    Under late entry both start where 20 of the group's rows are at risk, and the smooth curve
    follows the mean predicted hazard of the rows at risk.

    Args:
        y: exact or right-censored, as from `spqr.censored`.
        feature: group the rows by this feature, and not by their predicted survival.
        groups: how many, of about equal size. A category has one for each level, up to six.
    """
    if not isinstance(groups, Integral) or not 1 <= groups <= len(style.PALETTE):
        raise InputError(f"groups must be from 1 to {len(style.PALETTE)}, but got {groups!r}.")
    rows, observed = observed_rows(model, X, y)
    position = None if feature is None else rows.locate(feature)
    return draw_kaplan_meier(rows, observed, position, groups, ax)


def draw_kaplan_meier(
    rows: ModelSubject, y: np.ndarray, position: int | None, n_groups: int, ax: Axes | None
) -> Axes:
    if (everyone := histories(y)) is None:
        raise InputError(NO_KAPLAN_MEIER)
    if position is None:
        since = np.full(len(y), survival.well_watched_from(everyone))
        at = times_to_draw(rows.fitted, everyone)
        curves = rows.predicted._given(since)._curves("survival", at)
        groups = _by_risk(curves.mean(axis=1), n_groups)
    else:
        groups = _by_feature(rows, position, n_groups)

    ax = style.axes(ax)
    colours = style.level_colours(range(len(groups))) if position is None else style.PALETTE
    for (name, members), colour in zip(groups.items(), colours, strict=False):
        kept, own = survival.well_watched(Histories(*(part[members] for part in everyone)))
        at = times_to_draw(rows.fitted, own)
        draw_estimate(ax, (at[0], 1), survival.survival_estimate(own), colour)
        predicted = rows.predicted[members][kept]._given(own.entry)._curves("survival", at)
        curve = 1 - survival.expected_incidence(own, at, 1 - predicted[:, None])[0]
        ax.plot(at, curve, color=colour, linewidth=1.8, label=f"{name} (n = {members.sum():,})")
    ax.plot([], [], color=style.GREY, linewidth=0.8, label="Kaplan–Meier, 95% band")
    ax.set(ylim=(0, 1.02), ylabel="Survival")
    style.number_axis(ax.xaxis, rows.target)
    style.legend(ax)
    return ax


def times_to_draw(fitted: FittedModel, rows: Histories) -> np.ndarray:
    """From the first entry, or zero if times start near it, with both sides of visible jumps."""
    time, step = rows.time, fitted.target.step
    first, last = time.min(), time.max()
    first = 0 if 0 < first < last / 4 else first
    first = rows.entry.min() if np.isfinite(rows.entry).all() else first
    jumps = np.array(fitted.target.masses)
    if step and (last - first) / step <= style.MOST_STEPS:
        jumps = multiples(np.arange(first // step, last // step + 2), step)
    jumps = jumps[(first <= jumps) & (jumps <= last)]
    spread = np.r_[np.linspace(first, last, 60), np.quantile(time, np.linspace(0, 1, 30))]
    return np.unique(np.r_[spread, jumps, jumps - 1e-6 * (last - first)])


def _by_risk(mean_survival: np.ndarray, n_groups: int) -> dict[str, np.ndarray]:
    parts = _equal_parts(-mean_survival, n_groups)
    names = {1: ["All"], 2: ["Low risk", "High risk"], 3: ["Low risk", "Middle", "High risk"]}
    numbered = [f"Risk {number}" for number in range(1, len(parts) + 1)]
    return dict(zip(names.get(len(parts), numbered), parts, strict=True))


def _by_feature(rows: ModelSubject, position: int, n_groups: int) -> dict[str, np.ndarray]:
    column, codes = rows.feature(position)
    known = is_known(column, codes)
    if not known.any():
        raise InputError(f"Column {rows.names[position]!r} is missing in every row.")
    distinct, counts = np.unique(codes[known], return_counts=True)
    if column.kind == "category" or len(distinct) <= n_groups:
        commonest = np.sort(distinct[np.argsort(-counts, kind="stable")[: len(style.PALETTE)]])
        parts = [codes == code for code in commonest]
    else:
        parts = _equal_parts(codes, n_groups)
    groups: dict[str, np.ndarray] = {}
    for part in parts:
        ends = np.array([codes[part].min(), codes[part].max()])
        name = " to ".join(dict.fromkeys(written(column, ends)))
        name = name if column.kind == "category" else f"{rows.names[position]}: {name}"
        groups[f"{name}, part {len(groups) + 1}" if name in groups else name] = part
    return groups


def _equal_parts(values: np.ndarray, n_parts: int) -> list[np.ndarray]:
    """Masks of the rows, by rising value. Equal values stay together, and NaN is in none."""
    cuts = np.nanquantile(values, np.arange(1, n_parts) / n_parts, method="inverted_cdf")
    part = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
    return [part == index for index in np.unique(part[part >= 0])]


def draw_estimate(
    ax: Axes, origin: tuple[float, float], estimate: tuple[np.ndarray, ...], colour: Any
) -> None:
    """The steps from `origin` on, given their times, heights and variances, and a log-log band."""
    times, heights, variances = (part[spaced(len(part), _POINTS)] for part in estimate)
    with np.errstate(all="ignore"):  # There is no band at 0 or 1.
        reach = special.ndtri(0.975) * np.sqrt(variances) / (heights * np.log(heights))
        band = heights ** np.exp([-reach, reach])
    at, (middle, low, high) = (
        np.r_[origin[0], times],
        (np.r_[origin[1], p] for p in (heights, *band)),
    )
    ax.fill_between(at, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
    ax.step(at, middle, where="post", color=colour, linewidth=0.8)
