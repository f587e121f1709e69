"""The rows a verb works on: a file's, or the paper's simulation."""

import shlex
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import spqr
from spqr.cli import console, quoting, schema
from spqr.cli.building import Model, links_of, load_model
from spqr.cli.series import read_for, read_series
from spqr.cli.settings import Settings, is_forecaster, is_timed, under
from spqr.data.features.columns import CategoryColumn
from spqr.data.features.encoding import FeatureEncoding
from spqr.data.names import fold_name, list_names
from spqr.errors import InputError
from spqr.limits import check_limit
from spqr.methods import METHODS
from spqr.run_folder import has_unfinished_release
from spqr.tables.dataset import Dataset, read_dataset
from spqr.tables.formats.opening import read_raw
from spqr.tables.formats.source import FileChanged
from spqr.tables.formats.writing import write_table
from spqr.tables.options import TableFormat
from spqr.tables.streaming.whole_or_in_pieces import new_rows, training_rows
from spqr.time.origins import find_origins

# What decides the meaning of a value is kept with the model, unlike the layout of one file.
_NOTATION = ("decimal", "thousands", "date_format")
_CENSORING = "event", "upper"
_OBSERVATION = tuple(schema.Censoring.model_fields)


def read_training(verb: str, settings: Settings, folder: Path | None = None) -> Dataset:
    """`folder` is the one that the run will write to."""
    if is_forecaster(settings):
        return read_series(settings)
    if "fitted" in settings:
        return _read_for_warm_start(settings)
    data = under("data", settings)
    if "path" in data and "target" not in data:
        raise InputError("Name the column to predict, with data.target=NAME.")
    others = {"path", "stream", "treatment", "treated", *TableFormat.model_fields}
    roles: dict[str, Any] = {"target": "y"} | {k: v for k, v in data.items() if k not in others}
    if "features" in roles and (treatment := data.get("treatment")) is not None:
        confounders = (
            name for name in roles["features"] if fold_name(name) != fold_name(treatment)
        )
        roles["features"] = [*confounders, treatment]
    if is_timed(settings):
        roles["also"] = [time := data["time"]]
        if "features" in roles and fold_name(time) not in map(fold_name, roles["features"]):
            roles["features"] = [*roles["features"], time]
    roles |= {"listed": quoting.listed(roles["target"]), "format": TableFormat.pick(data)}
    if verb == "backtest":
        return _read_for_backtest(settings, roles)
    stream = _streaming(verb, settings)
    if stream is None and folder and has_unfinished_release(folder):
        stream = False  # That fit held its table whole, and resumes only so.
    with _source(settings, seed=0) as path:
        return training_rows(path, stream, **roles)


def _read_for_backtest(settings: Settings, roles: dict[str, Any]) -> Dataset:
    """Only the rows up to the first origin have a say in which columns are features, and how."""
    if not {"data.path", "data.time"} <= settings.keys():
        raise InputError("backtest needs data.path=FILE, data.target=COLUMN and data.time=COLUMN.")
    table = read_raw(settings["data.path"], roles["format"])
    roles = roles | {"series": settings.get("backtest.series")}
    only_time: dict[str, Any] = roles | {"features": [roles["time"]]}
    timed = read_dataset(table, **only_time).weighted()
    times = pd.Index(timed.time)
    first = find_origins(times, settings["backtest.origins"])[0]
    return read_dataset(table, **roles, deciding=timed.rows[times <= first])


def _read_for_warm_start(settings: Settings) -> Dataset:
    """With the old model's columns. Its caller describes the rows."""
    return read_new("fit", settings | {"verbose": False}, load_model(settings), seed=0)


def conventions(settings: Settings, model: Model) -> dict[str, Any]:
    """The options of a fit that hold for new rows too. `model` is about to be fitted."""
    data = under("data", settings)
    if "fitted" in settings:
        data |= _inherited(model, data, target=True)
    return {k: data[k] for k in ("na_values", *_NOTATION, *_OBSERVATION) if data.get(k) is not None}


