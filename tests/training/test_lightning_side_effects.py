"""A fit works whatever state the process is in, and leaves that state as it was."""

import logging
from unittest import mock

import numpy as np
import pytest
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spqr
from spqr.training.lightning_side_effects import contained

X, Y = spqr.simulate(100, random_state=0)


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_the_fit_is_the_same(engine, process_state):
    model = spqr.AdaptiveSPQR(epochs=2, hidden=(4,), engine=engine, random_state=0)
    expected = model.fit(X, Y).predict(X)
    with process_state():
        np.testing.assert_allclose(model.fit(X, Y).predict(X), expected, rtol=1e-6)


def test_overlapping_fits_give_the_logger_back():
    logger = logging.getLogger("lightning.pytorch")
    before, first, second = logger.level, contained(), contained()
    with mock.patch("warnings.catch_warnings"), mock.patch("warnings.filterwarnings"):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert logger.level == logging.ERROR != before
        second.__exit__(None, None, None)
    assert logger.level == before


def test_a_slurm_task_of_any_number_logs_its_curves(tmp_path, monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # What Lightning makes of SLURM_PROCID=3.
    spqr.SPQR(epochs=3, save_path=tmp_path, verbose=False).fit(X, Y)
    (folder,) = (tmp_path / "tensorboard").iterdir()
    assert [
        event.step for event in EventAccumulator(str(folder)).Reload().Scalars("valid/nll")
    ] == [0, 1, 2]
    assert rank_zero_only.rank == 3
