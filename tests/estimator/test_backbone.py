"""A user's own module under the head."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, LambdaCallback
from scipy import stats
from torch import nn

import spqr
from spqr import SPQR, AdaptiveSPQR, InputError
from spqr.backbones import MLP, ResNet

TAU = [0.1, 0.5, 0.9]
QUICK = {"epochs": 3, "members": 2, "random_state": 0, "verbose": False}
X, Y = spqr.simulate(200, random_state=0)


def pulses(n, seed):
    """Noise with one pulse anywhere in it, whose height gives y's location and scale."""
    rng = np.random.default_rng(seed)
    height, x = rng.uniform(1, 3, n), rng.normal(0, 0.02, (n, 1, 24))
    x[np.arange(n), 0, rng.integers(2, 22, n)] += height
    truth = stats.norm(2 * height[:, None], 0.3 * height[:, None])
    return x, truth.rvs(random_state=rng)[:, 0], truth


def convolution(activation=nn.SiLU, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Conv1d(1, 8, 3), activation(), nn.AdaptiveMaxPool1d(1), nn.Flatten())


class Reader(nn.Module):
    """Of a table with the columns `history` and `words`."""

    def __init__(self, n_inputs):
        super().__init__()
        self.gru, self.bag = nn.GRU(2, 4, batch_first=True), nn.EmbeddingBag(5, 3)
        self.table = nn.Linear(n_inputs, 4)

    def forward(self, words, x, history):
        return torch.cat([self.table(x), self.gru(history)[1][0], self.bag(words)], dim=1)


def frame_of_arrays(n=200):
    rng = np.random.default_rng(0)
    arrays = {
        "history": list(rng.normal(size=(n, 6, 2))),
        "words": rng.integers(5, size=(n, 3)).tolist(),
    }
    return X[:n].assign(**arrays, shop=pd.Categorical(rng.integers(20, size=n)))


@pytest.fixture(scope="module")
def on_pulses():
    x, y, _ = pulses(1500, seed=0)
    return AdaptiveSPQR(backbone=convolution(), members=2, random_state=0, verbose=False).fit(x, y)


def test_a_convolution_recovers_the_quantiles_from_raw_sequences(on_pulses):
    x, y, truth = pulses(2000, seed=1)
    errors = (on_pulses.predict_quantiles(x, TAU) - truth.ppf(TAU)) / truth.std()
    # Twice the standard error of a 10% quantile from 300 rows, a fifth of those that it had.
    assert np.abs(errors).mean() < 2 * np.sqrt(0.09 / 300) / stats.norm.pdf(stats.norm.ppf(0.1))
    lower, upper = on_pulses.predict_interval(x).T
    # The level is estimated from 300 held-out rows, and checked on 2,000.
    assert np.mean((lower <= y) & (y <= upper)) == pytest.approx(
        0.9, abs=3 * np.sqrt(0.09 / 300 + 0.09 / 2000)
    )


def test_it_answers_alike_after_save_and_load_and_in_any_container(on_pulses, tmp_path):
    x, y, _ = pulses(50, seed=1)
    model = copy.copy(on_pulses).calibrate(x, y)
    model.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr", backbone=convolution(seed=1))
    for other in loaded, pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(other.predict_interval(x), model.predict_interval(x))
    for same in torch.from_numpy(x), x.tolist(), list(x), pd.DataFrame({"x0": list(x)}):
        np.testing.assert_array_equal(loaded.predict(same), model.predict(x))


@pytest.mark.parametrize(
    ("backbone", "message"),
    [
        (None, "backbone is a Sequential.*holds no code"),
        (nn.Linear(3, 3), "not like this model's"),
        (convolution(nn.Tanh), "computes something else"),
    ],
)
def test_loading_needs_the_right_backbone(backbone, message, on_pulses, tmp_path):
    on_pulses.save(tmp_path / "model.spqr")
    with pytest.raises(InputError, match=message):
        spqr.load(tmp_path / "model.spqr", backbone=backbone)


