"""What a fit reports about itself. The model file stores it, field by field."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

_PRIOR_NAMES = {"half_t": "half-t", "horseshoe": "horseshoe"}
# In nats a row, over a tenth of the epochs.
_SETTLED = 0.1
# A step moves a log spread by at most the learning rate, and it starts 4 below the prior's.
_LEAST_TRAVEL = 6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Summary:
    """The facts common to every method. A field is a NumPy array or a plain JSON value.

    Attributes:
        layers: units per layer, from the inputs to the outputs.
        seed: the one that was used, also when `random_state` was None.
        target: what kind of target y was taken to be.
        likelihood: what the losses are logs of. They compare only where this text is the same.
        effective_rows: as how many independent rows a posterior counted them, if that is fewer.
        constraints: by monotone feature, 1 if the target rises with it and −1 if it falls.
        forecasts: under `time`, how the model goes on past its last row, in words.
        kept_features: under the horseshoe prior, those that matter, from the most useful down.
        own_parts: the user's own objects in words, by argument. A model file holds none of them.
        earlier_rows: after a warm start, those from which the model had already learned.
        sketch: of all those rows and the fit's own: see `sketch_of`.
        notes: advice that follows from the rows, which the summary does not keep.
    """

    _kind: ClassVar[str]

    method: str
    prior: str | None
    n_rows: int
    layers: list[int]
    activation: str
    seed: int
    seconds: float
    target: str = "continuous"
    likelihood: str = "density"
    effective_rows: float | None = None
    constraints: dict[str, int] = field(default_factory=dict)
    forecasts: str | None = None
    kept_features: list[str] | None = None
    own_parts: dict[str, str] = field(default_factory=dict)
    earlier_rows: int = 0
    sketch: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        lines = self._lines() | {"time": f"{self.seconds:.1f} s"}
        width = max(map(len, lines))
        table = [f"  {label:<{width}}  {value}" for label, value in lines.items()]
        title = f"SPQR fitted by {self._how()} on {self.n_rows:,} rows"
        return "\n".join([title, *table, *(f"! {line}" for line in self.advice)])

    @property
    def advice(self) -> list[str]:
        """What looks wrong with the fit, and what to change."""
        return list(self.notes)

    def _how(self) -> str:
        prior = self.prior and _PRIOR_NAMES.get(self.prior, self.prior.upper())
        return self.method.upper() + (f" with the {prior} prior" if prior else "")

    def _lines(self) -> dict[str, str]:
        network = f"{' → '.join(map(str, self.layers))}, {self.activation}"
        if backbone := self.own_parts.get("backbone"):
            network = f"{backbone} → {' → '.join(map(str, self.layers))}"
        lines = {"target": self.target, "network": network}
        if self.earlier_rows:
            lines["start"] = f"warm, from a model of {self.earlier_rows:,} rows"
        if self.constraints:
            lines["monotone"] = self._constraints_in_words()
        if self.forecasts:
            lines["forecasts"] = self.forecasts
        if self.effective_rows is not None:
            worth = f"{self.effective_rows:,.0f}"
            causes = "times, groups" if self.forecasts else "groups"
            lines["rows"] = f"count as {worth} independent ones, given their {causes} and weights"
        if self.kept_features is not None:
            lines["kept"] = ", ".join(self.kept_features) or "no feature"
        return lines | self._details()

    def _constraints_in_words(self) -> str:
        by_verb = {
            verb: [name for name, own in self.constraints.items() if own == direction]
            for verb, direction in {"rises": 1, "falls": -1}.items()
        }
        return "; ".join(f"{verb} with {', '.join(each)}" for verb, each in by_verb.items() if each)

    def _details(self) -> dict[str, str]:
        return {}

    def _results(self) -> dict[str, float]:
        """The figures that fits are compared by."""
        return {}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TrainingSummary(Summary):
    """An MLE or MAP fit. Losses are the mean negative log-likelihood per row, in y's units.

    Attributes:
        train_history, valid_history: per epoch and member; NaN once a member has stopped, and
            for validation when there was none.
        best_epochs: the zero-based epoch each member was restored to.
        prior_scales: under a prior, σλ of the first layer by input name, averaged over members.
        valid_crps, valid_coverage: out of fold, each validation row being predicted by the member
            that held it out. The coverage is that of the 90% interval.
        baseline_crps: that of y's own distribution, which ignores the features.
        valid_brier, baseline_brier: in their place for a right-censored target, the integrated
            Brier score, and that of Kaplan–Meier.
        recipes: the one that `AdaptiveSPQR` chose. A model of an earlier release may blend two.
        stretch: the factor by which calibration widened each member's distribution.
        lr: None if the user's optimiser has one that could not be seen.
        torch_for: the arguments for whose sake torch trained, and not the compiled engine.
        start_loss: if a warm start kept the earlier model, that one's loss on the held-out rows.
    """

    _kind: ClassVar[str] = "training"

    lr: float | None
    batch_size: int
    max_epochs: int
    train_history: np.ndarray
    valid_history: np.ndarray
    best_epochs: np.ndarray
    prior_scales: dict[str, float]
    valid_crps: float | None = None
    baseline_crps: float | None = None
    valid_coverage: float | None = None
    valid_brier: float | None = None
    baseline_brier: float | None = None
    recipes: list[str] = field(default_factory=list)
    stretch: float = 1.0
    torch_for: list[str] = field(default_factory=list)
    start_loss: float | None = None

    @property
    def kept_its_start(self) -> bool:
        return self.start_loss is not None

    @property
    def epochs(self) -> int:
        """How many epochs ran."""
        return len(self.train_history)

    @property
    def train_loss(self) -> float:
        """During the best epoch, averaged over members."""
        return self._at_best(self.train_history)

    @property
    def valid_loss(self) -> float | None:
        """After the best epoch, averaged over members; None without validation rows."""
        if self.kept_its_start:
            return self.start_loss
        return None if np.isnan(self.valid_history).all() else self._at_best(self.valid_history)

    @property
    def advice(self) -> list[str]:
        return [*self._on_length(), *super().advice]

    def _on_length(self) -> list[str]:
        if self.kept_its_start:
            return []
        if self.valid_loss is None or self.best_epochs.mean() + 1 < 0.98 * self.max_epochs:
            return []
        return ["The validation loss was still falling at the last epoch. Raise epochs or lr."]

    def _at_best(self, history: np.ndarray) -> float:
        return float(np.take_along_axis(history, self.best_epochs[None], axis=0).mean())

    def _details(self) -> dict[str, str]:
        validation = "" if self.valid_loss is None else f", validation {self.valid_loss:.4f}"
        best = ", ".join(map(str, dict.fromkeys(self.best_epochs + 1)))
        optimizer = self.own_parts.get("optimizer", "Adam")
        rate = "" if self.lr is None or "lr=" in optimizer else f", learning rate {self.lr:g}"
        lines = {
            "optimiser": f"{optimizer}{rate}, batches of {self.batch_size}",
            "epochs": f"{self.epochs}, best {best}",
            "loss": f"training {self.train_loss:.4f}{validation}",
        }
        if self.torch_for:
            lines["engine"] = f"torch, to give your {' and '.join(self.torch_for)} real steps"
        if self.kept_its_start:
            lines["epochs"] = f"{self.epochs}, none clearly better than the start, which is kept"
            lines["loss"] = f"validation {self.valid_loss:.4f}"
        if self.recipes:
            stretch = f"stretched by {self.stretch:.2f}"
            lines["members"] = f"{len(self.best_epochs)}, {' and '.join(self.recipes)}, {stretch}"
        if self.valid_crps is not None:
            lines["out of fold"] = (
                f"CRPS {self.valid_crps:.4g}, against {self.baseline_crps:.4g} without the "
                f"features; 90% intervals hold {self.valid_coverage:.0%}"
            )
        if self.valid_brier is not None:
            lines["out of fold"] = (
                f"integrated Brier score {self.valid_brier:.4f}, against "
                f"{self.baseline_brier:.4f} without the features"
            )
        return lines

    def _results(self) -> dict[str, float]:
        names = ["train_loss", "valid_loss", "valid_crps", "baseline_crps", "valid_coverage"]
        names += ["valid_brier", "baseline_brier"]
        return {name: value for name in names if (value := getattr(self, name)) is not None}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class VariationalSummary(TrainingSummary):
    """A VI fit. Its training loss is under drawn weights, and its validation loss under the means.

    Attributes:
        objective_history: per epoch and member, the training loss plus `kl_weight` times the KL
            divergence per row. With a weight of one it is minus the ELBO per row, up to a constant.
        draws: how many the model holds, member after member.
        steps: about how many each member took.
    """

    _kind: ClassVar[str] = "variational"

    objective_history: np.ndarray
    kl_weight: float
    draws: int
    steps: int

    def _on_length(self) -> list[str]:
        if self.lr and self.lr * self.steps < _LEAST_TRAVEL:
            return [
                "The weights' spreads had too few steps to grow, so bands are too narrow. Raise "
                "epochs, patience or lr."
            ]
        # The learning rate falls over the last 30% of the epochs, so those cannot tell.
        span, stop = self.max_epochs // 10, round(0.7 * self.max_epochs)
        if span and self.epochs == self.max_epochs:
            earlier, later = self.objective_history[stop - 2 * span : stop].reshape(2, -1)
            if np.nanmean(earlier) - np.nanmean(later) > _SETTLED:
                return ["The variational objective was still falling fast. Raise epochs or lr."]
        return []

    def _details(self) -> dict[str, str]:
        weight = f", KL weighted by {self.kl_weight:g}" if self.kl_weight != 1 else ""
        posterior = f"{self.draws:,} draws of {len(self.best_epochs)} mean-field fit(s){weight}"
        return super()._details() | {"posterior": posterior}
