import shlex
from pathlib import Path

import pandas as pd
import pytest

import spqr


def board(folder="grid"):
    return pd.read_csv(f"{folder}/leaderboard.csv", float_precision="round_trip")


def stamps():
    return {path: path.stat().st_mtime_ns for path in Path("grid").glob("*/result.json")}


def test_a_grid_is_ranked_on_shared_folds_and_its_winner_refitted(run, data, table, result):
    outcome = run("cv", *data, "method.lr=0.001,0.05", "-m", "seed=1,2", "cv.folds=3", "out=grid")
    X, folds = table[["x1", "x2", "shop"]], spqr.make_folds(table.price, 3, random_state=0)
    models = []
    for _, row in board().iterrows():
        models.append(
            spqr.SPQR(epochs=2, lr=row["method.lr"], random_state=row.seed, verbose=False)
        )
        expected = spqr.cross_validate(models[-1], X, table.price, folds)
        assert (row.cv_error, row.standard_error) == (expected.error, expected.standard_error)
        assert result(f"grid/{row.folder}")["cv_error"] == expected.error
        assert f"{expected.error:.4f}" in outcome.out
    assert list(board()["rank"]) == [1, 2, 3, 4]
    assert board().cv_error.is_monotonic_increasing

    run(*shlex.split(outcome.out.partition("Refit the winner with: spqr ")[2]), "out=final")
    expected = models[0].fit(X, table.price).predict(X)
    assert (spqr.load("final/model.spqr").predict(X) == expected).all()


def test_failed_jobs_are_listed_and_lose_no_others(run, data):
    grid = ["model.activation=relu", "model.n_knots=3,10", "method.lr=1e30,0.01", "out=grid"]
    outcome = run("cv", "-m", *data, *grid, status=1)
    assert list(board().status) == ["finished", "failed", "failed", "failed"]
    assert "diverged" in board().error[3]
    assert "failed: model.n_knots=3 method.lr=0.01: n_knots should" in outcome.out
    assert outcome.err.endswith("3 of 4 jobs failed. A rerun tries only those.\n")
    assert "Traceback" not in outcome.err
    assert "n_knots: 10" in Path("grid/best.yaml").read_text()


def test_a_bug_in_one_job_leaves_its_traceback_in_a_file(run, data, monkeypatch):
    fit = spqr.SPQR.fit
    monkeypatch.setattr(spqr.SPQR, "fit", lambda m, *a: fit(m, *a) if m.random_state else 1 / 0)
    run("fit", "-m", *data, "seed=0,1", "out=grid", status=1)
    assert board().error[1] == "ZeroDivisionError: division by zero"
    assert "Traceback" in Path("grid", board().folder[1], "error.txt").read_text()

    monkeypatch.setattr(spqr.SPQR, "fit", fit)
    run("fit", "-m", *data, "seed=0,1", "out=grid")
    assert not any(Path("grid").glob("*/error.txt"))


def test_a_sweep_in_which_all_fail_keeps_the_earlier_ranking(run, data):
    run("cv", "-m", *data, "out=grid")
    before = board()
    outcome = run("cv", "-m", *data, "model.n_knots=3", "seed=1,2", "out=grid", status=1)
    assert outcome.err.count("n_knots should") == 1
    pd.testing.assert_frame_equal(board(), before)


def test_a_rerun_skips_a_job_only_for_the_same_settings_and_data(run, data, table):
    sweep = ["cv", "-m", *data, "out=grid"]
    run(*sweep, "seed=1,2")
    before = stamps()
    outcome = run(*sweep, "model.n_knots=12,10", "seed=2,1", "trainer.n_jobs=1", "verbose=false")
    assert "4 job(s) in grid, of which 2 finished earlier" in outcome.err
    assert len(board()) == len(stamps()) == 4

    assert "finished earlier" not in run(*sweep, "seed=1,2", "cv.seed=1").err
    table.assign(x1=table.x1[::-1].to_numpy()).to_csv("table.csv", index=False)
    assert "finished earlier" not in run(*sweep, "seed=1,2").err
    assert len(board()) == 2
    assert before.items() < stamps().items()


def test_a_value_without_effect_makes_no_second_job(run, data):
    run("fit", "-m", *data, "method=mle,map", "method.prior=gp,ard", "out=grid")
    jobs = sorted(zip(board().method, board()["method.prior"].fillna(""), strict=True))
    assert jobs == [("map", "ard"), ("map", "gp"), ("mle", "")]
    assert board().valid_loss.is_monotonic_increasing


def test_mcmc_is_ranked_by_elpd_with_the_highest_first(run, data):
    sampler = ["method.iterations=30", "method.warmup=10", "method.chains=1"]
    run("fit", "-m", *data[:2], "method=mcmc", *sampler, "method.prior=gp,ard,gsm", "out=grid")
    summaries = [spqr.load(f"grid/{folder}/model.spqr").summary() for folder in board().folder]
    assert list(board().elpd_loo) == sorted((s.elpd_loo for s in summaries), reverse=True)
    assert list(board().standard_error) == [s.elpd_loo_se for s in summaries]
    assert f"prior: {summaries[0].prior}" in Path("grid/best.yaml").read_text()


@pytest.mark.parametrize(
    ("swept", "ranks"),
    [
        (["data.features=[x2]", "data.target=price,x1"], [1, 1]),
        (["method.valid_fraction=0.2,0"], [1, 0]),
        (["method.valid_fraction=0.2,0.3"], [1, 1]),
        (["seed=1,2", "method.lr=0.01,0.1"], [1, 2, 1, 2]),
        (["seed=null", "method.lr=0.01,0.1"], [1, 1]),
        (["model.members=1,2"], [1, 1]),
        (["method=map,vi"], [1, 1]),
    ],
)
def test_jobs_that_do_not_compare_have_no_common_winner(run, data, swept, ranks):
    run("fit", "-m", *data, "out=grid")
    assert "no best.yaml" in run("fit", "-m", *data, *swept, "out=grid").out
    assert list(board()["rank"].fillna(0)) == ranks
    assert not Path("grid/best.yaml").exists()


@pytest.mark.parametrize("swept", ["cv.seed=0,1", "cv.folds=2,3", "data.groups=null,shop"])
def test_jobs_on_other_folds_are_ranked_apart_and_told_why(run, data, swept):
    outcome = run("cv", "-m", *data, "data.features=[x1]", "cv.folds=2", swept, "out=grid")
    assert f"no best.yaml, since the jobs differ in {swept.partition('=')[0]}," in outcome.out
    assert list(board()["rank"]) == [1, 1]


def test_the_engine_makes_another_training_job_only_where_it_is_swept(run, data):
    sweep = ["cv", "-m", *data, "cv.folds=2", "out=grid"]
    run(*sweep)
    assert "1 finished earlier" in run(*sweep, "method.engine=torch").err
    run(*sweep, "method.engine=auto,torch")
    assert len(board()) == 2


def test_the_baseline_stands_beside_the_models_own_score(run, data, result):
    run("fit", "-m", *data, "model=adaptive", "model.members=2", "out=grid")
    (row,) = board().itertuples()
    figures = result(f"grid/{row.folder}")
    assert (row.valid_crps, row.baseline_crps) == (figures["valid_crps"], figures["baseline_crps"])
