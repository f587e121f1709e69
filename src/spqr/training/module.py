"""The LightningModule: maximum likelihood, or MAP or variational Bayes under a prior."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.distributions import Distribution
from torchmetrics import MetricCollection

from spqr.errors import DivergenceError, InputError
from spqr.model.distribution import InvertibleDistribution, SplineMixture
from spqr.model.network import Architecture, SplineNetwork
from spqr.model.noncentred import MeanField, NonCentred
from spqr.model.priors import Prior
from spqr.training.batches import Batch
from spqr.training.best import BestWeights
from spqr.training.metrics import CRPS, IntervalCoverage, PinballLoss, RowMean
from spqr.training.optimizer import StackedAdam

MONITOR = "valid/best_nll"
DIVERGED = (
    "The loss became NaN or infinite, so training diverged. Lower the learning rate (lr), and "
    "look for extreme values in the data."
)

# The scores that need quantiles cost several training steps, and only a logger reads them.
_SCORE_EVERY = 10
_ANNEALING_SHARE = 0.3
_WIDENINGS = 1.0, 1.35, 2.0


class SPQRModule(LightningModule):
    """Minimises each member's mean NLL, plus −log prior / (its training rows) for MAP.

    It logs `train/nll`, `valid/nll` and `valid/best_nll` once an epoch. Give the last to
    `EarlyStopping` and `ModelCheckpoint`. When the fit ends, the module holds each member's best
    weights, or its latest if none were validated. Another fit goes on from those, with new
    patience. Batches come from `SPQRDataModule`, or are `(x, y)` or `(x, y, weight)`.

    When `variational`, each step draws its weights, and the KL divergence replaces −log prior. The
    module logs the sum as `train/loss`, and stops the Trainer once that no longer falls. Validation
    uses the mean weights, and decides nothing. `draw_network` gives the posterior.

    Args:
        network: a `SplineNetwork` or the arguments of one, or any module that maps (n, p) to a
            distribution or to spline logits (n, K).
        prior: a `Prior` or the arguments of one for MAP and VI; None for MLE.
        patience: epochs without improvement after which a member stops.
        max_grad_norm, averaging: see `StackedAdam`. The running average is what gets validated.
        relevance_speed: how many times faster than `lr` the scales of the inputs move.
        n_rows: the number of training rows, which a prior needs unless `SPQRDataModule` tells it.
        prior_weight: a factor on the log prior.
        anneal_over: a number of epochs, in the last 30% of which the learning rate falls to zero.
        stop_together: all members stop at one epoch, by their mean validation loss. For a network
            with a scale, that is the least over some factors on it: the scale overfits before the
            location has been learned, and is easily corrected afterwards.
        variational: fit a normal approximation of the posterior: see `MeanField`.
        phase_in: a number of epochs, over which the prior's weight rises from zero.
    """

    def __init__(
        self,
        network: nn.Module | Mapping[str, Any],
        prior: Prior | Mapping[str, Any] | None = None,
        *,
        lr: float = 0.01,
        patience: int = 10,
        max_grad_norm: float | None = None,
        averaging: float = 0.0,
        relevance_speed: float = 1.0,
        n_rows: int | None = None,
        prior_weight: float = 1.0,
        anneal_over: int | None = None,
        stop_together: bool = False,
        variational: bool = False,
        phase_in: int = 0,
    ) -> None:
        super().__init__()
        network = SplineNetwork(**network) if isinstance(network, Mapping) else network
        prior = Prior(**prior) if isinstance(prior, Mapping) else prior
        self.save_hyperparameters(ignore=["network", "prior"])
        # As plain values, so that a checkpoint rebuilds the module without unpickling anything.
        self.hparams["prior"] = prior and prior.model_dump()
        self.members = 1
        self._design: Architecture | None = None
        if isinstance(network, SplineNetwork):
            self.hparams["network"] = network.architecture.model_dump()
            self.members, self._design = network.members, network.architecture

        self.model = network
        if prior is not None:
            form = MeanField if variational else NonCentred
            self.model = form(network, prior, self.members, relevance_speed)
        elif variational:
            raise InputError("Variational Bayes needs a prior. Pass one, such as Prior().")
        self.average = copy.deepcopy(self.model).requires_grad_(False) if averaging else None
        self.best = BestWeights(self.model, self.members, patience, stop_together)
        has_scale = self._design is not None and self._design.warp is not None
        self._widenings = (
            _WIDENINGS if stop_together and has_scale and not variational else _WIDENINGS[:1]
        )
        self.train_nll = RowMean(self.members)
        self.valid_nll = RowMean(len(self._widenings) * self.members)
        stack: dict[str, Any] = {"members": self.members}
        scores = {
            "pinball": PinballLoss(**stack),
            "crps": CRPS(**stack),
            "coverage": IntervalCoverage(**stack),
        }
        self.scores = MetricCollection(scores, compute_groups=False)  # type: ignore[arg-type]

    def forward(self, x: Tensor) -> Distribution:
        """The distribution of the scaled target."""
        return self._distribution(self.model, x)

    def best_network(self) -> nn.Module:
        """A copy of the network with each member's best weights, centred if there is a prior."""
        best = copy.deepcopy(self.best.model)
        if not isinstance(best, NonCentred):
            return best.eval()
        best.network.load_state_dict(best.weights(), strict=False)
        return best.network.eval()

    @torch.no_grad()
    def draw_network(self, generator: torch.Generator | None = None) -> nn.Module:
        """A copy of the network, whose weights are a draw from each member's posterior."""
        if not isinstance(best := self.best.model, MeanField):
            raise InputError("Only a module that is variational=True has a posterior to draw from.")
        noise = torch.randn(best.log_spread.shape, generator=generator, dtype=torch.float32)
        network = copy.deepcopy(best.network)
        network.load_state_dict(best.weights(noise.to(best.log_spread)), strict=False)
        return network.eval()

    def configure_optimizers(self) -> StackedAdam:
        options = {name: self.hparams[name] for name in ("lr", "max_grad_norm", "averaging")}
        network = self.model.network if isinstance(self.model, NonCentred) else self.model
        tails = getattr(network, "raw_tails", None)
        return StackedAdam(self.model.parameters(), self.members, tails=tails, **options)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        self._y_scale = getattr(data, "y_scale", 1.0)
        self._is_linear = getattr(data, "_is_linear", True)
        self._loss_offsets = getattr(data, "_loss_offsets", [0.0, 0.0])
        self._n_rows = getattr(data, "_counts", {}).get(True, [])
        if self._n_rows and len(self._n_rows) != self.members:
            raise InputError(
                f"The data is split for {len(self._n_rows)} members (folds × members), but the "
                f"network has {self.members}."
            )
        if stage == "fit" and isinstance(self.model, NonCentred):
            if not (self._n_rows or self.hparams["n_rows"]):
                raise InputError("A prior needs the number of training rows. Pass n_rows.")
            self._n_rows = self._n_rows or [self.hparams["n_rows"]]

    def on_train_start(self) -> None:
        if self.trainer.ckpt_path is None:
            self.best.reset()
        self._prior_shares = 1 / torch.tensor(self._n_rows, device=self.device)
        self.train_nll.reset()

    def on_train_epoch_start(self) -> None:
        # From the epoch alone, so that a checkpoint needs no scheduler's state.
        if epochs := self.hparams["anneal_over"]:
            share = min(max(1 - self.current_epoch / epochs, 0) / _ANNEALING_SHARE, 1)
            self._optimizer.param_groups[0]["lr"] = share * self.hparams["lr"]

    def training_step(self, batch: Sequence[Any]) -> Tensor:
        batch = Batch(*batch)
        x, y, weight, share, keys, active, key, *_ = batch
        noise = {"noise": self.model.noise(key)} if isinstance(self.model, MeanField) else {}
        nll = _nll(self._distribution(self.model, x, keys, **noise), batch)
        weight = torch.ones_like(y) if weight is None else weight
        self.train_nll.update(nll, weight)
        if share is None:
            share = weight / y.shape[-1]
        loss = (nll * share).sum()
        if isinstance(self.model, NonCentred):
            # A member with only padding in this batch sits the step out, prior and all.
            penalty = self.model.penalty() * (self._prior_weight * self._prior_shares)
            loss = loss + (penalty if active is None else penalty * active).sum()
        return loss

    def on_validation_start(self) -> None:
        self._update_average()

    def validation_step(self, batch: Sequence[Any], batch_index: int) -> None:
        batch = Batch(*batch)
        distribution = self._distribution(self._candidate, batch.x)
        widened = (distribution._widened(factor) for factor in self._widenings[1:])
        nll = torch.cat(
            [_nll(each, batch).view(self.members, -1) for each in (distribution, *widened)]
        )
        weight = None if batch.weight is None else batch.weight.view(self.members, -1)
        self.valid_nll.update(
            nll, None if weight is None else weight.repeat(len(self._widenings), 1)
        )
        if batch_index == 0 and self._is_time_to_score:
            self._score(batch)

    def on_validation_epoch_end(self) -> None:
        if (valid_loss := self._take_loss(learning=False)) is None:
            if self.best.history and not self.best.running.any():  # Resumed after its end.
                self._log({MONITOR: self.best.mean_loss})
            return
        by_widening = valid_loss.reshape(-1, self.members)
        valid_loss = by_widening[np.nansum(by_widening, axis=1).argmin()] + self._loss_offsets[-1]
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            logs = self._end_epoch(valid_loss)
        else:
            logs = {"valid/nll": float(np.nanmean(valid_loss))}
        if self.logger and self.scores["crps"].update_called:
            for name, score in self.scores.compute().items():
                unit = 1 if name == "coverage" else self._y_scale
                logs[f"valid/{name}"] = float(score.nanmean()) * unit
            self.scores.reset()
        self._log(logs)

    def on_train_epoch_end(self) -> None:
        if not self.trainer.enable_validation or not any(self.trainer.num_val_batches):
            self._update_average()
            self._log(self._end_epoch(None))
        if isinstance(self.model, MeanField) and not self.best.running.any():
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        if not self.best.history:
            self._update_average()
            self.best.keep(self._candidate, self.best.running)
        self.model.load_state_dict(self.best.model.state_dict())

    def _distribution(
        self, model: nn.Module, x: Tensor, keys: Tensor | None = None, **noise: Tensor
    ) -> Any:
        output = model(x, keys, **noise) if self._design else model(x, **noise)
        return SplineMixture(output) if isinstance(output, Tensor) else output

    @property
    def _prior_weight(self) -> float:
        """In this epoch."""
        share = min((self.current_epoch + 1) / max(self.hparams["phase_in"], 1), 1)
        return share * self.hparams["prior_weight"]

    @property
    def _optimizer(self) -> StackedAdam:
        return self.trainer.optimizers[0]  # type: ignore[return-value]

    @property
    def _candidate(self) -> nn.Module:
        """The weights to validate and keep: the running average, if a fit is keeping one."""
        fitting = self.trainer.state.fn == "fit"
        return self.average if fitting and self.average is not None else self.model

    @torch.no_grad()
    def _update_average(self) -> None:
        if (average := self._candidate) is not self.model:
            means = self._optimizer.views(self._optimizer.moments["average"])
            torch._foreach_copy_(list(average.parameters()), means)
            if self._design is None or self._design.batchnorm:
                torch._foreach_copy_(list(average.buffers()), list(self.model.buffers()))

    @property
    def _is_time_to_score(self) -> bool:
        return bool(self.logger) and self._is_linear and self.current_epoch % _SCORE_EVERY == 0

    def _score(self, batch: Batch) -> None:
        distribution = self._distribution(self._candidate, batch.x)
        if isinstance(distribution, InvertibleDistribution):
            self.scores.update(distribution, batch.y, batch.weight)

    def _end_epoch(self, valid_loss: np.ndarray | None) -> dict[str, float]:
        if (train_loss := self._take_loss(learning=True)) is None:
            return {}
        train_loss, objective = train_loss + self._loss_offsets[0], None
        if isinstance(self.model, MeanField):
            with torch.no_grad():
                penalty = np.array((self.model.penalty() * self._prior_shares).tolist())
            objective = train_loss + self.hparams["prior_weight"] * penalty
        is_due = self.current_epoch >= self.hparams["phase_in"]
        better = self.best.update(train_loss, valid_loss, objective, is_due)
        if self.best.diverged.all():
            raise DivergenceError(DIVERGED)
        self.best.keep(self._candidate, better)
        train, valid = self.best.latest_losses
        logs = {"train/nll": train} | ({} if valid_loss is None else {"valid/nll": valid})
        if objective is None:
            return logs if valid_loss is None else logs | {MONITOR: self.best.mean_loss}
        return logs | {"train/loss": float(np.nanmean(objective))}

    def _take_loss(self, learning: bool) -> np.ndarray | None:
        """Each member's mean NLL of the scaled target, over the rows since it was last taken."""
        metric = self.train_nll if learning else self.valid_nll
        if not metric.update_called:
            return None
        loss = np.array(metric.compute().view(-1).tolist())
        metric.reset()
        return loss

    def _log(self, values: Mapping[str, float]) -> None:
        self.log_dict(values)
        if self.logger:
            self.log("step", float(self.current_epoch))


def _nll(distribution: Any, batch: Batch) -> Tensor:
    if batch.upper is None:
        return -distribution.log_prob(batch.y)
    if not isinstance(distribution, InvertibleDistribution):
        raise InputError("A censored target needs a network that returns spline logits.")
    return -distribution._log_observed(batch.y, batch.upper, batch.entry)
