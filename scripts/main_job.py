"""The product's main job from end to end, in the current folder, with no test library."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import rdata

import spqr
from spqr.cli.main import main

LEVELS = [0.1, 0.5, 0.9]


def command(line):
    assert main([*line.split(), "verbose=false"]) == 0, line


def in_python(X, y):
    sampled = spqr.SPQR("mcmc", iterations=60, warmup=30, chains=2, n_jobs=1)
    for model in (spqr.AdaptiveSPQR(epochs=20), sampled):
        model.set_params(random_state=0, verbose=False).fit(X, y).save("model.spqr")
        quantiles = spqr.load("model.spqr").predict_quantiles(X, LEVELS)
        np.testing.assert_allclose(quantiles, model.predict_quantiles(X, LEVELS))
        assert np.mean((quantiles[:, 0] <= y) & (y <= quantiles[:, 2])) > 0.6, model.summary()


def on_files(table):
    table.to_csv("table.csv", index=False)
    table.to_parquet("table.parquet")
    table.to_excel("table.xlsx", index=False)
    rdata.write_rds("table.rds", table)
    pyreadstat.write_dta(table, "table.dta")
    pyreadstat.write_sav(table, "table.sav")
    command("fit data.path=table.csv data.target=y model=adaptive method.epochs=5 out=run")
    expected = spqr.load("run/model.spqr").predict(table)
    for file in sorted(Path().glob("table.*")):
        command(f"predict fitted=run data.path={file} out=new")
        np.testing.assert_allclose(pd.read_csv("new/predictions.csv")["mean"], expected)
    command("evaluate fitted=run data.path=table.parquet out=scores")
    assert json.loads(Path("scores/result.json").read_text())["rows"] == len(table)
    table.to_parquet("parts", partition_cols=["shop"])
    command("fit data.path=parts data.target=y data.stream=true method.epochs=2 out=streamed")
    command("predict fitted=run data.path=table.csv data.stream=true format=parquet out=new")
    np.testing.assert_allclose(pd.read_parquet("new/predictions.parquet")["mean"], expected)
    command("fit data.path=table.csv data.target=y method.engine=torch method.epochs=2 out=torch")
    command("report fitted=run data.path=table.rds out=page")

    times = pd.Series(pd.to_datetime(["2024-01-05 12:00+02:00"]))
    times.to_frame("time").to_parquet("times.parquet")
    assert spqr.read_table("times.parquet")["time"][0].isoformat() == "2024-01-05T12:00:00+02:00"
    # None of the dependencies writes .xls.
    sales = spqr.read_table(Path(__file__).parents[1] / "tests/tables/formats/sales.xls")
    assert list(sales["price"]) == [12000.5, -3.25, 2500000]


if __name__ == "__main__":
    X, y = spqr.simulate(300, random_state=0)
    X["shop"] = np.resize(["north", "south", "east"], len(X))
    in_python(X, y)
    on_files(X.assign(y=y))
    print("The main job ran.")
