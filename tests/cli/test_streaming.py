"""The verbs on a table that counts as too large for memory."""

import errno
import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import spqr
from spqr.training.callbacks import PriorScaleLogger

FIT = ["fit", "data.path=big.parquet", "data.target=y", "data.features=[x,shop]", "verbose=false"]


def normal_rows(n, seed):
    rng = np.random.default_rng(seed)
    x, shop = rng.uniform(-1, 1, n), rng.choice(["a", "b"], n)
    mean = 2 * x + (shop == "b")
    return pd.DataFrame({"x": x, "shop": shop, "mean": mean, "y": rng.normal(mean, 0.5)})


@pytest.fixture(autouse=True)
def big(in_miniature, _in_empty_folder):
    """Sorted by the target, which is the worst order to train in."""
    table = normal_rows(4000, 0).sort_values("y", ignore_index=True)
    table = table.assign(id=2**60 + table.index, w=np.where(table.index < 700, 0, table.index % 3))
    table.to_parquet("big.parquet", row_group_size=900)
    with in_miniature(block=4096, piece=600, sample=500, window=1024):
        yield table


@pytest.fixture(scope="module")
def paper_model():
    rows = normal_rows(300, 1)
    model = spqr.SPQR(epochs=10, y_range=(-3.5, 4), random_state=0, verbose=False)
    rows = rows[rows["y"].between(-3.5, 4)]
    return model.fit(rows[["x", "shop"]], rows["y"])


@pytest.mark.parametrize("options", ["model=adaptive model.members=2", "model.n_knots=20"])
def test_a_sorted_table_is_learned_as_well_as_in_memory(options, run, result):
    test, losses = normal_rows(4000, 2).query("-3 < y < 4"), {}
    for stream in ("true", "false"):
        run(*FIT, *options.split(), "method.epochs=30", f"data.stream={stream}", f"out={stream}")
        losses[stream] = -spqr.load(f"{stream}/model.spqr").log_prob(test, test["y"]).mean()
    truth = -stats.norm(test["mean"], 0.5).logpdf(test["y"]).mean()
    # A fit of k effective parameters loses about k / 2n, which is 0.02 for 130 of them.
    assert losses["true"] < min(losses["false"] + 0.02, truth + 0.1)
    assert result("true")["data"]["streamed"]
    assert result("true")["data"]["rows"] == spqr.load("true/model.spqr").summary().n_rows == 4000


