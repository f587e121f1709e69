"""The LightningModule: the loss of maximum likelihood, or of MAP or variational Bayes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.optim import Optimizer
from torchmetrics import MetricCollection

from spqr.errors import DivergenceError, InputError
from spqr.model.distribution import InvertibleDistribution, SplineMixture
from spqr.model.network import Architecture, SplineNetwork
from spqr.model.noncentred import MeanField, NonCentred
from spqr.model.priors import Prior
from spqr.own_parts import OwnParts
from spqr.training import schedules
from spqr.training.average import RunningAverage
from spqr.training.batches import Batch, Facts
from spqr.training.best import BestWeights
from spqr.training.members import clip_gradients, snapshot
from spqr.training.metrics import CRPS, IntervalCoverage, PinballLoss, RowMean
from spqr.training.optimizer import make_optimizer, upgrade_checkpoint

MONITOR = "valid/best_nll"
DIVERGED = (
    "The loss became NaN or infinite, so training diverged. Lower the learning rate (lr), and "
    "look for extreme values in the data."
)

# The scores that need quantiles cost several training steps, and only a logger reads them.
_SCORE_EVERY = 10
_WIDENINGS = 1.0, 1.35, 2.0


class SPQRModule(LightningModule):
    """Minimises each member's mean NLL, plus −log prior / (its training rows) for MAP.

    It logs `train/nll`, `valid/nll` and `valid/best_nll` once an epoch. Give the last to
    `EarlyStopping` and `ModelCheckpoint`. When the fit ends, the module holds each member's best
    weights, or its latest if none were validated. Another fit goes on from those, with new
    patience. Batches come from `SPQRDataModule`, or are `(x, y)` or `(x, y, weight)`.

    `trainer.test` logs `test/nll`, `test/crps`, `test/pinball` and `test/coverage`, as means over
    the members. `trainer.predict` gives each batch's distribution.

    When `variational`, each step draws its weights, and the KL divergence replaces −log prior. The
    module logs the sum as `train/loss`, and stops the Trainer once that no longer falls. Validation
    uses the mean weights, and decides nothing. `draw_network` gives the posterior.

    Args:
        network: a `SplineNetwork` or the arguments of one, or any module that maps (n, p) to a
            distribution or to spline logits (n, K).
        prior: a `Prior` or the arguments of one for MAP and VI; None for MLE.
        optimizer, scheduler: as for the estimators.
        patience: epochs without improvement after which a member stops.
        max_grad_norm: each member's gradient is scaled down to this norm.
        averaging: the rate of the weights' running average, which is then validated and kept.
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
        optimizer: str | Callable[..., Optimizer] = "adam",
        scheduler: str | Callable[[Optimizer], Any] | None = None,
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
        self._parts = OwnParts(optimizer=optimizer, scheduler=scheduler)
        if anneal_over and scheduler is not None:
            raise InputError("anneal_over is a schedule too. Give either it or scheduler.")
        # As plain values, so that a checkpoint rebuilds the module without unpickling anything.
        self.save_hyperparameters(ignore=["network", "prior", *self._parts.functions])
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
        self.average = RunningAverage(self.model, self.members, averaging) if averaging else None
        self.best = BestWeights(self.model, self.members, patience, stop_together)
        has_scale = self._design is not None and self._design.warp is not None
        self._widenings = (
            _WIDENINGS if stop_together and has_scale and not variational else _WIDENINGS[:1]
        )
        self.train_nll = RowMean(self.members)
        self.valid_nll = RowMean(len(self._widenings) * self.members)
        self.test_nll = RowMean(self.members)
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
        best = snapshot(self.best.model)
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
        network = snapshot(best.network)
        network.load_state_dict(best.weights(noise.to(best.log_spread)), strict=False)
        return network.eval()

    def setup(self, stage: str) -> None:
        self._facts: Facts = getattr(self.trainer.datamodule, "_facts", Facts())  # type: ignore[attr-defined]
        self._n_rows = self._facts.n_rows
        if stage == "fit" and self._n_rows and len(self._n_rows) != self.members:
            raise InputError(
                f"The data is split for {len(self._n_rows)} members (folds × members), but the "
                f"network has {self.members}."
            )
        if stage == "fit" and isinstance(self.model, NonCentred):
            if not (self._n_rows or self.hparams["n_rows"]):
                raise InputError("A prior needs the number of training rows. Pass n_rows.")
            self._n_rows = self._n_rows or [self.hparams["n_rows"]]

    # The optimiser, and the parts that work around its steps.

    def configure_optimizers(self) -> Any:
        parts, lr = self._parts, self.hparams["lr"]
        optimizer = make_optimizer(parts, self.model, self.members, lr)
        if not callable(parts.scheduler):
            return optimizer
        monitor = "valid/nll" if self._facts.validates else "train/nll"
        config = schedules.scheduler_config(parts.make("scheduler", optimizer), monitor)
        return {"optimizer": optimizer, "lr_scheduler": config}

    def configure_gradient_clipping(self, optimizer: Optimizer, *args: Any, **kwargs: Any) -> None:
        super().configure_gradient_clipping(optimizer, *args, **kwargs)
        if (most := self.hparams["max_grad_norm"]) is not None:
            clip_gradients(self.model, self.members, most)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade_checkpoint(checkpoint, self.hparams["lr"])

    def on_train_start(self) -> None:
        if self.trainer.ckpt_path is None:
            self.best.reset()
        if self.average is not None:
            if self.trainer.ckpt_path is None:
                self.average.restart(self.model)
            self._follow_steps(self.average)
        self._prior_shares = 1 / torch.tensor(self._n_rows, device=self.device)
        self.train_nll.reset()

    def _follow_steps(self, average: RunningAverage) -> None:
        self.trainer.optimizers[0].register_step_post_hook(lambda *_: average.update(self.model))

    def on_train_epoch_start(self) -> None:
        trainer, annealed = self.trainer, self.hparams["anneal_over"]
        if isinstance(name := "anneal" if annealed else self._parts.scheduler, str):
            if not (epochs := annealed or trainer.max_epochs or -1) > 0:
                raise InputError(f"scheduler={name!r} needs the Trainer's max_epochs.")
            schedules.follow(name, trainer.optimizers[0], self.current_epoch, epochs)
        has_epochs = self.current_epoch >= (trainer.min_epochs or 0)
        self.best.may_stop = has_epochs and trainer.global_step >= (trainer.min_steps or 0)

    # The loss.

    def training_step(self, batch: Sequence[Any]) -> Tensor:
        batch = Batch.of(batch)
        x, y, weight, share, keys, active, key, *_ = batch
        noise = {"noise": self.model.noise(key)} if isinstance(self.model, MeanField) else {}
        nll = self._nll(self._distribution(self.model, x, keys, **noise), batch)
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

    def validation_step(self, batch: Sequence[Any], batch_index: int) -> None:
        batch = Batch.of(batch)
        distribution = self._distribution(self._candidate, batch.x)
        widened = (distribution._widened(factor) for factor in self._widenings[1:])
        nll = torch.cat([self._nll(each, batch) for each in (distribution, *widened)])
        weight = None if batch.weight is None else batch.weight.expand(self.members, -1)
        self.valid_nll.update(
            nll, None if weight is None else weight.repeat(len(self._widenings), 1)
        )
        if batch_index == 0 and self._is_time_to_score:
            self._score(distribution, batch)

    def test_step(self, batch: Sequence[Any]) -> None:
        batch = Batch.of(batch)
        # Rows of the caller's own loader are scored as they come, whatever the fit was given.
        self._facts = Facts() if batch.keys is None else self._facts
        self.test_nll.update(self._nll(distribution := self(batch.x), batch), batch.weight)
        if self._facts.is_linear:
            self._score(distribution, batch)

    def predict_step(self, batch: Tensor | Sequence[Any]) -> Distribution:
        return self(batch[0] if isinstance(batch, Sequence) else batch)

    def _distribution(
        self, model: nn.Module, x: Tensor, keys: Tensor | None = None, **noise: Tensor
    ) -> Any:
        output = model(x, keys, **noise) if self._design else model(x, **noise)
        return SplineMixture(output) if isinstance(output, Tensor) else output

    def _nll(self, distribution: Any, batch: Batch) -> Tensor:
        """(S, n). The members inside another module share its weights, and so count as one."""
        if batch.keys is None and self._trainer and not self.trainer.testing:
            batch.check_against(distribution)
        if batch.upper is None:
            logs = distribution.log_prob(batch.y)
        elif isinstance(distribution, InvertibleDistribution):
            logs = distribution._log_observed(batch.y, batch.upper, batch.entry)
        else:
            raise InputError("A censored target needs a network that returns spline logits.")
        return -logs if self._design else -logs.reshape(-1, logs.shape[-1]).mean(0, keepdim=True)

    @property
    def _prior_weight(self) -> float:
        """In this epoch."""
        share = min((self.current_epoch + 1) / max(self.hparams["phase_in"], 1), 1)
        return share * self.hparams["prior_weight"]

    # What is logged and kept.

    def on_validation_epoch_end(self) -> None:
        if (valid_loss := self._take_loss(learning=False)) is None:
            if self.best.history and not self.best.running.any():  # Resumed after its end.
                self._log({MONITOR: self.best.mean_loss})
            return
        by_widening = valid_loss.reshape(-1, self.members)
        valid_loss = by_widening[np.nansum(by_widening, axis=1).argmin()] + self._facts.offsets[-1]
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            logs = self._check(self.current_epoch, valid_loss)
        else:
            logs = {"valid/nll": float(np.nanmean(valid_loss))}
        self._log(logs | self._take_scores("valid"))

    def on_test_epoch_end(self) -> None:
        loss = np.array(self.test_nll.compute().view(-1).tolist()) + self._facts.offsets[-1]
        self.test_nll.reset()
        self.log_dict({"test/nll": float(loss.mean())} | self._take_scores("test"))

    def on_train_epoch_end(self) -> None:
        if not self.trainer.enable_validation or not any(self.trainer.num_val_batches):
            self._log(self._check(self.current_epoch))
        if isinstance(self.model, MeanField) and not self.best.running.any():
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        if not self.best.history and not self._check(max(self.current_epoch - 1, 0)):
            self.best.keep(self._candidate, self.best.running)
        self.model.load_state_dict(self.best.model.state_dict())

    @property
    def _candidate(self) -> nn.Module:
        """The weights to validate and keep: the running average, if a fit is keeping one."""
        is_averaging = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        return self.average.model if is_averaging and self.average is not None else self.model

    @property
    def _is_time_to_score(self) -> bool:
        is_due = self.current_epoch % _SCORE_EVERY == 0
        return is_due and bool(self.logger) and self._facts.is_linear

    def _score(self, distribution: Any, batch: Batch) -> None:
        if isinstance(distribution, InvertibleDistribution):
            self.scores.update(distribution, batch.y, batch.weight)

    def _check(self, epoch: int, valid_loss: np.ndarray | None = None) -> dict[str, float]:
        """Record the losses since the last check, keep what is better, and say what to log."""
        if (train_loss := self._take_loss(learning=True)) is None:
            return {}
        train_loss, objective = train_loss + self._facts.offsets[0], None
        if isinstance(self.model, MeanField):
            with torch.no_grad():
                penalty = np.array((self.model.penalty() * self._prior_shares).tolist())
            objective = train_loss + self.hparams["prior_weight"] * penalty
        is_due = epoch >= self.hparams["phase_in"]
        better = self.best.update(epoch, train_loss, valid_loss, objective, is_due)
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

    def _take_scores(self, stage: str) -> dict[str, float]:
        if not self.scores["crps"].update_called:
            return {}
        scores = self.scores.compute()
        self.scores.reset()
        units = dict.fromkeys(scores, self._facts.y_scale) | {"coverage": 1.0}
        return {f"{stage}/{name}": float(scores[name].nanmean()) * units[name] for name in scores}

    def _log(self, values: Mapping[str, float]) -> None:
        self.log_dict(values)
        if self.logger:
            self.log("step", float(self.current_epoch))