def test_a_model_without_a_backbone_takes_none(tmp_path):
    SPQR(**QUICK, save_path=tmp_path).fit(X, Y)
    with pytest.raises(InputError, match="has no backbone"):
        spqr.load(tmp_path / "model.spqr", backbone=MLP)


@pytest.mark.slow
def test_two_ranks_equal_one_process():
    x, y, _ = pulses(203, seed=0)
    model = AdaptiveSPQR(backbone=convolution(), **QUICK)
    one, two = (model.set_params(devices=n).fit(x, y).predict_quantiles(x, TAU) for n in (1, 2))
    np.testing.assert_allclose(two, one, atol=1e-3)


@pytest.mark.parametrize("method", ["mle", "map", "vi"])
@pytest.mark.parametrize("optimizer", ["adam", torch.optim.AdamW])
def test_frozen_weights_do_not_move_and_are_stored_once(method, optimizer, tmp_path):
    frozen = nn.Sequential(nn.Linear(3, 6), nn.BatchNorm1d(6)).requires_grad_(False)
    backbone = nn.Sequential(frozen, nn.Tanh(), nn.Linear(6, 4))
    before = copy.deepcopy(backbone.state_dict())
    AdaptiveSPQR(method, backbone=backbone, optimizer=optimizer, **QUICK, save_path=tmp_path).fit(
        X, Y
    )
    torch.testing.assert_close(backbone.state_dict(), before, rtol=0, atol=0)
    stored = safetensors.numpy.load_file(tmp_path / "model.spqr")
    for name, value in before.items():
        is_frozen = name.startswith("0.")
        assert np.array_equal(stored[f"backbones.0.{name}"], value) == is_frozen
        assert (f"backbones.1.{name}" in stored) != is_frozen


def test_a_members_backbone_is_its_own():
    """A fold's result does not depend on the others, also where they take more steps."""
    model = SPQR(backbone=MLP, **QUICK | {"members": 1, "epochs": 12}, batch_size=32, patience=2)
    first = np.arange(120)
    one, other = (
        spqr.cross_validate(model, X, Y, [first, second]).fold_errors
        for second in (np.arange(120, 130), np.arange(130, 200))
    )
    assert one[0] == pytest.approx(other[0], abs=1e-4)
    assert one[1] != pytest.approx(other[1], abs=1e-4)


def test_dropout_follows_the_seed_also_after_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr("spqr.training.callbacks._FREE_SECONDS", 1e9)

    def press_ctrl_c(trainer, _):
        if trainer.current_epoch == 2:
            raise KeyboardInterrupt

    state, model = torch.get_rng_state(), AdaptiveSPQR(backbone=ResNet, **QUICK)
    whole = model.fit(X, Y).predict(X)
    stop = {"callbacks": [LambdaCallback(on_train_epoch_start=press_ctrl_c)]}
    with pytest.raises(KeyboardInterrupt):
        model.set_params(save_path=tmp_path, trainer=stop).fit(X, Y)
    epochs = []
    watch = LambdaCallback(on_train_epoch_start=lambda t, _: epochs.append(t.current_epoch))
    resumed = model.set_params(trainer={"callbacks": [watch]}).fit(X, Y).predict(X)
    np.testing.assert_allclose(resumed, whole, rtol=1e-6)
    assert epochs == [2]
    assert torch.equal(torch.get_rng_state(), state)


def test_batch_norm_never_sees_the_padding_of_a_member_with_fewer_rows():
    batches = []

    class Spy(nn.Linear):
        def forward(self, x):
            batches.extend([x] * self.training)
            return super().forward(x)

    model = SPQR(backbone=Spy(3, 4), **QUICK | {"members": 1, "epochs": 1}, batch_size=32)
    spqr.cross_validate(model, X, Y, [np.arange(130), np.arange(130, 140)])
    assert sum(map(len, batches)) == 70 + 190
    assert all(len(batch.unique(dim=0)) == len(batch) for batch in batches)


