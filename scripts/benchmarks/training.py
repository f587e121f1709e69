"""Time per epoch against a plain Lightning version of the same model, on one core.

usage: python scripts/benchmarks/training.py DATA_FOLDER
"""

import logging
import statistics
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from loop import timed
from scipy.interpolate import BSpline
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import spqr

N_KNOTS, HIDDEN, EPOCHS, REPEATS = 20, (15, 15), 40, 5


class PlainSPQR(LightningModule):
    """What a Lightning tutorial would write. Its basis is computed once, outside the timing."""

    def __init__(self, n_features):
        super().__init__()
        first, second = HIDDEN
        self.network = nn.Sequential(
            nn.Linear(n_features, first),
            nn.Tanh(),
            nn.Linear(first, second),
            nn.Tanh(),
            nn.Linear(second, N_KNOTS),
        )

    def loss(self, batch, name):
        x, basis = batch
        loss = -(self.network(x).softmax(-1) * basis).sum(-1).log().mean()
        self.log(name, loss)
        return loss

    def training_step(self, batch):
        return self.loss(batch, "train")

    def validation_step(self, batch):
        return self.loss(batch, "valid")

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def plain_tensors(X, y):
    def unit(values):
        return (values - values.min(0)) / np.ptp(values, axis=0)

    knots = np.r_[0, 0, np.linspace(0, 1, N_KNOTS - 1), 1, 1]
    basis = BSpline.design_matrix(unit(y.to_numpy()), knots, 2).toarray()
    x = unit(pd.get_dummies(X).to_numpy(float))
    return torch.tensor(x).float(), torch.tensor(basis * 3 / (knots[3:] - knots[:-3])).float()


def fit_plain(x, basis, held_out):
    train = np.delete(np.arange(len(x)), held_out)
    Trainer(
        max_epochs=EPOCHS,
        accelerator="cpu",
        callbacks=[EarlyStopping("valid", patience=EPOCHS)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
    ).fit(
        PlainSPQR(x.shape[1]),
        DataLoader(TensorDataset(x[train], basis[train]), batch_size=128, shuffle=True),
        DataLoader(TensorDataset(x[held_out], basis[held_out]), batch_size=128),
    )


def per_epoch(run):
    seconds, _ = timed(run)
    return seconds / EPOCHS


def main(folder):
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    torch.set_num_threads(1)
    table = pd.read_csv(Path(folder) / "audem.csv")
    X, y = table[["doy", "tod", "temp", "dow"]], table["dem"]
    folds = spqr.make_folds(y, 10, random_state=0)
    tensors = plain_tensors(X, y)
    model = spqr.SPQR(
        "mle", N_KNOTS, HIDDEN, epochs=EPOCHS, patience=EPOCHS, valid_fraction=0.1, verbose=False
    )
    runs = (
        lambda: fit_plain(*tensors, folds[0]),
        lambda: model.fit(X, y),
        lambda: spqr.cross_validate(model, X, y, folds),
    )
    # Interleaved, so that all three meet the same machine. The first round only warms up.
    rounds = [[per_epoch(run) for run in runs] for _ in range(REPEATS + 1)][1:]
    plain, one, ten = map(statistics.median, zip(*rounds, strict=True))
    print(f"plain Lightning  {plain * 1e3:5.1f} ms an epoch")
    print(f"spqr, one fit    {one * 1e3:5.1f} ms: {plain / one:.1f}x faster (target 2x)")
    print(
        f"spqr, ten folds  {ten * 1e3:5.1f} ms: {10 * plain / ten:.1f}x ten plain fits (target 10x)"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
