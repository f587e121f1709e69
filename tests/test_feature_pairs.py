"""Every pair of features works, or is refused with the reason. None is silently ignored.

All fits read one table, through the command, which alone can stream. The table holds a trap for
each option, into which a fit without it falls. A check's threshold lies midway between the
truth and the trap, and the last test shows that each check fails under every other option.
"""

import copy
import math
from collections.abc import Callable
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import spqr
from spqr.cli import verbs
from spqr.cli.main import main
from spqr.training.spool import Spool

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::spqr.DataWarning")]

LEVEL, DAYS = 10.0, 100
SHOPS = {f"shop{number}": 4.0 * (-1) ** number for number in range(8)}
FIT = [
    *("fit", "data.target=y", "data.features=[part,dose,day]", "model=adaptive", "verbose=false"),
    *("model.members=2", "method.valid_fraction=0.5"),
    *("method.epochs=30", "method.batch_size=32", "method.lr=0.02"),
]


def season(day):
    return 1.5 * np.sin(2 * np.pi * day / 10)


def simulate():
    """y is about `LEVEL`, has a season, and rises and falls with the dose. A part adds a trap."""
    rng = np.random.default_rng(0)

    def part(name, n_rows, level=LEVEL, spread=1.0, entry=0.0, weight=1.0):
        dose, day = rng.random(n_rows), rng.integers(DAYS, size=n_rows)
        y = rng.normal(level + np.interp(dose, [0, 0.5, 1], [-3, 0, -1]) + season(day), spread)
        columns = {"part": name, "dose": dose, "day": day, "entry": entry, "weight": weight}
        return pd.DataFrame(columns | {"y": y, "ended": True}).query("y > entry")

    parts = [
        part("weighted", 100),
        part("weighted", 300, LEVEL + 4, weight=0.02),
        part("late", 100, spread=2),
        part("late", 20_000, spread=2, entry=rng.uniform(LEVEL + 3, LEVEL + 5, 20_000)),
        *(part(shop, 30, LEVEL + effect) for shop, effect in SHOPS.items()),
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(group=table["part"].where(table["part"].isin(SHOPS), table.index.map(str)))


TABLE = simulate()
# Some of its rows, on the days that follow.
ASKED = TABLE.sample(60, random_state=0)[["part", "dose"]].assign(day=DAYS + np.arange(60.0))


def rows_of(parts, dose=0.5, day=DAYS - 10):
    return pd.DataFrame({"part": parts, "dose": dose, "day": day})


def median(model, part):
    return model.predict_quantiles(rows_of([part]), 0.5).item()


class Fit(NamedTuple):
    """`passes` has the number of rows in each pass over those that training kept on disk."""

    model: spqr.AdaptiveSPQR
    passes: list[int]


def continues_the_season(fit):
    days = DAYS + np.arange(50)
    medians = fit.model.predict_quantiles(rows_of("weighted", day=days), 0.5).ravel()
    return np.std(medians - season(days)) < np.std(season(days)) / 2


def keeps_the_order(fit):
    """The quantiles rise with the dose, and do not follow the rows where those fall."""
    quantiles = fit.model.predict_quantiles(rows_of("weighted", np.linspace(0, 1, 21)), [0.1, 0.9])
    return np.diff(quantiles, axis=0).min() > -1e-9 and (quantiles[-1] - quantiles[0]).min() > 0.5


def allows_for_the_unseen(fit):
    """Most rows of this part are only there because they exceed `LEVEL` by 3 or more."""
    return abs(median(fit.model, "late") - LEVEL) < 2


def holds_out_whole_groups(fit):
    """Each of the two members validates on half of the shops, and so learns nothing of those."""
    medians = fit.model.predict_draws(rows_of(list(SHOPS)), "quantile", 0.5)
    by_member = medians.reshape(2, -1, len(SHOPS)).mean(1)
    first, second = by_member - by_member.mean(1, keepdims=True)
    return np.std(first - second) > np.std(first + second) / 2


def follows_the_weights(fit):
    """Most rows of this part lie 4 above `LEVEL`, but they weigh little."""
    return abs(median(fit.model, "weighted") - LEVEL) < 2


def is_a_posterior(fit):
    draws = fit.model.predict_draws(rows_of(["late"]), "quantile", 0.5)
    return len(np.unique(draws)) == 40


def streams_every_row(fit):
    return set(fit.passes) == {len(TABLE)}


class Option(NamedTuple):
    """The words that switch a feature on, and the check that it was."""

    words: str
    took_effect: Callable[[Fit], bool]


OPTIONS = {
    "time": Option("data.time=day", continues_the_season),
    "constraints": Option("model.monotonic_cst={dose:1}", keeps_the_order),
    "late entry": Option("data.event=ended data.entry=entry", allows_for_the_unseen),
    "groups": Option("data.groups=group", holds_out_whole_groups),
    "weights": Option("data.weight=weight", follows_the_weights),
    "VI": Option("method=vi method.draws=40", is_a_posterior),
    "streaming": Option("data.stream=true", streams_every_row),
}


def calibrate(model, folder):
    """On rows that spread more than the fit's, of which the 80% interval then holds just enough."""
    X, y = ASKED, LEVEL + np.random.default_rng(1).normal(0, 5, len(ASKED)).clip(-9)

    def n_inside(model):
        lower, upper = model.predict_interval(X, 0.8).T
        return np.count_nonzero((lower <= y) & (y <= upper))

    calibrated = copy.copy(model).calibrate(X, y)
    assert n_inside(model) < n_inside(calibrated) == math.ceil(0.8 * (len(X) + 1))
    return calibrated


def save(model, folder):
    model.save(folder / "model.spqr")
    loaded = spqr.load(folder / "model.spqr")
    np.testing.assert_equal(answers(loaded), answers(model))
    assert repr(loaded.summary()) == repr(model.summary())
    return loaded


def export(model, folder):
    model.to_onnx(folder / "model.onnx", tau=[0.1, 0.5], coverage=0.8)
    session, expected = onnxruntime.InferenceSession(folder / "model.onnx"), answers(model)
    columns = {name: np.asarray(values) for name, values in ASKED.items()}
    for found, name in zip(session.run(list(expected), columns), expected, strict=True):
        np.testing.assert_allclose(found, expected[name], atol=1e-4 * TABLE["y"].std())
    return model


def answers(model):
    return {
        "mean": model.predict(ASKED),
        "quantiles": model.predict_quantiles(ASKED, [0.1, 0.5]),
        "interval": model.predict_interval(ASKED, 0.8),
    }


# What is done to a fitted model, in this order. Each checks itself, and gives the model to go on.
STEPS = {"calibration": calibrate, "saving": save, "export": export}


@pytest.fixture(scope="module")
def fit_with(tmp_path_factory, in_miniature):
    """Fits once for each set of `OPTIONS`. The model is the command's own, and not its file's."""
    path = tmp_path_factory.mktemp("table") / "table.parquet"
    TABLE.to_parquet(path)
    build_estimator, windows = verbs.build_estimator, Spool.windows

    @cache
    def fit(*names):
        out, built, passes = tmp_path_factory.mktemp("run"), [], []
        words = [word for name in names for word in OPTIONS[name].words.split()]
        words += ["data.stream=false"] * ("streaming" not in names)

        def build_and_keep(*arguments):
            built.append(build_estimator(*arguments))
            return built[-1]

        def read_and_count(*arguments):
            read = list(windows(*arguments))
            passes.append(sum(map(len, read)))
            return read

        with in_miniature(piece=400, sample=800, window=512), pytest.MonkeyPatch.context() as patch:
            patch.setattr(verbs, "build_estimator", build_and_keep)
            patch.setattr(Spool, "windows", read_and_count)
            assert main([*FIT, *words, f"data.path={path}", f"out={out}"]) == 0
        return Fit(built[-1], passes)

    return fit


@pytest.mark.parametrize("pair", list(combinations(OPTIONS, 2)), ids=" and ".join)
def test_two_options_both_take_effect(pair, fit_with):
    assert [name for name in pair if not OPTIONS[name].took_effect(fit_with(*pair))] == []


@pytest.mark.parametrize(("option", "step"), list(product(OPTIONS, STEPS)))
def test_an_option_outlasts_a_step(option, step, fit_with, tmp_path):
    model, passes = fit_with(option)
    assert OPTIONS[option].took_effect(Fit(STEPS[step](model, tmp_path), passes))


@pytest.mark.parametrize(("first", "second"), list(combinations(STEPS, 2)))
def test_a_step_outlasts_the_next(first, second, fit_with, tmp_path):
    STEPS[second](STEPS[first](fit_with().model, tmp_path), tmp_path)


def test_rows_that_entered_late_cannot_calibrate(fit_with):
    y = spqr.censored(TABLE["y"], TABLE["ended"], entry=TABLE["entry"])
    with pytest.raises(spqr.InputError, match=r"entered late.*seen whatever their value"):
        fit_with("late entry").model.calibrate(TABLE, y)


@pytest.mark.parametrize("given", OPTIONS)
def test_the_checks_tell_which_option_was_given(given, fit_with):
    assert [name for name in OPTIONS if OPTIONS[name].took_effect(fit_with(given))] == [given]