def read_new(verb: str, settings: Settings, model: Model, *, seed: int = 1) -> Dataset:
    """Rows for a fitted model. `seed` is the simulation's default."""
    target = "data.target" in schema.options(verb)
    given, links = under("data", settings), links_of(model)
    features, outcomes = links[0]._fitted.features, [link._fitted.target for link in links]
    # The causes are not named as a target, but in data.event.
    targets = [outcome.name for outcome in outcomes if not outcome.causes]
    in_file = _targets_in_file(targets, given.get("target"))
    names = _names_in_file(features, given.get("features"))
    columns = dict(zip(names, features.columns, strict=True))
    kinds = {name: column.kind for name, column in columns.items()}
    if (groups := given.get("groups")) is not None:
        groups = next((name for name in names if fold_name(name) == fold_name(groups)), groups)
        kinds.setdefault(groups, "category")

    def read(path: str | Path, data: dict[str, Any]) -> Dataset:
        return new_rows(
            path,
            _streaming(verb, settings),
            kinds,
            target=in_file if target else None,
            event=data.get("event"),
            upper=data.get("upper"),
            entry=data.get("entry" if target else "after"),
            in_days=outcomes[0].in_days,
            keep=[*settings.get("keep", ()), *settings.get("totals", ()), *settings.get("by", ())],
            keep_types=settings.get("format") == "parquet",
            weight=data.get("weight"),
            format=TableFormat.pick(data),
            levels={n: c.levels for n, c in columns.items() if isinstance(c, CategoryColumn)},
        )

    inherited = _inherited(model, given, target)
    with _source(settings, seed) as path:
        dataset, inherited = _inheriting(partial(read, path), inherited, given)
    if target and dataset.has_causes != bool(outcomes[-1].causes):
        form = (
            "cause:COLUMN, as the model has"
            if outcomes[-1].causes
            else "COLUMN, as the model has no"
        )
        raise InputError(f"Set data.event={form} competing causes.")
    describe(dataset, settings)
    if inherited and settings.get("verbose"):
        console.note(f"  {_as_in_training(inherited)}")

    def renamed(data: Dataset) -> Dataset:
        y = data.y.set_axis(targets, axis=1) if isinstance(data.y, pd.DataFrame) else data.y
        stream = data.stream and replace(data.stream, pieces=lambda: map(renamed, data.pieces()))
        X = data.X[names].set_axis(features.names, axis="columns")
        labels = None if groups is None else data.X[groups].to_numpy()
        return replace(data, X=X, y=y, groups=labels, stream=stream)

    return renamed(dataset)


def read_history(settings: Settings, model: "spqr.Forecaster") -> list[pd.DataFrame]:
    """The arguments of its `forecast`: the history, and any future."""
    if "path" not in (given := under("data", settings)):
        raise InputError("forecast needs the history to go on from. Add data.path=FILE.")
    inherited, tables = _inherited(model, given, target=False), []
    for key in filter(given.__contains__, ("path", "future")):
        read = partial(read_for, model, given[key], is_future=key == "future")
        tables.append(_inheriting(read, inherited, given)[0].X)
    return tables


def _inheriting(
    read: Callable[[Settings], Dataset], inherited: Settings, given: Settings
) -> tuple[Dataset, Settings]:
    """What `read` gives under both, and those of the fit's conventions that served."""
    try:
        return read(inherited | given), inherited
    except FileChanged:
        raise
    except InputError as error:
        if not inherited.keys() & _NOTATION:
            raise InputError(f"{error} {_as_in_training(inherited)}".strip()) from None
    # The file may have another notation. Detection takes over, and refuses any doubt.
    return _inheriting(read, {k: v for k, v in inherited.items() if k not in _NOTATION}, given)


def describe(dataset: Dataset, settings: Settings) -> None:
    """Say which rows and columns are used, and why the others are not."""
    if not settings.get("verbose"):
        return
    source = settings.get("data.path", "the paper's simulation (no data.path was given)")
    console.note(
        f"Read {dataset.n_rows:,} rows from {source}{', in pieces' * bool(dataset.stream)}"
    )
    if dataset.y is not None:
        console.note(f"  target: {list_names(list(pd.DataFrame(dataset.y)))}")
    console.note(f"  features: {list_names(list(dataset.X.columns))}")
    for name, reason in dataset.left_out.items():
        console.note(f"  left out {name!r}: {reason}")
    dates = [name for name, reason in dataset.left_out.items() if reason == "dates"]
    if dates and not settings.keys() & {"data.time", "data.treatment"}:
        options = shlex.quote(f"data.time={dates[0]}") + " model=adaptive"
        console.note(f"  If the model is for later rows, use the dates with {options}")
    if dataset.dropped_rows:
        console.note(f"  dropped {dataset.dropped_rows:,} rows with no target")


