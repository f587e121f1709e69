import html
import re
import subprocess
import sys

import numpy as np
import pytest

import spqr
from spqr.report import accuracy, explanation
from spqr.report.content import number
from spqr.report.page import write_report


def words(path):
    """The page's text on one line."""
    body = path.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def cells(path, name, count):
    """The numbers that follow a row's name."""
    found = words(path).partition(f" {name} ")[2].split()[:count]
    return [float(cell.replace("−", "-").removesuffix("%")) for cell in found]


@pytest.fixture(scope="module")
def small():
    """One feature, which makes for a short page."""
    X, y = spqr.simulate(100, random_state=0)
    X = X[["x1"]]
    return spqr.SPQR("mle", epochs=5, random_state=0, verbose=False).fit(X, y), X, y


def test_scores_are_the_models_own(odd, odd_page):
    model, X, y = odd
    scores = model.evaluate(X, y)
    assert cells(odd_page, "Negative log-likelihood", 1) == pytest.approx([scores["nll"]], rel=1e-3)
    assert cells(odd_page, "90%, conformal", 1) == pytest.approx([100 * scores["coverage"]])
    pit = model.pit(X, y)
    shares = [np.mean(abs(pit - 0.5) <= 0.4), np.mean(pit < 0.1), np.mean(pit > 0.9)]
    assert cells(odd_page, "80%", 3) == pytest.approx(100 * np.array(shares))


def test_the_baseline_ignores_the_features(odd, odd_page):
    model, X, y = odd
    scores = model.evaluate(X, y)
    errors = np.subtract.outer(y.to_numpy(), y.to_numpy())
    crps = [scores["crps"], np.abs(errors).mean() / 2]
    assert cells(odd_page, "– – CRPS", 2) == pytest.approx(crps, rel=1e-3)
    pinball = [scores["pinball"][0.9], np.maximum(0.9 * errors, -0.1 * errors).mean(axis=0).min()]
    assert cells(odd_page, "Pinball loss, τ = 0.9", 2) == pytest.approx(pinball, rel=1e-3)


def test_names_stay_text(odd_page):
    source = odd_page.read_text(encoding="utf-8")
    assert not re.search("<b>|<i>|<img src=x|<script", source)
    for name in ("<b>&", "$x_1$", "温度", "</title><i>y", '"><img src=x>', "{{ 7 * 7 }}"):
        assert name in words(odd_page)


def test_an_ensemble_is_not_passed_off_as_a_posterior(odd_page):
    assert "They are not credible bands" in words(odd_page)
    assert "Diagnostics" not in words(odd_page)


def test_the_page_says_what_it_knows_of_the_rows(small, odd_page, tmp_path):
    assert "cannot tell whether these rows were held out" in words(odd_page)
    assert "random sample" not in words(odd_page)
    page = words(write_report(*small, tmp_path / "a.html", held_out=False))
    assert "were not held out" in page
    assert "cannot tell" not in page


def test_the_page_says_what_it_left_out_and_what_looks_wrong(small, tmp_path, monkeypatch):
    model, X, y = small
    monkeypatch.setattr(accuracy, "_BUDGET", 0)
    monkeypatch.setattr(accuracy, "_LEAST_ROWS", 80)
    monkeypatch.setattr(explanation, "_MOST_ROWS", 50)
    shifted = (y + 2).where(y.index >= 3)
    with pytest.warns(spqr.DataWarning):
        page = words(write_report(model, X, shifted, tmp_path / "a.html", held_out=True))
    assert "97 held-out rows" in page
    assert "target is missing: 3 more" in page
    assert "random sample of 80 of the 97 rows" in page
    assert "random sample of 50 of the 97 rows" in page
    assert "In 80 of 80 rows the target lies outside" in page
    assert "90% intervals hold 0.0%" in page


def test_sampled_rows_keep_their_own_targets(tmp_path, monkeypatch):
    X = np.linspace(0, 1, 200)[:, None]
    y = X[:, 0] + np.random.default_rng(0).normal(0, 0.02, 200)
    settings = {"members": 2, "epochs": 40, "lr": 0.02, "averaging": 0, "verbose": False}
    model = spqr.AdaptiveSPQR(random_state=0, **settings).fit(X, y)
    monkeypatch.setattr(accuracy, "_ADAPTIVE_BUDGET", 100)
    monkeypatch.setattr(accuracy, "_LEAST_ROWS", 1)
    path = write_report(model, X, y, tmp_path / "a.html")
    assert "random sample of 50 of the 200 rows" in words(path)
    crps, baseline = cells(path, "– – CRPS", 2)
    assert crps < baseline / 2


