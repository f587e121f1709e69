"""An exported default model beside Python, release 0.2.0 and LightGBM. Linux only.

Each server is a new process on one core. Its start is the time from launching Python to having the
model loaded. A row's time is the median over different rows, each already in the form that the
server takes, and its answer is three quantiles. Both are the best of the rounds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT, RELEASE = Path(__file__).parents[2], "5c1af29"
TAU = [0.1, 0.5, 0.9]
N_ROWS = 200


# A server imports only what it needs, as that is most of its start. It returns how to make a
# request from a row's values by column, and how to answer one.
def in_python(file):
    import pandas as pd

    import spqr

    model = spqr.load(file)
    return lambda row: pd.DataFrame([row]), lambda X: model.predict_quantiles(X, TAU)


def in_onnx(file):
    import numpy as np

    session = onnx_session(file)
    return (
        lambda row: {name: np.array([value], float) for name, value in row.items()},
        lambda feed: session.run(["quantiles"], feed),
    )


def lightgbm_in_python():
    import lightgbm
    import numpy as np

    boosters = [lightgbm.Booster(model_file=f"{level}.txt") for level in TAU]
    return (
        lambda row: np.array([[*row.values()]], float),
        lambda X: [booster.predict(X, num_threads=1) for booster in boosters],
    )


def lightgbm_in_onnx():
    import numpy as np

    sessions = [onnx_session(f"{level}.onnx") for level in TAU]
    return (
        lambda row: {"X": np.array([[*row.values()]], np.float32)},
        lambda feed: [session.run(None, feed) for session in sessions],
    )


def onnx_session(file):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(file, options)


SERVERS = {
    "the release": lambda: in_python("release.spqr"),
    "spqr.load": lambda: in_python("model.spqr"),
    "ONNX": lambda: in_onnx("model.onnx"),
    "ONNX, mean=False": lambda: in_onnx("quantiles.onnx"),
    "LightGBM": lightgbm_in_python,
    "LightGBM, ONNX": lightgbm_in_onnx,
}


def serve(name, launched):
    as_request, answer = SERVERS[name]()
    start, times = time.time() - launched, []
    for request in map(as_request, json.loads(Path("rows.json").read_text())):
        asked = time.perf_counter()
        answer(request)
        times.append(time.perf_counter() - asked)
    print(json.dumps([start, sorted(times)[len(times) // 2]]))


def fit(table, file):
    import pandas as pd

    import spqr

    X = pd.read_csv(table)
    y = X.pop("y")
    model = spqr.AdaptiveSPQR(random_state=0, verbose=False).fit(X, y)
    model.save(file)
    return model, X, y


def prepare(table):
    """Every file that a server reads, but the release's own. LightGBM has its defaults too."""
    import lightgbm
    from onnxmltools import convert_lightgbm
    from onnxmltools.convert.common.data_types import FloatTensorType

    model, X, y = fit(table, "model.spqr")
    print(f"{len(X)} rows, {X.shape[1]} features; target: {model._fitted.target.describe()}")
    model.to_onnx("model.onnx", tau=TAU)
    model.to_onnx("quantiles.onnx", tau=TAU, mean=False)
    X.sample(N_ROWS, random_state=0).to_json("rows.json", orient="records")
    for level in TAU:
        trees = lightgbm.LGBMRegressor(objective="quantile", alpha=level, verbose=-1)
        trees.fit(X.to_numpy(), y).booster_.save_model(f"{level}.txt")
        graph = convert_lightgbm(trees, initial_types=[("X", FloatTensorType([None, X.shape[1]]))])
        Path(f"{level}.onnx").write_bytes(graph.SerializeToString())


def call(scratch, function, *arguments, released=False):
    """What one of this file's functions prints, in a new process."""
    source = scratch / "src" if released else ROOT / "src"
    environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--call", json.dumps([function.__name__, *arguments])]
    return subprocess.check_output(command, cwd=scratch, env=environment, text=True)


def report(scratch, rounds):
    starts, rows = ({name: float("inf") for name in SERVERS} for _ in range(2))
    for _ in range(rounds):
        for name in SERVERS:
            output = call(scratch, serve, name, time.time(), released=name == "the release")
            start, row = json.loads(output)
            starts[name], rows[name] = min(starts[name], start), min(rows[name], row)
    print("| server | start, s | sooner than spqr.load | a row, ms | of the release's time |")
    print("|---|---|---|---|---|")
    for name in SERVERS:
        sooner, share = starts["spqr.load"] / starts[name], rows[name] / rows["the release"]
        figures = f"{starts[name]:.2f} | {sooner:.1f} | {1000 * rows[name]:.3f} | {share:.2f}"
        print(f"| {name} | {figures} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds benchmark/")
    parser.add_argument("--table", default="concrete", help="one of that folder's CSV files")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    table = str((args.data / "benchmark" / f"{args.table}.csv").resolve())
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "src"])
        subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
        print(call(scratch, prepare, table))
        call(scratch, fit, table, "release.spqr", released=True)
        report(scratch, args.rounds)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--call"]:
        name, *arguments = json.loads(sys.argv[2])
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
        globals()[name](*arguments)
    else:
        main()
