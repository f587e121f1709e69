"""What totals need from a fit: a mean that adds up on the training rows, and that mean's error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from spqr.data.sample import Sample
from spqr.data.target.observations import ends
from spqr.fitted.prediction.mean_error import MeanError, level_slots
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.prediction.predictive import Predictive

# Of a row under a member. A larger table asks each row of only some of the members.
_EVALUATIONS, _MOST_PANELS = 5000, 10
_ROWS_FOR_SLOPE, _ROWS_FOR_COST, _ROWS_FOR_ERROR = 400, 20_000, 100_000
# The likelihood that a shift may cost: in nats a row, and in nats for the chance in any total.
_FREE_COST, _FREE_COST_OF_CHANCE = 0.003, 5.0
_SECANT_STEPS, _MOST_SHIFT = 4, 3.0
_MOST_INPUTS, _ROWS_PER_INPUT = 64, 10
# In spreads of y: how far the mean may be off along an input about which the rows say nothing.
_PRIOR_ERROR = 0.5
_LEAST_TAIL_ROWS = 15


def for_totals(
    model: FittedModel, sample: Sample, may_shift: bool
) -> tuple[FittedModel, list[str]]:
    """The model with its `shift` and `mean_error`, and a note if its mean still does not add up."""
    fit = _Fit(model, sample)
    gap, notes = fit.gap(), []
    if may_shift and model.network.architecture.warp and (shift := _free_shift(fit, gap)):
        model, residuals, gap = replace(model, shift=shift), fit.residuals - gap * fit.spreads, 0.0
    else:
        residuals = fit.residuals
    if abs(gap) > max(4 * sample.units.standard_error(residuals), 0.02 * fit.typical_size):
        notes = [
            "On the training rows, the predicted means do not add up to the total that was seen: "
            f"they are {abs(gap) * fit.unit:.4g} a row too {'low' if gap > 0 else 'high'}. Check "
            "the kind of target, and its largest values, before you rely on a total."
        ]
    return replace(model, mean_error=_mean_error(fit, residuals, gap)), notes


@dataclass(frozen=True)
class _Fit:
    """A model on its training rows. Lengths of y are in `unit`s, so that no square overflows."""

    model: FittedModel
    sample: Sample

    def each_row(
        self, ask: Callable[[Predictive, np.ndarray], np.ndarray], most: float
    ) -> np.ndarray:
        """`ask(prediction, rows)`, for the `rows(most)`.

        The members are dealt into panels, and the rows among the panels. A sum over the rows is
        then that of the whole ensemble but for a little noise, at a fraction of the cost.
        """
        rows, n_members = self.rows(most), self.model.n_members
        n_panels = np.clip(len(self.sample) * n_members // _EVALUATIONS, 1, _MOST_PANELS)
        panel_of_member = np.arange(n_members) % n_panels
        panels = panel_of_member[np.arange(len(rows)) % n_members]
        answers = []
        for panel in np.unique(panels):
            model = self.model.select(np.flatnonzero(panel_of_member == panel))
            own = rows[panels == panel]
            answers.append(ask(model.predict(self.sample.codes[own]), own))
        return np.concatenate(answers)[np.argsort(panels, kind="stable").argsort()]

    def rows(self, most: float) -> np.ndarray:
        """The first of the rows in a random order."""
        return self._order[: int(min(most, len(self._order)))]

    def mean_of(self, values: np.ndarray) -> float:
        """Of the answers of `each_row`, by weight."""
        return np.average(values, weights=self.sample.units.shares[self.rows(len(values))])

    @cached_property
    def _order(self) -> np.ndarray:
        return np.random.default_rng(0).permutation(len(self.sample))

    @cached_property
    def _moments(self) -> np.ndarray:
        moments = self.each_row(lambda predicted, _: predicted._rows.means_and_spreads(), math.inf)
        return moments[self._order.argsort()]

    @cached_property
    def unit(self) -> float:
        return self.sample.units.shares @ self._moments[:, 2] or 1.0

    @property
    def means(self) -> np.ndarray:
        return self._moments[:, 0] / self.unit

    @property
    def spreads(self) -> np.ndarray:
        return (self._moments[:, 2] / self.unit).clip(1e-12)

    @property
    def typical_size(self) -> float:
        return self.sample.units.shares @ np.abs(self.means)

    @cached_property
    def residuals(self) -> np.ndarray:
        """y less its mean, (n,). Where y was censored, normal scores stand in for them."""
        y = self.sample.y
        if self.sample.target.is_complete:
            return ends(y)[0] / self.unit - self.means
        pit = self.each_row(lambda predicted, rows: predicted._pit(y[rows]), math.inf)
        return self.spreads * special.ndtri(pit.clip(1e-6, 1 - 1e-6))[self._order.argsort()]

    def gap(self) -> float:
        """The mean residual of all of the table's rows, if that can be known."""
        if not self.sample.target.is_complete:
            return 0.0
        if not self.sample.stream:
            return self.sample.units.shares @ self.residuals
        gaps, weights = [], []
        for piece, *_ in self.sample.pieces():
            fit = _Fit(self.model, piece)
            gaps.append(fit.gap() * fit.unit / self.unit)
            weights.append(piece.units.weight.sum())
        return np.average(gaps, weights=weights)


