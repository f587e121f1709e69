"""Quantile treatment effects: each arm's CDF, averaged over the rows under a Bayesian bootstrap."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.base import clone

from spqr.data.inputs import as_table, refuse_rows, with_columns, with_index
from spqr.data.names import find_columns
from spqr.data.rows.units import Units
from spqr.data.target.observations import as_target, ends, entries, refuse_targets
from spqr.data.target.scale import TargetScale
from spqr.errors import DataWarning, InputError
from spqr.estimator.paper import SPQR, copy_for
from spqr.estimator.plan import seed_of
from spqr.estimator.propensity import find_arms, measure_overlap
from spqr.explain.model_and_rows import spaced
from spqr.explain.treatment import Overlap, Population, TreatmentEffect, check_levels
from spqr.methods import method_of
from spqr.options import EffectOptions
from spqr.silence import silenced

_BOOTSTRAP_DRAWS, _POSTERIOR_DRAWS = 1000, 400
# The levels at which each arm's observed quantiles enter the grid. They crowd in the tails.
_GRID_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 81))) / 2
_ROWS_AT_ONCE = 1024


def treatment_effect(
    model: SPQR,
    X: Any,
    y: Any,
    treatment: str | int,
    tau: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
    *,
    population: Population = "all",
    treated: Any = None,
    propensity: Any = None,
    groups: Any = None,
    folds: int = 5,
    level: float = 0.95,
) -> TreatmentEffect:
    """What a treatment does to the quantiles, the CDF and the mean of y.

    The effects are causal only if nothing confounds beyond X. With MLE or MAP they are cross-fitted
    and doubly robust. With a method that draws from the posterior, they come from those draws.

    Args:
        model: an estimator, of which copies are fitted. Its `random_state` seeds every step.
        treatment: the name or index of a column of X that takes two values.
        population: "all" rows, or the "treated".
        treated: the value that marks them. By default the greater, or the later in order.
        propensity: a scikit-learn classifier. A `Pipeline` gets the other columns of X as they are,
            and any other gets them as scaled numbers. By default a logistic regression and boosted
            trees, stacked.
        groups: a label per row. The rows of a group share a fold, and are resampled together.
        folds: of the cross-fitting.
        level: of the intervals.
    """
    if not isinstance(model, SPQR):
        raise InputError(f"treatment_effect needs an SPQR or AdaptiveSPQR, but got {model!r}.")
    asked = EffectOptions(population=population, folds=folds, level=level)
    levels, table = check_levels(tau), as_table(X)
    name = _column_name(treatment, list(table.frame.columns))
    frame = with_index(table, [model.get_params().get("time")]).frame
    checked = as_target(y, len(frame))
    reason = "A treatment effect needs each row's value: the weights do not correct for censoring."
    refuse_targets(checked, np.less(*ends(checked)), "is censored", reason)
    reason = "The weights of a treatment effect do not correct for that."
    refuse_targets(checked, entries(checked) > -np.inf, "entered late", reason)
    sample = copy_for(model, "")._prepare(X, y, None, groups)
    if sample.features.array_size:
        raise InputError(
            "A treatment's propensity cannot be learned from a column of arrays. Spread their "
            "values, or an embedding of them, over ordinary columns."
        )
    model = _with_constraints_by_name(model, sample.features.constraints, name)
    lacking = frame[name].isna().to_numpy() & sample.used
    refuse_rows(frame[name], lacking, f"The treatment {name!r}", "is missing", "Drop such rows.")

    frame, outcome = frame[sample.used], sample.target.snap(ends(sample.y)[0])
    arms = find_arms(frame[name], treated, sample.units)
    is_treated = (frame[name] == arms[1]).to_numpy(bool)
    seed = seed_of(model.get_params()["random_state"]) % 2**32
    held_out = sample.units.folds(asked.folds, seed, stratify_by=[is_treated])
    confounders = frame.drop(columns=name)
    overlap = measure_overlap(
        confounders, is_treated, propensity, sample.units, held_out, asked.population, seed
    )
    for line in overlap.advice:
        warnings.warn(line, DataWarning, stacklevel=2)

    grid, points = _grid(outcome, overlap, sample.target)
    coded = frame.copy(deep=False)
    coded[name] = 1.0 * is_treated
    study = _Study(coded, name, outcome, sample.units, overlap, points, seed)
    if posterior := method_of(model.get_params()).posterior:
        draws, notes = study.from_posterior(model)
        how = "the posterior and the Bayesian bootstrap"
    else:
        draws, notes = study.doubly_robust(model, held_out), []
        how = f"doubly robust, cross-fitted on {asked.folds} folds"
    return TreatmentEffect(
        target=sample.target.name,
        treatment=name,
        arms=arms,
        tau=levels,
        level=asked.level,
        posterior=posterior,
        method=f"{model._name} by {model.get_params()['method'].upper()}, {how}",
        overlap=overlap,
        observed=outcome,
        grid=grid,
        step=sample.target.step,
        # A weighted CDF can dip. Sorting it never takes it further from the truth.
        cdf_draws=np.sort(draws[..., :-1]).clip(0, 1),
        mean_draws=draws[..., -1],
        notes=notes,
    )


@dataclass(frozen=True)
class _Study:
    """Both ways to the arms' CDFs at G `points`, with the mean after them, (1 + draws, 2, G + 1).

    The estimate comes first. A draw weighs each independent unit by an exponential variable.
    In X the treatment is 0 or 1.
    """

    X: pd.DataFrame
    treatment: str
    y: np.ndarray
    units: Units
    overlap: Overlap
    points: np.ndarray
    seed: int

    def doubly_robust(self, model: SPQR, folds: list[np.ndarray]) -> np.ndarray:
        """Fₐ(y) = mean Fₐ(y | xᵢ) + Σ wₐᵢ (1{yᵢ ≤ y} − Fₐ(y | xᵢ)) / Σ wₐᵢ.

        Each Fₐ(y | xᵢ) is from a fit that never saw row i, and w is `Overlap.weights`. The second
        term is near zero if the model is right, and removes its bias if the weights are.
        """
        shape = (2, 2, 1 + _BOOTSTRAP_DRAWS)  # arms, terms, draws
        sums, totals = np.zeros((*shape, len(self.points) + 1)), np.zeros((*shape, 1))
        everyone = np.broadcast_to(self.overlap.in_population, (2, len(self.y)))
        weights = np.stack([everyone, self.overlap.weights], axis=1)
        for number, held_out in enumerate(folds, start=1):
            rest = np.delete(np.arange(len(self.y)), held_out)
            fitted = copy_for(model, f"fold-{number}")
            fitted.fit(self.X.iloc[rest], self.y[rest], groups=self.units[rest].groups)
            for rows, predicted in self._predictions(fitted, self.X, held_out):
                seen = np.column_stack([self.y[rows, None] <= self.points, self.y[rows]])
                factors = self.units.bootstrap(rows, _BOOTSTRAP_DRAWS, self.seed)
                resampled = weights[:, :, None, rows] * np.vstack([np.ones(len(rows)), factors])
                sums += resampled @ np.stack([predicted, seen - predicted], axis=1)
                totals += resampled.sum(-1, keepdims=True)
        return (sums / totals).sum(1).swapaxes(0, 1)

    def from_posterior(self, model: SPQR) -> tuple[np.ndarray, list[str]]:
        """Fₐ(y) = Σ uᵢ Fₐ(y | xᵢ) for each draw, with one flat Dirichlet u for both arms.

        The propensity is a feature, so that the prior cannot shrink the confounding away (Xu, Yang
        and Reich, arXiv 2211.01591). The fit's advice is returned too.
        """
        X = with_columns(self.X, {"propensity": logit(self.overlap.propensity.clip(1e-3, 0.999))})
        fitted = copy_for(model, "posterior").fit(X, self.y, groups=self.units.groups)
        members = spaced(fitted._fitted.n_members, _POSTERIOR_DRAWS)
        population = np.flatnonzero(self.overlap.in_population)
        factors = self.units.bootstrap(np.arange(len(X)), len(members), self.seed)
        draws = []
        for member, weight in zip(members, factors, strict=True):
            one = copy.copy(fitted)._adopt(fitted._fitted.select(member[None]), fitted.summary())
            parts = self._predictions(one, X, population)
            draws.append(
                sum(weight[rows] @ each for rows, each in parts) / weight[population].sum()
            )
        return np.array([np.mean(draws, axis=0), *draws]), fitted.summary().advice

    def _predictions(
        self, model: SPQR, X: pd.DataFrame, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of the rows, and their CDF and mean under each arm, (2, rows, G + 1)."""
        for run in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
            both = X.take(np.tile(run, 2))
            both[self.treatment] = np.repeat([0.0, 1.0], len(run))
            # That a fold lacks a rare level says nothing about the caller's data.
            with silenced(DataWarning):
                figures = np.column_stack(
                    [model.predict_cdf(both, self.points), model.predict(both)]
                )
            yield run, figures.reshape(2, len(run), -1)


