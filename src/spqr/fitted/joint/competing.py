"""Competing risks as the chain f(time | x) P(cause | time, x)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spqr.data.target.causes import Causes, cause_target
from spqr.data.target.observations import histories
from spqr.fitted.joint import chain
from spqr.fitted.joint.codes import extended
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.scores import evaluation, survival

_STRATA = 256


@dataclass(frozen=True)
class CompetingRisks:
    """The two links, for K causes.

    Rows are given as `codes_by_link`. A target is given as a censored time and as `places`, each
    row's index into the causes or −1.
    """

    time: FittedModel
    cause: FittedModel

    @property
    def causes(self) -> Causes:
        return self.cause.target.causes

    def incidence(self, codes: np.ndarray, after: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Fₖ(y) = ∫₀^F(y) P(k | Q(u), x) du given time > after, (n, K, G), for y (G,) or (n, G).

        F and Q are the time's CDF and quantiles. P is taken to be constant within each stratum of
        u. So the curves never fall, and they add up to F exactly.
        """
        edges, points = chain.strata(_STRATA), np.broadcast_to(y, (len(codes), y.shape[-1]))

        def block(rows: slice) -> np.ndarray:
            alive = self.time.predict(codes[rows, 0])._given(after[rows])
            times = alive.quantile((edges[:-1] + edges[1:]) / 2)
            own = chain.on_jumps(edges, self.time.target, times, alive._cdf_of_z)
            shares = self._shares(codes[rows].repeat(_STRATA, axis=0), times.ravel())
            masses = shares.reshape(*times.shape, -1) * np.diff(own)[..., None]
            totals = np.pad(masses.cumsum(1), ((0, 0), (1, 0), (0, 0)))
            return np.array(
                [
                    [np.interp(levels, knots, total) for total in of_row.T]
                    for levels, knots, of_row in zip(
                        alive._curves("cdf", points[rows]), own, totals, strict=True
                    )
                ]
            )

        return chain.in_blocks(block, len(codes), (_STRATA, len(self.causes)))

    def log_prob(self, codes: np.ndarray, timed: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Of the time, and where a cause was seen of that too, (n,)."""
        result, seen = self.time.predict(codes[:, 0])._log_prob(timed), places >= 0
        if seen.any():
            given = extended([self.time], codes[seen], timed["time"][seen, None])
            causes = cause_target(places[seen], len(self.causes))
            result[seen] += self.cause.predict(given)._log_prob(causes)
        return result

    def evaluate(
        self, codes: np.ndarray, timed: np.ndarray, places: np.ndarray, weight: np.ndarray
    ) -> dict[str, Any]:
        """See `JointPredictor.evaluate`."""
        nll, rows = -self.log_prob(codes, timed, places), histories(timed)
        assert rows is not None
        watched, at, points = survival.horizons(rows)
        spared = 1 - self.incidence(codes, rows.entry, points)
        briers = (
            survival.integrated_brier(spared[:, k], at, watched, rows.event, weight, places == k)
            for k in range(len(self.causes))
        )
        own = zip(self.causes, briers, strict=True)
        return (
            evaluation.likelihood_scores(nll, np.isfinite(nll), weight)
            | evaluation.survival_scores(self.time.predict(codes[:, 0]), timed, weight)
            | {"causes": {cause: {"integrated_brier": brier} for cause, brier in own}}
        )

    def numbered(self, draws: np.ndarray) -> np.ndarray:
        """Draws of the chain, (…, 2), with each cause as its number, or a name's place from 1."""
        count = len(self.causes)
        numbers = np.arange(count) + 1 if isinstance(self.causes[0], str) else np.array(self.causes)
        places = (draws[..., 1] * count).astype(int).clip(0, count - 1)
        return np.stack([draws[..., 0], numbers[places]], axis=-1)

    def _shares(self, codes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """P(cause | time, x), (n, K)."""
        given = extended([self.time], codes, times[:, None])
        edges = np.arange(1, len(self.causes)) / len(self.causes)
        below = self.cause.predict(given).cdf(edges[None])
        return np.diff(below, prepend=0, append=1).clip(0)
