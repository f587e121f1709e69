"""`monotonic_cst`: the order holds whatever the weights, and true constraints cost no accuracy."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn.base import clone

import spqr
from spqr import AdaptiveSPQR, InputError
from spqr.adaptive.out_of_fold import OutOfFold

# The rows that are tried lie far outside the data on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::spqr.DataWarning")

QUIET = {"random_state": 0, "verbose": False}
QUICK = {"members": 2, "epochs": 6, **QUIET}
DIRECTIONS = {"size": 1, "age": -1, "grade": 1, "day": -1}
GRADES = pd.CategoricalDtype(["poor", "fair", "rare", "good", "best"], ordered=True)
LEVELS = np.array([1e-6, 0.01, 0.2, 0.5, 0.9, 0.999])
ROUNDING = 1e-12


def table(n_rows, rng):
    """With every door by which a feature could come in. No row has the grade "rare" or "best"."""
    size = rng.normal(size=n_rows)
    return pd.DataFrame(
        {
            "size": np.where(rng.random(n_rows) < 0.1, np.nan, size),
            "twin": size + rng.normal(scale=1e-3, size=n_rows),
            "age": rng.exponential(size=n_rows),
            "grade": pd.Series(rng.choice(["poor", "fair", "good", None], n_rows), dtype=GRADES),
            "day": pd.Timestamp("2020") + pd.to_timedelta(rng.uniform(0, 900, n_rows), "D"),
            "noise": rng.normal(size=n_rows),
            "shop": pd.Categorical(rng.integers(20, size=n_rows)),
        }
    )


RNG = np.random.default_rng(0)
X = table(200, RNG)
# It keeps none of the constraints, and its spread depends on a constrained feature.
Z = (np.sin(2 * X["twin"]) + X["age"] / 2 + (X["grade"] == "fair") - X["day"].dt.weekday / 4).array
Z = np.asarray(Z + np.exp(X["twin"].to_numpy() / 2) * RNG.normal(size=200) / 2)
LIMIT = RNG.uniform(0, 6, 200)
TARGETS = {
    "plain": (Z, {}),
    "floor": (np.exp(Z / 2), {"y_transform": None, "y_range": (0, None)}),
    "ceiling": (-np.exp(Z / 2), {"y_range": (None, 0)}),
    "share": (special.expit(2 * Z), {"y_transform": None, "y_range": (0, 1)}),
    "sqrt": (np.exp(Z), {"y_transform": "sqrt"}),
    "log": (np.exp(Z), {"y_transform": "log"}),
    "counts": (RNG.poisson(np.exp(Z / 2 + 2)), {}),
    "ratings": (np.clip(np.round(Z + 3), 1, 5), {}),
    "zeros": (np.maximum(Z, 0), {}),
    "spike and cap": (np.where(np.abs(Z) < 0.3, 0, np.minimum(Z, 1.5)), {}),
    "rows on a bound": (np.maximum(Z + 2, 0), {"y_masses": None, "y_range": (0, None)}),
    "censored": (spqr.censored(np.minimum(np.exp(Z), LIMIT), np.exp(Z) <= LIMIT), {}),
    "intervals": (spqr.between(np.floor(Z), np.floor(Z) + 1), {}),
    "late entry": (spqr.censored(np.exp(Z), LIMIT > 1, entry=np.exp(Z) * LIMIT / 7), {}),
}
METHODS = {
    "map": {},
    "mle": {"method": "mle", "dropout": (0.1, 0.1)},
    "vi": {"method": "vi", "draws": 4},
    "torch": {"engine": "torch", "epochs": 3},
    "vi in torch": {"method": "vi", "draws": 4, "engine": "torch", "epochs": 2},
    "batch norm": {"batchnorm": True, "epochs": 3},
    "horseshoe": {"prior": "horseshoe"},
    "unvalidated": {"valid_fraction": 0},
    "mcmc": {"method": "mcmc", "members": 1, "chains": 2, "iterations": 12, "warmup": 8},
    "forecast": {"time": "noise"},
}


@cache
def fitted(target, method):
    y, outcome = TARGETS[target]
    return AdaptiveSPQR(monotonic_cst=DIRECTIONS, **QUICK | outcome | METHODS[method]).fit(X, y)


def with_random_weights(model, seed):
    network, generator = copy.deepcopy(model._fitted.network), torch.Generator().manual_seed(seed)
    for parameter in network.parameters():
        parameter.normal_(std=0.3, generator=generator)
    other = copy.copy(model)
    other._fitted = replace(model._fitted, network=network)
    return other


def rising_values(name, rng):
    """Close together and far apart, within the data and far beyond it."""
    if name == "grade":
        return pd.Series(GRADES.categories, dtype=GRADES)
    within = rng.normal(size=8)
    values = np.sort(np.r_[within, within[:3] + 1e-4, -1e6, -30, -6, 6, 30, 1e6])
    if name == "day":
        return pd.Series(pd.Timestamp("2021") + pd.to_timedelta(values.clip(-60, 60) * 300, "D"))
    return pd.Series(values)


def paths(seed):
    """Rows, and pairs of them in which the second should have the greater outcome, (2, pairs)."""
    rng = np.random.default_rng(seed)
    rows, parts, pairs = table(6, rng), [], []
    rows.loc[0, ["twin", "noise"]] = 1e4, -50
    for name, direction in DIRECTIONS.items():
        values = rising_values(name, rng)[::direction]
        moved = rows.iloc[np.tile(np.arange(len(rows)), len(values))]
        places = sum(map(len, parts)) + np.arange(len(moved))
        parts.append(moved.assign(**{name: values.repeat(len(rows)).array}))
        pairs.append([places[: -len(rows)], places[len(rows) :]])
    return pd.concat(parts), np.hstack(pairs)


def wrong_steps(model, seed=0):
    """By answer, its largest step against a direction, relative to its size or to one."""
    rows, (first, second) = paths(seed)

    def largest(before, after):
        assert np.isfinite([before, after]).all()
        return ((before[first] - after[second]) / np.maximum(np.abs(after[second]), 1)).max()

    answers = {
        "mean": model.predict(rows),
        "survival": model.predict_survival(rows, [-3, -0.1, 0, 0.01, 0.5, 1, 4, 30]),
        "interval": model.predict_interval(rows, 0.8),
    }
    # Between two members' modes the CDF is flat, and the rounding of a level moves a quantile far.
    quantiles = (model.predict_quantiles(rows, LEVELS * (1 + by)) for by in (-1e-14, 1e-14))
    steps = {kind: largest(answer, answer) for kind, answer in answers.items()}
    return steps | {"quantiles": largest(*quantiles)}


def assert_ordered(model, seed=0):
    steps = wrong_steps(model, seed)
    assert max(steps.values()) < ROUNDING, steps


def assert_always_ordered(target, method, folder, seeds=(1,)):
    model, y = copy.copy(fitted(target, method)), TARGETS[target][0]
    assert_ordered(model)
    for seed in seeds:
        assert_ordered(with_random_weights(model, seed), seed)
    if not y.dtype.names:
        model.calibrate(X[:60], y[:60])
    model.save(folder / "model.spqr")
    loaded = spqr.load(folder / "model.spqr")
    assert_ordered(loaded, seed=99)
    np.testing.assert_array_equal(loaded.predict_interval(X[:5]), model.predict_interval(X[:5]))


@pytest.mark.parametrize(("target", "method"), list(zip(TARGETS, [*METHODS] * 2, strict=False)))
def test_no_answer_steps_the_wrong_way(target, method, tmp_path):
    assert_always_ordered(target, method, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "mle", "vi"])
@pytest.mark.parametrize("target", TARGETS)
def test_nor_for_any_target_under_any_method(target, method, tmp_path):
    assert_always_ordered(target, method, tmp_path, seeds=(2, 3))


def lose_the_signs(model):
    for layer in model._fitted.network.layers:
        layer.mask = layer.mask.abs()


def let_the_scale_depend(model):
    model._fitted.network.layers[-1].mask[:, -1] = 1


def rescale_between_the_bounds(model):
    network, target = model._fitted.network, model._fitted.target
    target = target.model_copy(update={"asymptotic": False})
    bounds = dict(zip(("lower", "upper"), target.network_bounds, strict=True))
    warp = network.architecture.warp.model_copy(update=bounds)
    network.architecture = network.architecture.model_copy(update={"warp": warp})
    model._fitted = replace(model._fitted, target=target)


@pytest.mark.parametrize(
    "damage", [lose_the_signs, let_the_scale_depend, rescale_between_the_bounds]
)
def test_the_check_fails_when_the_construction_is_broken(damage):
    model = with_random_weights(fitted("floor", "mle"), seed=1)
    damage(model)
    assert wrong_steps(model)["quantiles"] > 1e-6


def test_the_check_fails_for_a_free_fit():
    assert min(wrong_steps(AdaptiveSPQR(**QUICK).fit(X, Z)).values()) > 1e-6


def test_a_bounded_density_still_integrates_to_its_cdf():
    model, grid = fitted("share", "torch"), np.linspace(0.01, 0.99, 2001)
    area = np.trapezoid(model.predict_pdf(X[:3], grid), grid)
    np.testing.assert_allclose(area, np.diff(model.predict_cdf(X[:3], grid[[0, -1]]))[:, 0], 1e-3)
    assert model.predict_cdf(X[:1], [0, 1]).tolist() == [[0, 1]]
    levels = (np.arange(20_000) + 0.5) / 20_000
    means = model.predict_quantiles(X[:3], levels).mean(1)
    np.testing.assert_allclose(model.predict(X[:3]), means, atol=1e-4)


def test_the_engines_train_alike():
    compiled, in_torch = (
        AdaptiveSPQR(monotonic_cst=DIRECTIONS, engine=engine, **QUICK | {"epochs": 2}).fit(X, Z)
        for engine in ("compiled", "torch")
    )
    np.testing.assert_allclose(compiled.predict(X), in_torch.predict(X), atol=1e-3)


TRUTHS = {
    "convex": lambda a, b: np.exp(2 * a) / 2 + b,
    "concave": lambda a, b: 2 * np.log(a + 1.1) - b**2,
    "S-shaped": lambda a, b: 2 * np.tanh(5 * a) + b,
    "interacting": lambda a, b: (a + 1) * (1 + np.sin(3 * b)),
}
NOISE = 0.5


def error_of(truth, n_rows, seed, directions):
    """The root mean square error of three quantiles, on new rows."""
    rng, tau = np.random.default_rng(seed), [0.1, 0.5, 0.9]
    x = rng.uniform(-1, 1, (n_rows + 1000, 4))
    centre = TRUTHS[truth](x[:, 0], x[:, 1]) - x[:, 2] / 2
    y = rng.normal(centre[:n_rows], NOISE)
    model = AdaptiveSPQR(monotonic_cst=directions, **QUIET).fit(x[:n_rows], y)
    expected = stats.norm.ppf(tau, centre[n_rows:, None], NOISE)
    return np.sqrt(np.mean((model.predict_quantiles(x[n_rows:], tau) - expected) ** 2)), model


@pytest.mark.slow
@pytest.mark.parametrize("truth", TRUTHS)
def test_monotone_truths_are_recovered(truth):
    # As well as by a model that knew the truth up to 100 numbers. A plane errs by over 0.4.
    error, model = error_of(truth, 1500, seed=0, directions=[1, 0, -1, 0])
    assert error < NOISE * np.sqrt(100 / 1500)
    assert not any("contradict" in note for note in model.summary().advice)


@pytest.mark.slow
def test_a_true_constraint_makes_a_small_fit_more_accurate():
    gains = []
    for seed, truth in enumerate([*TRUTHS] * 4):
        free, constrained = (error_of(truth, 150, seed, each)[0] for each in (None, [1, 0, -1, 0]))
        gains.append(np.log(free / constrained))
    assert np.mean(gains) > 2 * stats.sem(gains)


def advice_for(effect, groups=None, **options):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(0, 10, (800, 2)), columns=["dose", "other"])
    y = effect(x["dose"]) + x["other"] / 5 + rng.normal(size=800)
    options = {"hidden": (16,), "embedding": 0, "epochs": 30, **QUIET, **options}
    model = AdaptiveSPQR(monotonic_cst={"dose": 1, "other": 1}, **options).fit(x, y, groups=groups)
    return [note for note in model.summary().advice if "contradict" in note]


@pytest.mark.parametrize(
    ("effect", "options"),
    [
        (lambda dose: -dose / 4, {}),
        (lambda dose: np.minimum(dose, 16 - dose), {}),
        (lambda dose: -dose / 4, METHODS["mcmc"]),
    ],
    ids=["falling", "falling at the end", "mcmc"],
)
def test_the_summary_says_when_held_out_rows_contradict_a_constraint(effect, options):
    (note,) = advice_for(effect, **options)
    assert "'dose'" in note
    assert "the target falls" in note


@pytest.mark.parametrize(
    "effect", [lambda dose: 0 * dose, lambda dose: 20 * (dose > 5.3)], ids=["flat", "a steep step"]
)
def test_a_true_constraint_is_not_doubted_even_if_it_is_fitted_badly(effect):
    assert not advice_for(effect, epochs=5)


def test_rows_are_predicted_again_only_for_a_constraint_in_doubt(monkeypatch):
    moved, with_feature = set(), OutOfFold.with_feature

    def counted(rows, position, values):
        moved.add(position)
        return with_feature(rows, position, values)

    monkeypatch.setattr(OutOfFold, "with_feature", counted)
    rng = np.random.default_rng(0)
    table = rng.normal(size=(600, 40))
    y = table[:, 0] - 2 * table[:, 7] + rng.normal(size=600)
    model = AdaptiveSPQR(monotonic_cst=[1] * 40, members=5, epochs=5, random_state=0, verbose=False)
    notes = model.fit(table, y).summary().notes
    assert sum("contradict" in note for note in notes) == 1
    assert moved == {7}


def test_the_summary_lists_the_constraints():
    model = fitted("plain", "map")
    assert model.summary().constraints == DIRECTIONS
    assert "rises with size, grade; falls with age, day" in repr(model.summary())


@pytest.mark.slow
def test_so_does_the_report(tmp_path):
    spqr.write_report(fitted("plain", "map"), X[:40], Z[:40], tmp_path / "report.html")
    assert "rises with size, grade" in (tmp_path / "report.html").read_text("utf-8")


def test_each_form_gives_the_same_fit():
    listed = [DIRECTIONS.get(name, 0) for name in X]
    reordered = {"noise": 0, **dict(reversed(DIRECTIONS.items()))}
    expected = fitted("plain", "map").predict(X)
    for form in np.array(listed, float), pd.Series(reordered):
        model = clone(AdaptiveSPQR(monotonic_cst=form, **QUICK)).fit(X, Z)
        np.testing.assert_array_equal(model.predict(X), expected)


def test_no_constraint_in_any_form_is_the_free_fit():
    y = TARGETS["floor"][0]
    free, zeros = (AdaptiveSPQR(monotonic_cst=form, **QUICK).fit(X, y) for form in (None, [0] * 7))
    np.testing.assert_array_equal(zeros.predict(X), free.predict(X))
    assert "monotone" not in repr(zeros.summary())


def test_a_loaded_model_refits_with_its_constraints(tmp_path):
    AdaptiveSPQR(monotonic_cst=pd.Series(DIRECTIONS), **QUICK).fit(X, Z).save(tmp_path / "model")
    assert spqr.load(tmp_path / "model").fit(X, Z).summary().constraints == DIRECTIONS


def test_a_constrained_fit_can_be_the_first_of_several_targets_only():
    targets = pd.DataFrame({"first": TARGETS["floor"][0], "second": Z})
    constrained = AdaptiveSPQR(monotonic_cst=DIRECTIONS, **QUICK)
    with pytest.raises(InputError, match="only the first target"):
        spqr.JointSPQR(constrained).fit(X, targets)
    joint = spqr.JointSPQR([constrained, AdaptiveSPQR(**QUICK)]).fit(X, targets)
    rows, (first, second) = paths(0)
    quantiles = joint.predict_quantiles(rows, [0.1, 0.9])[:, 0]
    assert (quantiles[second] >= quantiles[first] * (1 - ROUNDING)).all()


def test_a_treatment_effect_takes_constraints_on_the_other_columns(monkeypatch):
    fits, fit = [], AdaptiveSPQR.fit
    monkeypatch.setattr(AdaptiveSPQR, "fit", lambda *a, **k: fits.append(fit(*a, **k)) or fits[-1])
    x = X[["age", "noise"]].assign(treated=np.arange(200) % 2)
    model = AdaptiveSPQR(monotonic_cst=[1, 0, 0], **QUICK | METHODS["vi"])
    spqr.treatment_effect(model, x, Z - 3 * x["age"], "treated", folds=2)  # The rows fall with age.
    older = pd.DataFrame({"age": np.linspace(0, 4, 9)}).reindex(columns=fits[0].feature_names_in_)
    for each in fits:
        assert (
            np.diff(each.predict_quantiles(older.fillna(0), [0.1, 0.9]), axis=0).min() > -ROUNDING
        )
    with pytest.raises(InputError, match="constrains the treatment"):
        spqr.treatment_effect(model.set_params(monotonic_cst=[0, 0, 1]), x, Z, "treated")