def test_recipes_that_stream_side_by_side_give_the_same_model(run, big):
    for n_jobs in (1, 2):
        options = f"model=adaptive model.members=2 method.epochs=2 trainer.n_jobs={n_jobs}"
        run(*FIT, *options.split(), "seed=0", "data.stream=true", f"out=on{n_jobs}")
    one, two = (spqr.load(f"on{n_jobs}/model.spqr").predict(big[:50]) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_the_encoding_allows_for_rows_that_the_sample_would_miss(big, run):
    big.loc[1234, ["x", "shop"]] = 50, "rare"
    big.loc[2345, ["x", "shop"]] = np.nan, None
    big.loc[:900, "y"] = np.nan
    big.to_parquet("parts", partition_cols=["shop"])
    run(*FIT, "data.path=parts", "method.epochs=1", "out=run")
    fitted = spqr.load("run/model.spqr")._fitted
    x, shop = fitted.features.columns
    assert (x.centre + x.spread, x.has_missing) == (pytest.approx(50), True)
    assert (shop.levels, shop.has_missing) == (("a", "b", "rare"), True)
    assert fitted.target.support == (big["y"].min(), big["y"].max())


def test_rows_off_the_step_are_found_outside_the_sample(big, run, refused, result):
    big["y"] = big["y"].round()
    big.loc[[1777, 1778, 1779], "y"] += 0.5
    big.to_parquet("big.parquet")
    said = run(*FIT, "model=adaptive", "method.epochs=1", "out=few")
    assert result("few")["likelihood"] == "probability, in steps of 1"
    assert "row 1778 of the file is off the step" in said.err
    big.loc[1800:1900, "y"] += 0.5
    big.to_parquet("big.parquet")
    run(*FIT, "model=adaptive", "method.epochs=1", "out=run")
    assert result("run")["likelihood"] == "probability, in steps of 0.5"
    assert "of the file is not a multiple" in refused(*FIT, "model=adaptive", "model.y_step=1")
    big.loc[2000, "y"] += 0.25
    big.loc[3000:, "y"] += 0.5
    big.to_parquet("big.parquet")
    assert "row 2001 of the file" in refused(*FIT, "model=adaptive", "model.y_step=0.5")
    big.loc[2001:2100, "y"] += 0.25
    big.to_parquet("big.parquet")
    run(*FIT, "model=adaptive", "method.epochs=1", "out=finer")
    assert result("finer")["likelihood"] == "probability, in steps of 0.25"


def test_both_engines_take_the_same_steps_on_weighted_censored_groups(big, run, result):
    big.assign(y=big["y"].clip(upper=2), seen=big["y"] < 2, g=big.index // 9).to_csv("big.csv")
    roles = ["data.path=big.csv", "data.event=seen", "data.weight=w", "data.groups=g"]
    options = ["model=adaptive", "model.members=2", "method.epochs=2", *roles]
    for engine in ("compiled", "torch"):
        run(*FIT, *options, f"method.engine={engine}", f"out={engine}")
    for loss in ("train_loss", "valid_loss"):
        assert result("torch")[loss] == pytest.approx(result("compiled")[loss], abs=1e-3)
    assert spqr.load("torch/model.spqr").summary().n_rows == np.count_nonzero(big["w"])


def test_the_losses_are_those_of_all_rows(big, run, result):
    """With a rate of nearly zero, the weights stay as they are for the whole epoch."""
    options = ["method=mle", "method.lr=1e-12", "method.epochs=1", "method.valid_fraction=0"]
    run(*FIT, *options, "data.weight=w", "model.y_range=[-9,9]", "out=run")
    nll = -spqr.load("run/model.spqr").log_prob(big, big["y"])
    assert result("run")["train_loss"] == pytest.approx(np.average(nll, weights=big["w"]), abs=1e-5)


def test_a_stopped_fit_resumes_exactly_but_not_on_other_rows(big, run, monkeypatch):
    command, epochs = [*FIT, "method.epochs=5"], []

    def note(self, trainer, module):
        epochs.append(trainer.current_epoch)
        if epochs == [0, 1, 2]:
            raise KeyboardInterrupt

    monkeypatch.setattr("spqr.training.callbacks._FREE_SECONDS", np.inf)
    monkeypatch.setattr(PriorScaleLogger, "on_train_epoch_start", note)
    run(*command, "out=run", status=130)
    shutil.copytree("run", "other")
    run(*command, "out=run")
    assert epochs == [0, 1, 2, 2, 3, 4]
    run(*command, "out=whole")
    resumed, whole = (spqr.load(f"{out}/model.spqr").predict(big[:9]) for out in ("run", "whole"))
    np.testing.assert_array_equal(resumed, whole)

    big.loc[2001, "x"] /= 2
    big.to_parquet("big.parquet")
    assert "differs in data.stream" in run(*command, "out=other").err


def test_an_unfinished_fit_of_the_first_release_keeps_the_table_whole(run, result):
    Path("run/checkpoints/0123456789-seed0").mkdir(parents=True)
    Path("run/checkpoints/0123456789-seed0/last.ckpt").touch()
    run(*FIT, "method.epochs=1", "out=run")
    assert not result("run")["data"]["streamed"]


def test_what_cannot_stream_reads_the_table_whole_or_says_so(run, refused, result):
    assert "cannot stream" in refused(*FIT, "method=mcmc", "data.stream=true")
    assert "in memory" in refused(*FIT, "data.target=[y,mean]", "data.stream=true")
    run(*FIT, "data.target=[y,mean]", "method.epochs=1", "out=joint")
    run("cv", *FIT[1:], "method.epochs=1", "out=cv")
    assert not result("joint")["data"]["streamed"]
    assert not result("cv")["data"]["streamed"]


def test_a_sweep_over_a_folder_runs_again_only_if_a_file_has_changed(big, run, refused):
    big.to_parquet("parts", partition_cols=["shop"])
    sweep = [*FIT, "data.path=parts", "method.epochs=1", "out=grid", "-m"]
    run(*sweep)
    assert "1 finished earlier" in run(*sweep).err
    Path("parts/shop=b").rename("parts/shop=c")
    assert "finished earlier" not in run(*sweep).err
    assert "lies within the data" in refused(*FIT, "data.path=parts", "out=parts/run")
    assert not Path("parts/run").exists()


def test_other_features_give_other_validation_rows_so_a_sweep_names_no_winner(run):
    sweep = [*FIT[:3], "data.features=[x],[x,shop]", "method.epochs=1", "-m"]
    assert "no best.yaml, since the jobs differ in data.features," in run(*sweep, "out=grid").out
    run(*sweep, "data.stream=false", "out=whole")
    assert Path("whole/best.yaml").exists()


@pytest.mark.parametrize("source", ["big.parquet", "big.csv"])
def test_predictions_keep_their_order_and_warn_once_for_all_rows(source, big, paper_model, run):
    big.loc[::100, "shop"] = [f"new{n}" for n in range(40)]
    big.to_parquet("big.parquet")
    big.to_csv("big.csv", index=False)
    paper_model.save("model.spqr")
    command = ["predict", "fitted=model.spqr", f"data.path={source}", "keep=[id]", "out=."]
    (warning,) = run(*command, "tau=0.3", "verbose=false").err.splitlines()
    assert "such as 'new0', in 40 rows" in warning
    assert "in pieces" in run(*command, "tau=0.3", "format=parquet").err
    with pytest.warns(spqr.DataWarning):
        expected = big[["id"]].assign(
            mean=paper_model.predict(big), **{"q0.3": paper_model.predict_quantiles(big, 0.3)}
        )
    assert_frame_equal(pd.read_csv("predictions.csv"), expected, rtol=1e-10)
    typed = expected if source == "big.parquet" else expected.astype({"id": str})
    assert_frame_equal(pd.read_parquet("predictions.parquet"), typed, rtol=1e-10)


def test_scores_are_those_of_all_rows_at_once(big, paper_model, run, result):
    big.loc[3000:3700, "y"] += 10  # One piece lies wholly outside the support, and one in part.
    big.to_csv("big.csv")
    paper_model.save("model.spqr")
    run("evaluate", "fitted=model.spqr", "data.path=big.csv", "data.weight=w", "out=scores")
    scores, expected = result("scores"), paper_model.evaluate(big, big["y"], big["w"])
    assert scores["nll"] is None
    assert list(scores["pinball"].values()) == pytest.approx([*expected.pop("pinball").values()])
    del expected["nll"]
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


def test_censored_rows_are_compared_across_pieces(big, paper_model, run, result):
    big = big.query("-3 < y").assign(y=big["y"].clip(upper=2), seen=big["y"] < 2)
    big.to_parquet("big.parquet")
    paper_model.save("model.spqr")
    run("evaluate", "fitted=model.spqr", "data.path=big.parquet", "data.event=seen", "out=scores")
    scores = result("scores")
    expected = paper_model.evaluate(big, spqr.censored(big["y"], big["seen"]))
    assert "crps" not in scores
    for name in ("rows", "censored", "nll"):
        assert scores[name] == pytest.approx(expected[name])
    # From a sample of 500, whose standard error is about 0.01. Within a piece it is near 0.6.
    assert scores["concordance"] == pytest.approx(expected["concordance"], abs=0.04)
    assert scores["integrated_brier"] == pytest.approx(expected["integrated_brier"], abs=0.02)


def test_a_joint_model_predicts_and_is_scored_in_pieces(big, run, result, in_miniature):
    rows = big[::100].assign(z=big["y"] + big["x"] ** 2)
    rows.to_parquet("big.parquet")
    link = spqr.SPQR(epochs=2, random_state=0, verbose=False)
    model = spqr.JointSPQR(link).fit(rows[["x"]], rows[["y", "z"]])
    model.save("model.spqr")
    with in_miniature():
        for verb in ("predict", "evaluate"):
            run(verb, "fitted=model.spqr", "data.path=big.parquet", "out=new")
    means = pd.read_csv("new/predictions.csv")[["y_mean", "z_mean"]]
    np.testing.assert_allclose(means, model.predict(rows))
    scores, expected = result("new"), model.evaluate(rows, rows)
    assert scores["nll"] == pytest.approx(expected["nll"])
    # From other draws: 512 for each of 40 rows.
    assert scores["targets"]["z"]["crps"] == pytest.approx(expected["targets"]["z"]["crps"], 0.04)


def test_a_full_disk_stops_a_fit_with_the_room_it_needs(refused, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tempfile.TemporaryFile", lambda dir: Full())
    assert "run: No space left on device. They take 0.00013 GB" in refused(*FIT, "out=run")


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_predictions_that_fail_midway_leave_the_earlier_ones(
    format, big, paper_model, run, refused, monkeypatch
):
    resource = pytest.importorskip("resource")
    paper_model.save("model.spqr")
    command = ["predict", "fitted=model.spqr", "data.path=big.parquet", f"format={format}", "out=p"]
    run(*command)
    earlier = {path: path.read_bytes() for path in Path("p").iterdir()}

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    try:
        message = refused(*command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"File too large: p/predictions.{format}" in message

    def mean(self):
        big[:-1].to_parquet("big.parquet")
        return np.zeros(len(self))

    monkeypatch.setattr(spqr.Predictive, "mean", mean)
    assert "big.parquet changed while it was being read" in refused(*command)
    assert {path: path.read_bytes() for path in Path("p").iterdir()} == earlier


@pytest.mark.slow
def test_two_ranks_train_on_every_row_once(big, run, result):
    options = ["method=mle", "method.lr=1e-12", "method.epochs=2", "model.members=2"]
    for devices in (1, 2):
        run(*FIT, *options, "data.weight=w", f"trainer.devices={devices}", f"out=ranks{devices}")
    for loss in ("train_loss", "valid_loss"):
        assert result("ranks2")[loss] == pytest.approx(result("ranks1")[loss], abs=1e-5)


@pytest.mark.slow
def test_torchrun_learns_from_a_streamed_table(start, port, result):
    normal_rows(140_000, 0).sort_values("y").to_parquet("big.parquet")  # More than a real sample.
    launch = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    options = ["model=adaptive", "model.members=2", "method.epochs=2", "data.stream=true"]
    outcome = start(
        *launch, f"--master-port={port}", "-m", "spqr", *FIT, *options, "out=run"
    ).finish()
    assert outcome.status == 0, outcome.err
    assert result("run")["valid_loss"] == pytest.approx(stats.norm(0, 0.5).entropy(), abs=0.05)