def test_a_callback_may_thaw_what_it_froze_but_not_what_the_members_share():
    backbone = nn.Sequential(nn.Linear(3, 4), nn.Tanh())
    before = backbone[0].weight.detach().clone()
    for epoch, has_moved in (9, False), (1, True):
        trainer = {"callbacks": [BackboneFinetuning(epoch)]}
        model = AdaptiveSPQR(backbone=backbone, trainer=trainer, **QUICK).fit(X, Y)
        first, second = (each[0].weight for each in model._fitted.network._backbones.copies)
        assert [not torch.equal(first, other) for other in (before, second)] == [has_moved] * 2
    with pytest.raises(InputError, match="let the callback freeze it"):
        model.set_params(backbone=backbone.requires_grad_(False)).fit(X, Y)


def test_a_buffer_that_was_drawn_at_random_is_stored(tmp_path):
    class Waves(nn.Module):
        def __init__(self, n_inputs):
            super().__init__()
            self.register_buffer("frequencies", torch.randn(n_inputs, 8), persistent=False)

        def forward(self, x):
            return (x @ self.frequencies).cos()

    model = SPQR(backbone=Waves, **QUICK, save_path=tmp_path).fit(X, Y)
    loaded = spqr.load(tmp_path / "model.spqr", backbone=Waves)
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))


def test_other_columns_are_never_passed_for_an_optional_argument():
    class Masked(nn.Flatten):
        def forward(self, history, mask=None):
            return super().forward(history)

    model, frame = SPQR(backbone=Masked(), **QUICK), frame_of_arrays()
    assert model.fit(frame[["history"]], Y).summary().layers[0] == 12
    with pytest.raises(InputError, match="no parameter x for the other columns"):
        model.fit(frame[["history", "x1"]], Y)


def test_columns_of_arrays_reach_forward_by_name_as_they_are():
    frame, seen = frame_of_arrays(), {}

    class Spy(Reader):
        def forward(self, words, x, history):
            seen.update(words=words, x=x, history=history)
            return super().forward(words, x, history)

    SPQR(backbone=Spy, **QUICK).fit(frame, Y).predict(frame[frame.columns[::-1]][:7])
    np.testing.assert_allclose(seen["history"], np.stack(frame["history"][:7]), rtol=1e-6)
    assert seen["words"].tolist() == frame["words"][:7].tolist()
    assert seen["x"][:, 3:].argmax(1).tolist() == [
        sorted(map(str, range(20))).index(str(shop)) for shop in frame["shop"][:7]
    ]


