"""Training from disk: each row once an epoch, well mixed, and on one side of the split."""

from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from spqr import SPQRDataModule
from spqr.data.sample import Sample
from spqr.hardware import Ranks
from spqr.tables.streaming.whole_or_in_pieces import training_rows
from spqr.training.guide import Guide
from spqr.training.spool import Spool

N = 6001


@pytest.fixture(autouse=True)
def _small_windows(in_miniature):
    with in_miniature(piece=500, sample=400, window=512):
        yield


def test_ranks_share_out_the_rows_and_windows_change_with_the_epoch(tmp_path):
    rows = np.arange(N, dtype=np.float32)[:, None]
    with closing(Spool(rows.shape, [0, 1], 2, tmp_path)) as spool:
        spool.write(np.array_split(rows, 11), seed=0)
        assert not any(tmp_path.iterdir())
        shares = [list(spool.windows(rank, [0])) for rank in (0, 1)]
        again, later = (next(spool.windows(0, [epoch])) for epoch in (0, 1))
    assert [len(windows) for windows in shares] == [6, 6]
    assert {len(window) for windows in shares for window in windows} <= set(range(499, 503))
    np.testing.assert_array_equal(np.sort(np.vstack([*shares[0], *shares[1]]), axis=0), rows)
    np.testing.assert_array_equal(again, shares[0][0])
    assert np.isin(later, again).mean() < 0.3  # A sixth, by chance.

    # Under torchrun a rank writes only its own.
    with closing(Spool(rows.shape, [1], 2, tmp_path)) as spool:
        spool.write(np.array_split(rows, 11), seed=0)
        np.testing.assert_array_equal(next(spool.windows(1, [0])), shares[1][0])


@contextmanager
def streamed(tmp_path, world_size=1, **roles):
    """A table that is sorted by x and y, where x is the row's number."""
    row = np.arange(N)
    table = pd.DataFrame({"x": row, "y": row / N, "g": row // 20, "w": 1 + row % 3})
    table.to_parquet(tmp_path / "t")
    rows = training_rows(tmp_path / "t", True, target="y", features="x", **roles)
    sample = Sample.prepare(rows.X, rows.y, rows.weight, rows.groups, scaling="none")
    sample = sample.standing_for(rows.stream)
    data = SPQRDataModule(sample, members=2, batch_size=100, valid_fraction=0.25)
    job = SimpleNamespace(sample=sample, folder=None)
    with data._streaming(job, Ranks(range(world_size), world_size)):
        yield data, sample


def rows_of(batches, member):
    return [batch.x[member, batch.keys[member] > 0, 0].int().numpy() for batch in batches]


@pytest.mark.parametrize("groups", [None, "g"])
def test_every_row_trains_or_validates_and_no_group_does_both(groups, tmp_path):
    with streamed(tmp_path, groups=groups, weight="w") as (data, sample):
        training, validation = list(data.train_dataloader()), list(data.val_dataloader()[0])
        assert len(training) == len(data.train_dataloader())
    held_out = []
    for member in (0, 1):
        train, valid = (np.concatenate(rows_of(side, member)) for side in (training, validation))
        assert sorted([*train, *valid]) == list(range(N))
        assert len(valid) / N == pytest.approx(0.25, abs=0.1)
        # What the sample holds out for the out-of-fold scores was never trained on.
        assert np.isin(sample.codes[data.valid_rows[member], 0], valid).all()
        assert bool(set(train // 20) & set(valid // 20)) == (groups is None)
        weights = torch.cat([batch.weight[member, batch.keys[member] > 0] for batch in training])
        np.testing.assert_allclose(weights, (1 + train % 3) / (1 + train % 3).mean(), rtol=1e-5)
        held_out.append(set(valid))
    assert not held_out[0] & held_out[1]


def test_batches_of_a_sorted_table_look_like_random_ones(tmp_path):
    with streamed(tmp_path) as (data, _):
        batches = rows_of(list(data.train_dataloader()), 0)
    everything = np.concatenate(batches)
    z = [
        (rows.mean() - everything.mean()) / everything.std() * len(rows) ** 0.5 for rows in batches
    ]
    # Their mean square is χ² over its degrees of freedom. In the file's order it would be near 100.
    assert np.mean(np.square(z)) < 1 + 4 * (2 / len(z)) ** 0.5


def test_ranks_take_equal_steps_through_rows_of_their_own(tmp_path):
    with streamed(tmp_path, world_size=3, groups="g") as (data, _):
        epochs = []
        for rank in range(3):
            data.trainer = SimpleNamespace(
                global_rank=rank,
                world_size=3,
                current_epoch=0,
                lightning_module=torch.nn.Linear(1, 1),
            )
            epochs.append([list(data.train_dataloader()), list(data.val_dataloader()[0])])
    assert len({tuple(map(len, sides)) for sides in epochs}) == 1
    seen = [rows for sides in epochs for side in sides for rows in rows_of(side, 1)]
    assert sorted(np.concatenate(seen)) == list(range(N))
    steps = zip(*(rows_of(training, 1) for training, _ in epochs), strict=True)
    assert 90 < np.mean([sum(map(len, parts)) for parts in steps]) <= 100


def test_a_row_that_the_guide_was_fitted_on_keeps_its_left_out_prediction(tmp_path):
    with streamed(tmp_path) as (data, sample):
        guide = data._guide = Guide.fit(sample, data.train_rows)
        guide.predictions[:] = -1
        batch = next(iter(data.train_dataloader()))
    x, own = batch.x[0].numpy().T
    line = guide.slopes[0, 0] * x + guide.intercepts[0]
    in_sample = np.isin(x, sample.codes)
    assert in_sample.any()
    np.testing.assert_allclose(own, np.where(in_sample, -1, line), atol=1e-5)
