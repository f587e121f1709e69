"""A level means the same everywhere: in each link, in new rows, in a saved file and in an export.

The tables are drawn at random from what makes real ones awkward. Each level moves each target by
an amount of its own, far beyond the noise, so that an answer shows which level it was given for.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import onnxruntime
import pandas as pd
import pyarrow as pa
import pytest

import spqr

pytestmark = pytest.mark.filterwarnings("ignore::spqr.DataWarning")

NAMES = ["alder", "Birch", "7", "cedar elm", "12b", "élan", "fir"]
PADS = ["", " ", "\t", "\u00a0", "\u2003"]
BACKINGS = {
    "object": lambda cells, declared: pd.Series(cells, dtype=object),
    "string": lambda cells, declared: pd.Series(cells, dtype="string"),
    "arrow": lambda cells, declared: pd.Series(cells, dtype=pd.ArrowDtype(pa.string())),
    "category": lambda cells, declared: pd.Series(pd.Categorical(cells, declared)),
    "ordered": lambda cells, declared: pd.Series(pd.Categorical(cells, declared, ordered=True)),
}
APART, ROWS_OF_A_LEVEL = 10.0, 60
every_table = pytest.mark.parametrize("seed", range(2 * len(BACKINGS)))


class Table(NamedTuple):
    """`truths` has each common level's mean of both targets; NaN where it has no such rows."""

    X: pd.DataFrame
    Y: pd.DataFrame
    levels: list
    truths: np.ndarray
    backing: str

    def asked(self, backing=None, declared=None):
        """A row for each common level."""
        declared = declared or [level for level in self.levels if level is not None]
        return BACKINGS[backing or self.backing](self.levels, declared).to_frame("site")


@cache
def awkward(seed):
    """Four common levels and missing values. A rare level is used twice, and another never."""
    rng, backing = np.random.default_rng(seed), list(BACKINGS)[seed % len(BACKINGS)]
    declared = [rng.choice(PADS) + name + rng.choice(PADS) for name in rng.permutation(NAMES)[:6]]
    declared = list(map(str, declared))
    *common, rare, _unused = rng.permutation(np.array(declared, object))
    levels = [*common, None]
    truths = APART * np.column_stack([rng.permutation(len(levels)) for _ in range(2)])
    truths[rng.integers(len(common)), 1] = np.nan

    which = rng.permutation(np.arange(len(levels)).repeat(ROWS_OF_A_LEVEL))
    cells, Y = np.array(levels, object)[which], truths[which] + rng.normal(size=(len(which), 2))
    cells[:2], Y[:2, rng.integers(2)] = rare, np.nan
    Y[rng.random(Y.shape) < 0.05] = np.nan
    X = BACKINGS[backing](cells, declared).to_frame("site")
    return Table(X, pd.DataFrame(Y, columns=["first", "second"]), levels, truths, backing)


def link(seed, **options):
    return spqr.AdaptiveSPQR(members=2, epochs=60, random_state=seed, verbose=False, **options)


@cache
def joint(seed):
    return spqr.JointSPQR(link(seed)).fit(*awkward(seed)[:2])


@every_table
def test_each_level_is_nearest_to_its_own_truth_in_every_link(seed):
    table = awkward(seed)
    errors = np.abs(joint(seed).predict(table.asked()) - table.truths)
    assert np.nanmax(errors) < APART / 2


@every_table
def test_each_level_gets_its_own_cause(seed):
    """The level that lacks the second target has only censored rows."""
    table = awkward(seed)
    ended = table.Y["second"].notna()
    cause = np.where(ended, 1 + np.round(table.Y["second"] / APART) % 2, 0)
    time = np.random.default_rng(seed).exponential(1, len(cause))
    model = spqr.JointSPQR(link(seed)).fit(table.X, spqr.competing(time, cause))
    known = ~np.isnan(table.truths[:, 1])
    likeliest = model.predict_incidence(table.asked(), 1.0)[known, :, 0].argmax(1)
    assert likeliest.tolist() == (table.truths[known, 1] / APART % 2).tolist()


@every_table
def test_how_new_rows_declare_their_levels_changes_no_answer(seed):
    table, model = awkward(seed), joint(seed)
    Y = np.nan_to_num(table.truths)
    expected = model.log_prob(table.asked(), Y)
    reordered = ["never seen", *table.levels[-2::-1]]
    for backing in BACKINGS:
        np.testing.assert_array_equal(model.log_prob(table.asked(backing, reordered), Y), expected)


@every_table
def test_saving_and_loading_changes_no_answer(seed, tmp_path):
    rows, model = awkward(seed).asked(), joint(seed)
    model.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr")
    np.testing.assert_array_equal(loaded.sample(rows, 5, 0), model.sample(rows, 5, 0))


@every_table
def test_exporting_changes_no_answer(seed, tmp_path):
    table, model = awkward(seed), joint(seed).estimators_[0]
    model.to_onnx(tmp_path / "model.onnx", tau=[0.5], mean=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (served,) = session.run(None, {"site": table.X["site"].to_numpy(object)})
    np.testing.assert_allclose(served, model.predict_quantiles(table.X, 0.5), atol=1e-4 * APART)