def _with_constraints_by_name(model: SPQR, constraints: dict[str, int], treatment: str) -> SPQR:
    """So that they still find their columns once the propensity has joined those."""
    if treatment in constraints:
        raise InputError(
            f"monotonic_cst constrains the treatment {treatment!r}, whose effect is what is to be "
            "estimated. Leave it free."
        )
    if model.get_params().get("monotonic_cst") is None:
        return model
    return clone(model).set_params(monotonic_cst=constraints)


def _grid(y: np.ndarray, overlap: Overlap, target: TargetScale) -> tuple[np.ndarray, np.ndarray]:
    """Values of y between which a CDF is near a line, and the points at which to take it.

    A value that rows share stands twice, and its first point lies just below it.
    """
    own = [np.quantile(y[rows], _GRID_LEVELS, method="inverted_cdf") for rows in overlap.in_arm]
    values = np.unique(np.concatenate([*own, target.masses]))
    distinct, counts = np.unique(y, return_counts=True)
    jumps = values[target.is_mass(values) | np.isin(values, distinct[counts > 1])]
    hair = target.step / 2 if target.step else 1e-6 * np.diff(values).min()
    below = np.minimum(jumps - hair, np.nextafter(jumps, -np.inf))
    return np.sort(np.r_[values, jumps]), np.sort(np.r_[values, below])


def _column_name(treatment: Any, names: list[str]) -> str:
    if isinstance(treatment, str):
        return names[find_columns([treatment], names)[0]]
    if isinstance(treatment, Integral) and 0 <= int(treatment) < len(names):
        return names[int(treatment)]
    raise InputError(
        "treatment must be the name or the index of a column of X, but got "
        f"{treatment if np.ndim(treatment) == 0 else type(treatment).__name__!r}."
    )
