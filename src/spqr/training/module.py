"""The LightningModule: maximum likelihood, or MAP under a non-centred prior."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.distributions import Distribution
from torchmetrics import MetricCollection

from spqr.errors import DivergenceError, InputError
from spqr.model.distribution import InvertibleDistribution, SplineMixture
from spqr.model.network import SplineNetwork
from spqr.model.noncentred import NonCentred
from spqr.model.priors import Prior
from spqr.training.batches import Batch
from spqr.training.best import BestWeights, tensors
from spqr.training.metrics import CRPS, IntervalCoverage, PinballLoss, RowMean
from spqr.training.optimizer import StackedAdam

MONITOR = "valid/best_nll"
DIVERGED = (
    "The loss became NaN or infinite, so training diverged. Lower the learning rate (lr), and "
    "look for extreme values in the data."
)

# The scores that need quantiles cost several training steps, and only a logger reads them.
_SCORE_EVERY = 10


class SPQRModule(LightningModule):
    """Minimises each member's mean NLL, plus −log prior / (its training rows) for MAP.

    It logs `train/nll`, `valid/nll` and `valid/best_nll` once an epoch. Give the last to
    `EarlyStopping` and `ModelCheckpoint`. When the fit ends, the module holds each member's best
    weights. Batches come from `SPQRDataModule`, or are `(x, y)` or `(x, y, weight)`.

    Args:
        network: a `SplineNetwork` or the arguments of one, or any module that maps (n, p) to a
            distribution or to spline logits (n, K).
        prior: a `Prior` or the arguments of one for MAP; None for MLE.
        patience: epochs without improvement after which a member stops.
        max_grad_norm, averaging: see `StackedAdam`. The running average is what gets validated.
        relevance_speed: how many times faster than `lr` MAP moves the scales of the inputs.
        n_rows: the number of training rows, which MAP needs unless `SPQRDataModule` tells it.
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
    ) -> None:
        super().__init__()
        network = SplineNetwork(**network) if isinstance(network, Mapping) else network
        prior = Prior(**prior) if isinstance(prior, Mapping) else prior
        self.save_hyperparameters(ignore=["network", "prior"])
        # As plain values, so that a checkpoint rebuilds the module without unpickling anything.
        self.hparams["prior"] = prior and prior.model_dump()
        self.members, self._takes_keys = 1, isinstance(network, SplineNetwork)
        if isinstance(network, SplineNetwork):
            self.hparams["network"] = network.architecture.model_dump()
            self.members = network.members
            self._fixed_knots = None if network.architecture.warp else network.architecture.n_knots

        self.model = network
        if prior is not None:
            self.model = NonCentred(network, prior, self.members, relevance_speed)
        self.average = copy.deepcopy(self.model).requires_grad_(False) if averaging else None
        self.best = BestWeights(self.model, self.members, patience)
        self.train_nll, self.valid_nll = RowMean(self.members), RowMean(self.members)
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

    def configure_optimizers(self) -> StackedAdam:
        options = {name: self.hparams[name] for name in ("lr", "max_grad_norm", "averaging")}
        return StackedAdam(self.model.parameters(), self.members, **options)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        self._y_scale = getattr(data, "y_scale", 1.0)
        self._n_rows = [len(rows) for rows in getattr(data, "train_rows", [])]
        if self._n_rows and len(self._n_rows) != self.members:
            raise InputError(
                f"The data is split for {len(self._n_rows)} members (folds × members), but the "
                f"network has {self.members}."
            )
        if stage == "fit" and isinstance(self.model, NonCentred):
            if not (self._n_rows or self.hparams["n_rows"]):
                raise InputError("MAP needs the number of training rows. Pass n_rows.")
            self._n_rows = self._n_rows or [self.hparams["n_rows"]]

    def on_train_start(self) -> None:
        self._prior_weight = 1 / torch.tensor(self._n_rows, device=self.device)
        self._seen: list[tuple[Tensor, Tensor]] = []

    def training_step(self, batch: Sequence[Any]) -> Tensor:
        x, y, weight, share, keys, active, basis = Batch(*batch)
        nll = _nll(self._distribution(self.model, x, keys), y, basis)
        weight = torch.ones_like(y) if weight is None else weight
        # Kept for one metric update an epoch, as an update costs a twentieth of a step.
        self._seen.append((nll.detach(), weight))
        if share is None:
            share = weight / y.shape[-1]
        loss = (nll * share).sum()
        if isinstance(self.model, NonCentred):
            # A member with only padding in this batch sits the step out, prior and all.
            penalty = self.model.penalty() * self._prior_weight
            loss = loss + (penalty if active is None else penalty * active).sum()
        return loss

    def on_validation_start(self) -> None:
        self._update_average()

    def validation_step(self, batch: Sequence[Any], batch_index: int) -> None:
        x, y, weight, *_, basis = Batch(*batch)
        distribution = self._distribution(self._candidate, x)
        self.valid_nll.update(_nll(distribution, y, basis), weight)
        scoring = self.logger and batch_index == 0 and self.current_epoch % _SCORE_EVERY == 0
        if scoring and isinstance(distribution, InvertibleDistribution):
            self.scores.update(distribution, y, weight)

    def on_validation_epoch_end(self) -> None:
        if not self.valid_nll.update_called:
            return
        valid_loss = self._take(self.valid_nll)
        logs = {"valid/nll": valid_loss.nanmean()}
        if self.scores["crps"].update_called:
            for name, score in self.scores.compute().items():
                unit = 1 if name == "coverage" else self._y_scale
                logs[f"valid/{name}"] = score.nanmean() * unit
            self.scores.reset()
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            logs |= self._end_epoch(valid_loss)
        self._log(logs)

    def on_train_epoch_end(self) -> None:
        if not self.trainer.enable_validation or not any(self.trainer.num_val_batches):
            self._update_average()
            self._log(self._end_epoch(None))

    def on_train_end(self) -> None:
        self.model.load_state_dict(self.best.model.state_dict())

    def _distribution(self, model: nn.Module, x: Tensor, keys: Tensor | None = None) -> Any:
        output = model(x, keys) if self._takes_keys else model(x)
        return SplineMixture(output) if isinstance(output, Tensor) else output

    @property
    def _candidate(self) -> nn.Module:
        """The weights to validate and keep: the running average, if a fit is keeping one."""
        fitting = self.trainer.state.fn == "fit"
        return self.average if fitting and self.average is not None else self.model

    @torch.no_grad()
    def _update_average(self) -> None:
        if self._candidate is not self.model:
            optimizer: Any = self.trainer.optimizers[0]
            torch._foreach_copy_(tensors(self._candidate), tensors(self.model))
            torch._foreach_copy_(list(self._candidate.parameters()), optimizer.averages())

    def _end_epoch(self, valid_loss: Tensor | None) -> dict[str, Tensor]:
        self.train_nll.update(*(torch.cat(part, -1) for part in zip(*self._seen, strict=True)))
        self._seen.clear()
        train_loss = self._take(self.train_nll)
        self.best.update(self._candidate, train_loss, valid_loss)
        if self.best.diverged.all():
            raise DivergenceError(DIVERGED)
        logs = {"train/nll": train_loss.nanmean()}
        return logs if valid_loss is None else logs | {MONITOR: self.best.mean_loss}

    def _take(self, metric: RowMean) -> Tensor:
        """An epoch's loss per member, in y's own units."""
        loss = metric.compute().view(-1) + math.log(self._y_scale)
        metric.reset()
        return loss

    def _log(self, values: Mapping[str, Tensor]) -> None:
        self.log_dict(values)
        if self.logger:
            self.log("step", float(self.current_epoch))


def _nll(distribution: Any, y: Tensor, basis: tuple[Tensor, Tensor] | None) -> Tensor:
    return -(distribution.log_prob(y) if basis is None else distribution._log_prob(*basis))