def test_mcmc_gets_diagnostics(small, tmp_path):
    _, X, y = small
    settings = {"iterations": 150, "warmup": 40, "chains": 2, "n_jobs": 1, "verbose": False}
    model = spqr.SPQR("mcmc", random_state=0, **settings).fit(X, y)
    path = write_report(model, X, y, tmp_path / "a.html")
    assert cells(path, "Worst R-hat", 1) == pytest.approx([model.summary().rhat], rel=1e-3)
    assert "200 of the 220 draws" in words(path)
    assert all(line in words(path) for line in model.summary().advice)


def test_one_row_is_enough(odd, tmp_path):
    model, X, y = odd
    assert "examined on 1 row." in words(write_report(model, X[:1], y[:1], tmp_path / "a.html"))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"held_out": "no"}, "True, False or None"),
        ({"tau": 90}, "tau"),
        ({"y": [0.5]}, "1 values"),
        ({"model": spqr.simulation_quantiles}, "fitted SPQR"),
    ],
)
def test_a_mistake_leaves_the_earlier_page(small, tmp_path, mistake, message):
    (path := tmp_path / "a.html").write_text("earlier")
    arguments = dict(zip(("model", "X", "y"), small, strict=True)) | mistake
    with pytest.raises(spqr.InputError, match=message):
        write_report(path=path, **arguments)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_writing_needs_neither_pyplot_nor_lightning(small, tmp_path):
    small[0].save(tmp_path / "model.spqr")
    script = """
import sys, spqr
from spqr.report.page import write_report
write_report(spqr.load("model.spqr"), [[0.5]], [0.5], "a.html")
print(sorted({"matplotlib.pyplot", "lightning", "pyro"} & set(sys.modules)))
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output.strip() == "[]"


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.5, "−0.5000"), (999.96, "1,000"), (1234567.8, "1,234,568"), (np.inf, "∞"), (np.nan, "–")],
)
def test_numbers_read_well(value, text):
    assert number(value) == text


def test_the_page_says_what_was_found_about_the_target(fitted_to, tmp_path):
    model, X, y = fitted_to("zeros")
    page = words(path := write_report(model, X, y, tmp_path / "a.html"))
    assert "mass at 0" in page
    assert "To overrule it, fit with y_step, y_masses" in page
    assert "The 0.1 quantile rests on 0 in" in page
    assert "probability that the target exceeds" in page
    # An interval from 0 holds all the zeros, which is no fault.
    lower, upper = model.predict_interval(X, 0.8).T
    inside = np.diagonal(model.predict_cdf(X, upper) - model.predict_cdf(X, lower - 1e-9))
    shares = [inside.mean(), np.mean((lower <= y) & (y <= upper))]
    assert cells(path, "80%", 2) == pytest.approx(100 * np.array(shares), abs=0.051)
    assert "too wide. Calibrating" not in page


def test_censored_rows_get_the_scores_that_they_allow(fitted_to, tmp_path):
    model, X, y = fitted_to("censored")
    page = words(path := write_report(model, X, y, tmp_path / "a.html"))
    scores = model.evaluate(X, y)
    names = {"nll": "Negative log-likelihood", "concordance": "Concordance"}
    names["integrated_brier"] = "Integrated Brier score"
    table = page.partition("Baseline Gain")[2].replace("−", "-")
    for key, name in names.items():
        assert float(table.partition(name)[2].split()[0]) == pytest.approx(scores[key], rel=1e-3)
    brier, baseline = cells(path, "Integrated Brier score", 2)
    assert brier < baseline < 0.25
    assert f"Censored: {(~y['event']).sum()} of them" in page
    assert "By predicted risk" in page
    assert "the PIT are left out" in page
    assert "Pinball loss," not in page


def test_rows_censored_to_intervals_get_the_reason_for_no_kaplan_meier(fitted_to, tmp_path):
    model, X, y = fitted_to("censored")
    ends = spqr.between(np.where(y["event"], y["time"], -np.inf), y["time"] + 0.1)
    page = words(write_report(model, X, ends, tmp_path / "a.html"))
    assert "There is no plot. Kaplan–Meier and the Brier score need" in page
    assert "Integrated Brier score" not in page


def test_the_page_shows_the_check_of_each_segment(odd, tmp_path):
    model, X, y = odd
    moved = y.where(X["$x_1$"] != "{{ 7 * 7 }}", y / 3).mask(X.index == X.index[0])
    with pytest.warns(spqr.DataWarning, match="Left out 1"):
        found, page = (
            spqr.check(model, X, moved, by="$x_1$"),
            write_report(model, X, moved, tmp_path / "a.html", by="$x_1$"),
        )
    assert any("{{ 7 * 7 }}, the level fell" in alarm for alarm in found.alarms)
    assert all(alarm in words(page) for alarm in found.alarms)
    expected = found.to_frame().loc["all", ["rows", "actual", "expected"]].tolist()
    assert cells(page, "Moved all", 3) == pytest.approx(expected, rel=1e-3)
    assert "<img src=x" not in page.read_text(encoding="utf-8")
