"""An exported default model beside Python, the previous release and LightGBM. Linux only.

Each server is a new process on one core. Its start is the time from launching Python to having the
model loaded. A row's time is the median over different rows, each already in the form that the
server takes, and its answer is three quantiles. Both are the best of the rounds.

That is the part `servers`, which alone needs LightGBM. The part `rows` sets one row and a batch
beside the release's, and a default ONNX file beside Python. It adds simulated rows with categories
and a date, whose target is linear, on a log scale or a count. The two versions take turns, each
with the models that it fitted. The part `totals` times a total.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

ROOT, RELEASE = Path(__file__).parents[2], "98352de"
TAU = [0.1, 0.5, 0.9]
N_ROWS, N_BATCH = 200, 20_000
PARTS = ["servers", "rows", "totals"]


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
    "the release": lambda: in_python("release-given.spqr"),
    "spqr.load": lambda: in_python("current-given.spqr"),
    "ONNX": lambda: in_onnx("current-given.onnx"),
    "ONNX, mean=False": lambda: in_onnx("quantiles.onnx"),
    "LightGBM": lightgbm_in_python,
    "LightGBM, ONNX": lightgbm_in_onnx,
}


def serve(name, launched):
    as_request, answer = SERVERS[name]()
    start = time.time() - launched
    requests = map(as_request, json.loads(Path("rows.json").read_text()))
    print(json.dumps([start, median_time(answer, requests)]))


def median_time(answer, requests):
    times = []
    for request in requests:
        asked = time.perf_counter()
        answer(request)
        times.append(time.perf_counter() - asked)
    return sorted(times)[len(times) // 2]


def cases(table):
    """Features and a target, by name. The first is the one that every server gets."""
    import numpy as np
    import pandas as pd

    given, rng, n = pd.read_csv(table), np.random.default_rng(0), 1000
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd")).assign(
        count=rng.poisson(20, n),
        shop=rng.choice(list("vwxyz"), n),
        town=pd.Categorical(rng.integers(30, size=n)),
        when=pd.Timestamp("2020") + pd.to_timedelta(rng.integers(20_000, size=n), unit="h"),
    )
    y = X.a + np.sin(X.b) + (X.shop == "v") + X.when.dt.weekday / 3 + rng.normal(size=n)
    targets = {"mixed": y, "log": np.exp(y), "count": rng.poisson(np.exp(y / 3))}
    return {"given": (given.drop(columns="y"), given.y)} | {k: (X, y) for k, y in targets.items()}


def fit(table, version):
    import spqr

    for case, (X, y) in cases(table).items():
        model = spqr.AdaptiveSPQR(random_state=0, verbose=False).fit(X, y)
        model.save(f"{version}-{case}.spqr")
        model.to_onnx(f"{version}-{case}.onnx", tau=TAU)
        print(f"{case}: {len(X)} rows, {X.shape[1]} features; {model._fitted.target.describe()}")


def single_rows(table, version):
    """Each request is a new frame, as pandas remembers the columns that it has handed out."""
    import spqr

    times = {}
    for case, (X, _) in cases(table).items():
        model = spqr.load(f"{version}-{case}.spqr")
        answers = {"quantiles": partial(model.predict_quantiles, tau=TAU), "mean": model.predict}
        batch = X.sample(N_BATCH, replace=True, random_state=0)
        for name, answer in answers.items():
            rows = (X.iloc[[i]] for i in range(N_ROWS))
            times[f"{case} | {name} of a row"] = median_time(answer, rows)
            times[f"{case} | {name} of a batch"] = median_time(answer, [batch])
        times[f"{case} | both of a row, in ONNX"] = exported_row(f"{version}-{case}.onnx", X)
    print(json.dumps(times))


def exported_row(file, X):
    session = onnx_session(file)
    columns = {each.name: as_input(X[each.name], each.type) for each in session.get_inputs()}
    feeds = ({name: values[[i]] for name, values in columns.items()} for i in range(N_ROWS))
    return median_time(partial(session.run, None), feeds)


def as_input(column, kind):
    if "string" in kind:
        return column.astype(str).to_numpy()
    return column.to_numpy("M8[s]" if column.dtype.kind == "M" else None).astype(float)


def total(table, case, n_rows):
    """The seconds of `predict`, and the seconds and the arrays' peak of a total's interval."""
    import tracemalloc

    import spqr

    model = spqr.load(f"current-{case}.spqr")
    X = cases(table)[case][0].sample(n_rows, replace=True, random_state=0)

    def interval(X):
        return model.predict_distribution(X).sum().interval()

    interval(X[:100])
    seconds = [median_time(answer, [X]) for answer in (model.predict, interval)]
    tracemalloc.start()
    interval(X)
    print(json.dumps([*seconds, tracemalloc.get_traced_memory()[1]]))


def prepare(table):
    """Every file that a server reads, but those of `fit`. LightGBM has its defaults too."""
    import lightgbm
    from onnxmltools import convert_lightgbm
    from onnxmltools.convert.common.data_types import FloatTensorType

    import spqr

    model, (X, y) = spqr.load("current-given.spqr"), cases(table)["given"]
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


def report_single_rows(scratch, table, rounds):
    times = {"release": [], "current": []}
    for _ in range(rounds):
        for version, own in times.items():
            output = call(scratch, single_rows, table, version, released=version == "release")
            own.append(json.loads(output))
    before, now = (
        {name: 1000 * min(each[name] for each in own) for name in own[0]} for own in times.values()
    )
    print("\n| table | answer | the release, ms | now, ms | times faster |")
    print("|---|---|---|---|---|")
    for name in now:
        print(f"| {name} | {before[name]:.2f} | {now[name]:.2f} | {before[name] / now[name]:.2f} |")
    print(
        "\n| table | a row's quantiles in Python, ms | with its mean in ONNX, ms | times faster |"
    )
    print("|---|---|---|---|")
    for case in cases(table):
        python, onnx = now[f"{case} | quantiles of a row"], now[f"{case} | both of a row, in ONNX"]
        print(f"| {case} | {python:.2f} | {onnx:.2f} | {python / onnx:.2f} |")


def report_totals(scratch, table):
    print("\n| table | rows | predict, s | a total, s | ratio | its arrays, bytes a row |")
    print("|---|---|---|---|---|---|")
    for case, n_rows in ("mixed", 10**5), ("mixed", 10**6), ("count", 10**6):
        mean, summed, peak = json.loads(call(scratch, total, table, case, n_rows))
        figures = f"{mean:.1f} | {summed:.1f} | {summed / mean:.2f} | {peak / n_rows:.0f}"
        print(f"| {case} | {n_rows:,} | {figures} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds benchmark/")
    parser.add_argument("--table", default="concrete", help="one of that folder's CSV files")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--release", type=Path, help="its checkout, which keeps compiled kernels")
    args = parser.parse_args()
    table = str((args.data / "benchmark" / f"{args.table}.csv").resolve())
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if args.release:
            (scratch / "src").symlink_to((args.release / "src").resolve(strict=True))
        else:
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "src"])
            subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
        call(scratch, fit, table, "release", released=True)
        print(call(scratch, fit, table, "current"))
        if "servers" in args.parts:
            call(scratch, prepare, table)
            report(scratch, args.rounds)
        if "rows" in args.parts:
            report_single_rows(scratch, table, args.rounds)
        if "totals" in args.parts:
            report_totals(scratch, table)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--call"]:
        name, *arguments = json.loads(sys.argv[2])
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
        globals()[name](*arguments)
    else:
        main()