def _free_shift(fit: _Fit, gap: float) -> float:
    """The shift that closes the gap, or 0 if that would cost accuracy."""
    if not gap:
        return 0.0

    def shifted(shift: float) -> _Fit:
        return replace(fit, model=replace(fit.model, shift=shift))

    def closed(shift: float) -> float:
        means = shifted(shift).each_row(lambda predicted, _: predicted.mean(), _ROWS_FOR_SLOPE)
        return fit.mean_of(means / fit.unit - fit.means[few]) / fit.mean_of(fit.spreads[few])

    def log_likelihood(shift: float) -> float:
        y = fit.sample.y
        return fit.mean_of(
            shifted(shift).each_row(lambda d, at: d._log_prob(y[at]), _ROWS_FOR_COST)
        )

    # The mean is nearly straight in the shift, so each step of the secant gains a digit or more.
    few, shift = fit.rows(_ROWS_FOR_SLOPE), float(np.clip(gap, -1, 1))
    for _ in range(_SECANT_STEPS):
        if not (reached := closed(shift)) / shift > 0:
            return 0.0
        shift = float(np.clip(shift * gap / reached, -_MOST_SHIFT, _MOST_SHIFT))
        if abs(reached - gap) < 0.1 * abs(gap):
            break
    else:
        return 0.0
    free = _FREE_COST + _FREE_COST_OF_CHANCE / fit.sample.units.worth()
    return shift if log_likelihood(0.0) - log_likelihood(shift) <= free else 0.0