TARGETS = {
    "counts": (np.round(6 * Y), {}, {}),
    "zeros, weights": (Y * (Y > 0.3), {}, {"sample_weight": 1 + np.arange(200) % 3}),
    "censored": (spqr.censored(Y.clip(upper=0.7), Y < 0.7), {}, {}),
    "VI, groups": (Y, {"method": "vi", "draws": 8}, {"groups": np.arange(200) // 5}),
    "time": (Y, {"time": "x1"}, {}),
}


@pytest.mark.parametrize("case", TARGETS)
@pytest.mark.filterwarnings("ignore::spqr.DataWarning")
def test_it_gets_all_that_the_head_has(case, tmp_path):
    frame, (y, arguments, rows) = frame_of_arrays(), TARGETS[case]
    model = AdaptiveSPQR(backbone=Reader, **QUICK | arguments, save_path=tmp_path)
    model.fit(frame, y, **rows)
    plain = AdaptiveSPQR(**QUICK | arguments).fit(X, y, **rows)
    assert model.summary().likelihood == plain.summary().likelihood
    loaded = spqr.load(tmp_path / "model.spqr", backbone=Reader)
    np.testing.assert_array_equal(loaded.log_prob(frame, y), model.log_prob(frame, y))
    rows = model.predict_distribution(frame)
    np.testing.assert_allclose(rows[5:9].mean(), model.predict(frame[5:9]), rtol=1e-5)
    assert rows.sum().mean() == pytest.approx(rows.mean().sum(), rel=1e-3)


def test_a_joint_model_passes_the_arrays_to_every_link(tmp_path):
    frame, targets = frame_of_arrays(), pd.DataFrame({"a": Y, "b": Y + X["x1"]})
    model = spqr.JointSPQR(AdaptiveSPQR(backbone=Reader, **QUICK, save_path=tmp_path))
    first, second = model.fit(frame, targets).estimators_
    given = frame.assign(a=first._fitted.target.to_model(Y.to_numpy()))
    expected = first.log_prob(frame, Y) + second.log_prob(given, targets["b"])
    loaded = spqr.load(tmp_path / "model.spqr", backbone=Reader)
    np.testing.assert_allclose(loaded.log_prob(frame, targets), expected, atol=1e-5)


def test_the_report_and_the_effects_leave_arrays_out_and_say_so(on_pulses, tmp_path):
    frame = frame_of_arrays()[["history", "x1", "words"]]
    model = AdaptiveSPQR(backbone=Reader, **QUICK).fit(frame, Y)
    assert list(spqr.importance(model, frame, 0.5).index) == ["x1"]
    with pytest.raises(InputError, match="'history' holds arrays"):
        spqr.ale(model, frame, "history", 0.5)
    spqr.write_report(model, frame, Y, tmp_path / "frame.html")
    page = (tmp_path / "frame.html").read_text("utf-8")
    assert "No effect is measured for the arrays" in page
    assert "Effect of x1" in page
    spqr.write_report(on_pulses, *pulses(100, seed=1)[:2], tmp_path / "array.html")
    assert "Sequential → 8" in (tmp_path / "array.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "mcmc"}, "MCMC cannot use backbone"),
        ({"hidden": (4,)}, "hidden can shape only the built-in"),
        ({"monotonic_cst": {"x1": 1}}, "monotonic_cst can shape only"),
        ({"prior": "horseshoe"}, "horseshoe.* can shape only"),
        ({"backbone": nn.Linear(5, 2)}, r"failed on its inputs.*\(n, 3\)"),
        ({"backbone": nn.GRU(3, 2)}, "one tensor .* returned tuple"),
        ({"backbone": lambda n: n}, "must make a torch module"),
        ({"backbone": lambda: nn.Flatten()}, "a function of one argument"),
        ({"backbone": "gru"}, "must be a torch module"),
    ],
)
def test_what_needs_the_built_in_network_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        AdaptiveSPQR(**QUICK | {"backbone": MLP} | arguments).fit(X, Y)


def test_the_export_is_refused(on_pulses, tmp_path):
    with pytest.raises(InputError, match="Only the built-in network"):
        on_pulses.to_onnx(tmp_path / "model.onnx")


def test_without_a_backbone_arrays_are_refused_by_name():
    with pytest.raises(InputError, match=r"Column 'history' holds an array.*backbone="):
        AdaptiveSPQR(**QUICK).fit(frame_of_arrays(), Y)
    with pytest.raises(InputError, match=r"more than two axes.*backbone="):
        SPQR(**QUICK).fit(np.zeros((200, 2, 2)), Y)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("history", np.zeros((5, 2)), r"not numbers in the shape \(6, 2\)"),
        ("history", [[0, 1], [2]], "not numbers in the shape"),
        ("history", None, "not numbers in the shape"),
        ("history", np.full((6, 2), np.nan), "missing or infinite"),
        ("words", [0, 1.5, 2], "not whole numbers"),
    ],
)
def test_a_bad_array_is_refused_with_its_row(column, cell, message):
    frame = frame_of_arrays(40)
    model = SPQR(backbone=Reader, **QUICK).fit(frame, Y[:40])
    frame.at[7, column] = cell
    with pytest.raises(InputError, match=f"'{column}'.* in row 8 .*{message}"):
        model.predict(frame)
