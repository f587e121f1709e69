"""What an MCMC fit reports about itself."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spqr.fitted.storage.summary import Summary

_MAX_RHAT = 1.05
_MIN_ESS = 100
_MAX_BAND_SHIFT = 0.1


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PosteriorSummary(Summary):
    """An MCMC fit. Log-likelihoods are in y's own units, and summed over rows.

    Attributes:
        iterations, warmup, thin: per chain. The iterations include the warm-up.
        target_accept: None if the step size was fixed.
        max_steps: the most leapfrog steps that a move was allowed.
        elpd_loo, elpd_loo_se, p_loo: PSIS-LOO, its standard error and its effective parameters.
            A row is left out with all of its group.
        elpd_waic: WAIC on the same scale. Higher is better for both.
        pareto_k: PSIS's tail shape for each row that was used; infinite where it has no estimate.
        rhat, ess: the worst R-hat and the least bulk effective sample size, over the
            log-likelihood and three predicted quantiles of eight rows; for a quantile on a mass or
            a step, the CDF there. NaN with too few draws.
        band_shift: by what share of its width the ends of a quantile's 95% band would typically
            move in another run. NaN with too few draws; None if an earlier release made the fit.
        recipe: that of `AdaptiveSPQR`.
        accept_rate, divergences, saturation: over all moves after the warm-up, the mean acceptance
            probability, how many diverged, and the share that took `max_steps`.
        step_sizes: after the warm-up, (chains,).
        log_likelihood, accept_prob, n_steps, diverged: of each kept draw, (chains, draws).
        input_scales: the prior scale σλ of each of `input_names`, (chains, draws, inputs).
    """

    _kind: ClassVar[str] = "posterior"

    algorithm: str
    engine: str
    iterations: int
    warmup: int
    thin: int
    target_accept: float | None
    max_steps: int
    elpd_loo: float
    elpd_loo_se: float
    p_loo: float
    elpd_waic: float
    pareto_k: np.ndarray
    rhat: float
    ess: float
    accept_rate: float
    divergences: int
    saturation: float
    step_sizes: np.ndarray
    log_likelihood: np.ndarray
    accept_prob: np.ndarray
    n_steps: np.ndarray
    diverged: np.ndarray
    input_names: list[str]
    input_scales: np.ndarray
    band_shift: float | None = None
    recipe: str = ""

    @property
    def chains(self) -> int:
        return len(self.log_likelihood)

    @property
    def draws(self) -> int:
        """How many each chain kept."""
        return self.log_likelihood.shape[1]

    @property
    def prior_scales(self) -> dict[str, float]:
        """The posterior median of `input_scales`, by name."""
        medians = np.median(self.input_scales, axis=(0, 1)).tolist()
        return dict(zip(self.input_names, medians, strict=True))

    @property
    def advice(self) -> list[str]:
        lines = self._on_steps(), self._on_mixing(), self._on_bands(), self._on_loo()
        return [line for line in lines if line] + super().advice

    def _on_steps(self) -> str | None:
        target = self.target_accept
        cure = "Lower step_size, or leave it None to adapt."
        if self.divergences:
            cure = f"Raise target_accept above {target:g}." if target else cure
            moves = self.chains * (self.iterations - self.warmup)
            return f"{self.divergences:,} of {moves:,} moves diverged, which can bias draws. {cure}"
        if self.accept_rate < (target - 0.15 if target else 0.6):
            cure = "Raise warmup." if target else cure
            return f"The mean acceptance is low, at {self.accept_rate:.2f}. {cure}"
        return None

    def _on_mixing(self) -> str | None:
        if math.isnan(self.rhat) or math.isnan(self.ess):
            return "There are too few draws to judge convergence. Raise iterations."
        if self.rhat <= _MAX_RHAT and self.ess >= _MIN_ESS:
            return None
        fault = (
            f"The chains have not mixed: R-hat is {self.rhat:.2f} (aim for {_MAX_RHAT} or less) "
            f"and ESS {self.ess:.0f} (aim for {_MIN_ESS} or more)."
        )
        if self.saturation < 0.2:
            return f"{fault} Raise iterations."
        deeper = f"set max_tree_depth={self.max_steps.bit_length() + 2}"
        cure = deeper if self.algorithm == "nuts" else "use algorithm='nuts'"
        return f"{fault} Many moves were cut short: {cure}, or raise iterations."

    def _on_bands(self) -> str | None:
        if not (shift := self.band_shift or 0) > 0:
            return None
        verdict = (
            f"Another run would move the ends of 95% bands by about {shift:.0%} of their width"
        )
        if shift > _MAX_BAND_SHIFT:
            chains = math.ceil(self.chains * (shift / _MAX_BAND_SHIFT) ** 2)
            return f"{verdict}. For {_MAX_BAND_SHIFT:.0%}, set chains={chains}."
        if self.rhat > _MAX_RHAT:
            return (
                f"{verdict}. So the chains together are repeatable, though they may all miss or "
                "misweigh a mode."
            )
        return None

    def _on_loo(self) -> str | None:
        if not (count := self._n_unreliable_rows()):
            return None
        return (
            f"elpd_loo may be too high: Pareto k is above {self._k_limit():.2f} for {count:,} of "
            f"{self.n_rows:,} rows. Raise iterations, look for outliers where pareto_k is "
            "largest, or compare models on held-out rows."
        )

    def _k_limit(self) -> float:
        """Up to which k this many draws give a reliable estimate (Vehtari et al., 2024)."""
        return min(1 - 1 / math.log10(max(self.log_likelihood.size, 10)), 0.7)

    def _n_unreliable_rows(self) -> int:
        return int((self.pareto_k > self._k_limit()).sum())

    def _details(self) -> dict[str, str]:
        thinned = f", thinned by {self.thin}" if self.thin > 1 else ""
        target = f"target {self.target_accept:g}" if self.target_accept else "fixed step"
        limit = "tree depth" if self.algorithm == "nuts" else "step limit"
        recipe = f", {self.recipe} recipe" if self.recipe else ""
        bands = f"would move by {self.band_shift or 0:.0%} of their width in another run"
        return {
            "sampler": f"{self.algorithm.upper()}, {self.engine} engine{recipe}",
            "draws": f"{self.chains} × {self.draws:,}, after {self.warmup:,} of warm-up{thinned}",
            "elpd LOO": f"{self.elpd_loo:.1f} ± {self.elpd_loo_se:.1f}, p_loo {self.p_loo:.1f}",
            "elpd WAIC": f"{self.elpd_waic:.1f}",
            "Pareto k": f"at most {self.pareto_k.max():.2f}",
            "acceptance": f"{self.accept_rate:.2f} ({target})",
            "divergences": f"{self.divergences:,}",
            limit: f"{self.saturation:.0%} of moves took all {self.max_steps:,} steps",
            "R-hat": f"{self.rhat:.3f} at worst",
            "ESS": f"{self.ess:,.0f} at least",
        } | ({"95% bands": bands} if (self.band_shift or 0) > 0 else {})

    def _results(self) -> dict[str, float]:
        return {"elpd_loo": self.elpd_loo, "elpd_waic": self.elpd_waic}