def _mean_error(fit: _Fit, residuals: np.ndarray, gap: float) -> MeanError:
    """Its factor is from the sandwich A⁻¹ B A⁻¹ of Σᵢ sᵢ xᵢ (yᵢ − μᵢ) = 0.

    With shares s, spreads σ and uᵢ = sᵢ σᵢ xᵢ, A = Σᵢ uᵢ xᵢᵀ and B = φ (Σᵢ uᵢ uᵢᵀ + ρ Σᵢ≠ⱼ uᵢ uⱼᵀ),
    where the pairs lie within units. φ ≥ 1 is how much wider the residuals are than the model says.
    A level without an input in x has the same, as if it were a table of its own.
    """
    sample, rows = fit.sample, fit.rows(_ROWS_FOR_ERROR)
    units, spreads, residuals = sample.units[rows], fit.spreads[rows], residuals[rows]
    inputs, x = _telling_inputs(fit, rows)
    shares = units.shares
    u = (shares * spreads)[:, None] * x
    by_unit = sparse.csr_array((np.ones(len(u)), (units.index, np.arange(len(u)))))
    alone, of_units, correlation = u.T @ u, by_unit @ u, units.correlation(residuals / spreads)
    sampled = len(rows) / (sample.stream.n_weighted if sample.stream else len(sample))
    noise = sampled * alone + correlation * (of_units.T @ of_units - alone)

    dispersion = max(1, np.sum((shares * residuals) ** 2) / alone[0, 0])
    dispersion *= _for_few_units(units.worth(correlation > 0)) / _share_seen(sample)
    noise *= dispersion
    slope = u.T @ x
    ridge = np.diag(np.r_[0, np.ones(len(inputs))]) * noise[0, 0] / slope[0, 0] / _PRIOR_ERROR**2
    inverse = np.linalg.pinv(slope + ridge, hermitian=True)
    covariance = inverse @ (noise + (_PRIOR_ERROR * ridge) ** 2) @ inverse
    covariance[0, 0] += gap**2
    variances, axes = np.linalg.eigh(covariance)

    levels = [np.empty((2, 0))]
    for column, slots, size in level_slots(sample.features, sample.codes[rows]):
        own = sparse.csr_array((u[:, 0], (np.arange(len(u)), slots)), shape=(len(u), size))
        sums, squares = own.sum(0), own.power(2).sum(0)
        noises = sampled * squares + correlation * ((by_unit @ own).power(2).sum(0) - squares)
        precisions = _PRIOR_ERROR**-2 + sums**2 / (dispersion * noises).clip(1e-300)
        has_input = (sums > 0) & (column in sample.features.sources[inputs])
        levels.append(np.array([sums / sums.sum(), np.where(has_input, 0, 1 / precisions)]))
    factor = axes * np.sqrt(variances.clip(0))
    return MeanError(inputs, factor, np.hstack(levels), _tail_indices(fit))


def _telling_inputs(fit: _Fit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the inputs that go most with the mean, and the rows' x of `MeanError`.

    A category gives all of its inputs or none.
    """
    features = fit.sample.features
    x, positions = features.plain(features.inputs(fit.sample.codes[rows]))
    centred, deviations = x - x.mean(0, float), x.std(0, float)
    strengths = np.abs(fit.means[rows] @ centred) / deviations.clip(1e-12)
    best = np.argsort(-strengths)[: min(_MOST_INPUTS, len(rows) // _ROWS_PER_INPUT)]
    sources = features.sources
    for column, _, _ in level_slots(features, fit.sample.codes[:0]):
        is_own = sources[positions[best]] == column
        best = best if is_own.sum() == np.sum(sources == column) else best[~is_own]
    return positions[best], np.column_stack([np.ones(len(x)), x[:, best]])


def _for_few_units(count: float) -> float:
    """The factor on an estimated variance with which a normal 90% interval is Student's."""
    freedom = max(count - 1, 2)
    return (1 + 1 / freedom) * (special.stdtrit(freedom, 0.95) / special.ndtri(0.95)) ** 2


def _share_seen(sample: Sample) -> float:
    """Of the rows, whose value has an upper end. The rest say little of the mean."""
    return max(sample.units.shares @ np.isfinite(ends(sample.y)[1]), 1 / len(sample))


def _tail_indices(fit: _Fit) -> np.ndarray:
    """Hill's estimates, from the rows that lie farthest from their own medians, in spreads."""
    target, indices = fit.sample.target, np.full(2, np.inf)
    if not target.is_complete:
        return indices
    rows = fit.rows(_ROWS_FOR_ERROR)
    medians = fit.each_row(lambda predicted, _: predicted.quantile(0.5), _ROWS_FOR_ERROR)
    distances = (ends(fit.sample.y)[0][rows] - medians) / fit.unit / fit.spreads[rows]
    for place, side in enumerate((-1, 1)):
        beyond = np.sort(side * distances[side * distances > 0])
        count = int(min(2 * math.sqrt(len(rows)), len(beyond) / 10))
        if count >= _LEAST_TAIL_ROWS and math.isinf(target.support[place]):
            indices[place] = 1 / np.log(beyond[-count:] / beyond[-count - 1]).mean().clip(1e-6)
    return indices
