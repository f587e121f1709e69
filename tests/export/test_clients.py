"""The file in processes that have nothing of ours. Each reads columns, and prints its answers."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

PYTHON = """
import json, sys
sys.modules.update(dict.fromkeys(["torch", "spqr", "pandas", "onnx"]))  # Importing them now fails.
import numpy as np, onnxruntime

session, columns = onnxruntime.InferenceSession(sys.argv[1]), json.load(sys.stdin)
kinds = {each.name: object if "string" in each.type else float for each in session.get_inputs()}
feed = {name: np.array(values, kinds[name]) for name, values in columns.items()}
print(json.dumps([answer.ravel().tolist() for answer in session.run(["quantiles", "mean"], feed)]))
"""
NODE = """
const ort = require("onnxruntime-node");
const columns = JSON.parse(require("fs").readFileSync(0, "utf8"));
const tensor = (values) =>
  typeof values[0] === "string"
    ? new ort.Tensor("string", values)
    : new ort.Tensor("float64", values.map((value) => value ?? NaN));
const feed = Object.fromEntries(Object.entries(columns).map(([name, v]) => [name, tensor(v)]));
ort.InferenceSession.create(process.argv[1])
  .then((session) => session.run(feed))
  .then(({ quantiles, mean }) => [[...quantiles.data], [...mean.data]])
  .then((answers) => console.log(JSON.stringify(answers)));
"""


@pytest.fixture
def check_client(rows, serve, path):
    X = rows[["x1", "shop", "day"]].rename(columns={"shop": 'l\'été "à" Paris'})
    X.iloc[:, 1] = X.iloc[:, 1].str.replace("s", "café n° ")
    y = np.exp(rows["x2"].fillna(0) + rows["x1"].fillna(0))
    model = spqr.AdaptiveSPQR(epochs=3, members=2, hidden=(8,), random_state=0, verbose=False)
    served = serve(model.fit(X, y))

    def check(*command, **options):
        for some in X, X[:1]:
            columns = pd.DataFrame(served.feed(some)).astype(object).replace({np.nan: None})
            text = json.dumps(columns.to_dict("list")).encode()
            quantiles, mean = json.loads(
                subprocess.check_output([*command, path], input=text, **options)
            )
            expected = model.predict_quantiles(some, [0.1, 0.5, 0.9]).ravel()
            np.testing.assert_allclose(quantiles, expected, 0, 1e-4 * y.std())
            np.testing.assert_allclose(mean, model.predict(some), 0, 1e-4 * y.std())

    return check


def test_python_that_cannot_import_torch_or_spqr(check_client):
    check_client(sys.executable, "-I", "-c", PYTHON)


@pytest.mark.slow
def test_node(check_client):
    folders = [str(Path(sys.prefix, "node_modules")), os.environ.get("NODE_PATH", "")]
    options = {"env": os.environ | {"NODE_PATH": os.pathsep.join(folders)}}
    find = ["node", "-e", "require.resolve('onnxruntime-node')"]
    if not shutil.which("node") or subprocess.run(find, capture_output=True, **options).returncode:
        pytest.skip("needs Node.js and onnxruntime-node, which .ci/run installs")
    check_client("node", "-e", NODE, **options)