def facts(dataset: Dataset) -> dict[str, Any]:
    """The same, for result.json."""
    return {
        "rows": dataset.n_rows,
        "features": list(dataset.X.columns),
        "left_out": dataset.left_out,
        "dropped_rows": dataset.dropped_rows,
        "streamed": dataset.stream is not None,
    }


def _streaming(verb: str, settings: Settings) -> bool | None:
    can_stream = "data.stream" in schema.options(verb) and "data.path" in settings
    stream = can_stream and schema.Streaming.pick(under("data", settings)).stream
    if "method.name" not in settings or not METHODS[settings["method.name"]].runs_chains:
        return stream
    if stream:
        raise InputError(
            f"method={settings['method.name']} needs every row at every step, so it cannot "
            "stream. Use method=vi or method=map, or leave out data.stream."
        )
    return False


@contextmanager
def _source(settings: Settings, seed: int) -> Iterator[str | Path]:
    """The simulation is a file too, so that every option about columns works on it."""
    if "data.path" in settings:
        yield settings["data.path"]
        return
    simulation = schema.Simulation(**{"seed": seed} | under("simulation", settings))
    check_limit("encoded values", 4 * simulation.rows, "Lower simulation.rows.")
    X, y = spqr.simulate(simulation.rows, simulation.seed)
    with tempfile.TemporaryDirectory() as folder:
        write_table(X.join(y), path := Path(folder, "simulation.csv"))
        try:
            yield path
        except InputError as error:
            raise InputError(f"{error} These are simulated rows: set data.path.") from None


def _inherited(model: Any, given: dict[str, Any], target: bool) -> dict[str, Any]:
    """The fit's conventions that still hold. Either option of a pair replaces both."""
    inherited = dict(model._table_format)
    for pair in (("decimal", "thousands"), _CENSORING):
        if given.keys() & pair:
            inherited = {k: v for k, v in inherited.items() if k not in pair}
    if not target:
        return {k: v for k, v in inherited.items() if k not in (*given, *_OBSERVATION)}
    outcome, named = links_of(model)[0]._fitted.target, (inherited | given).keys()
    if outcome.late and "entry" not in named:
        raise InputError(
            "The model was fitted on rows that entered late. Name the column of these rows' "
            "entries with data.entry=COLUMN, or set data.entry=null if they have none."
        )
    if outcome.censored and not named & _CENSORING:
        raise InputError(
            "The model was fitted on censored rows. Name the column that tells which of these are, "
            "with data.event=COLUMN or data.upper=COLUMN, or set data.event=null if none is."
        )
    return {k: v for k, v in inherited.items() if k not in given}


def _as_in_training(inherited: dict[str, Any]) -> str:
    taken = ", ".join(f"data.{k}={v!r}" for k, v in inherited.items())
    return taken and f"As in training, unless you set another value: {taken}."


def _targets_in_file(trained: list[str], given: str | None) -> list[str]:
    if given is None or len(trained) == 1:
        return trained if given is None else [given]
    names = quoting.listed(given)
    if len(names) != len(trained):
        raise InputError(
            f"The model's targets are {list_names(trained)}. List a column for each in "
            "data.target, or leave it out."
        )
    # Names of training keep their places, and the others fill the rest in order.
    known, typed = ({fold_name(name): name for name in each} for each in (trained, names))
    others = (name for name in names if fold_name(name) not in known)
    return [typed[name] if name in typed else next(others, names[0]) for name in known]


def _names_in_file(features: FeatureEncoding, given: list[str] | None) -> list[str]:
    if not features.named:
        if given is None or not len(given) == len(set(given)) == len(features.names):
            raise InputError(
                f"The model was fitted on an array. Name its {len(features.names)} columns in "
                "order, with data.features=[...]."
            )
        return given
    if given is not None and set(map(fold_name, given)) != set(map(fold_name, features.names)):
        raise InputError(
            f"The model's features are {list_names(features.names)}. Leave data.features out."
        )
    return features.names
