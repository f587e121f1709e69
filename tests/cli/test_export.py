from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

STORED = Path(__file__).parents[1] / "fitted"


def test_the_file_answers_as_predict_does(run, data, table):
    run("fit", *data, "out=run")
    question = "fitted=run", "tau=[0.2,0.8]", "coverage=0.5", "at=[40]"
    run("predict", *question, "data.path=table.csv", "out=pred")
    said = run("export", *question, "out=run").out
    assert "inputs: 'x1', 'x2', 'shop'\noutputs: quantiles, mean, interval, survival\n" in said
    assert said.endswith("model.onnx\n")
    feed = {name: table[name].to_numpy() for name in ("x1", "x2", "shop")}
    answers = np.column_stack(onnxruntime.InferenceSession("run/model.onnx").run(None, feed))
    columns = ["q0.2", "q0.8", "mean", "lower", "upper", "survival_40"]
    np.testing.assert_allclose(answers, pd.read_csv("pred/predictions.csv")[columns], atol=1e-6)


@pytest.mark.parametrize("no_mean", ["mean=false", "mean=0"])
def test_thinning_says_what_it_costs(no_mean, run):
    said = run("export", f"fitted={STORED}/format1/spqr-mcmc.spqr", "draws=4", no_mean).out
    assert "outputs: quantiles\n" in said
    assert "keeping 4 of 8 draws moves the answers by" in said


def test_a_joint_model_is_refused(refused):
    line = refused("export", f"fitted={STORED}/format2/joint.spqr", "out=served")
    assert "A joint model cannot be exported" in line
    assert not Path("served/model.onnx").exists()
