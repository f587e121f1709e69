import json
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest


@pytest.mark.slow
def test_a_real_server_shows_the_scalars_and_hyperparameters_of_a_sweep(run, start, data, port):
    run("cv", "-m", *data, "model.n_knots=8,12", "out=grid")
    board = pd.read_csv("grid/leaderboard.csv")
    where = ["--host=127.0.0.1", f"--port={port}"]
    server = start("tensorboard.main", "--logdir=grid", *where, "--load_fast=false")

    def get(route, **query):
        url = f"http://127.0.0.1:{port}/data/plugin/{route}?{urlencode(query)}"
        try:
            with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
                return json.load(response)
        except OSError:
            return {}

    def sessions():
        request = {"allowedStatuses": ["STATUS_UNKNOWN", "STATUS_SUCCESS"], "sliceSize": 10}
        groups = get("hparams/session_groups", request=json.dumps(request)).get("sessionGroups", [])
        return {
            group["hparams"]["n_knots"]: metric["value"]
            for group in groups
            for metric in group["metricValues"]
            if metric["name"]["tag"] == "final/cv_error"
        }

    server.wait_until(lambda: len(sessions()) == 2)
    assert sessions() == pytest.approx(
        dict(zip(board["model.n_knots"], board.cv_error, strict=True))
    )
    runs = get("scalars/tags")
    assert len(runs) == 2
    for name, tags in runs.items():
        assert {"train/nll", "valid/nll", "prior_scale/input/x1"} <= set(tags)
        assert len(get("scalars/scalars", run=name, tag="valid/nll")) == 2
