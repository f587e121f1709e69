"""The rows a verb works on: a file's, or the paper's simulation."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import spqr
from spqr.cli import console, schema
from spqr.cli.settings import Settings, under
from spqr.data.columns import CategoryColumn
from spqr.data.features import FeatureEncoding
from spqr.data.names import fold_name, list_names
from spqr.errors import InputError
from spqr.limits import check_limit
from spqr.tables.dataset import Dataset, read_dataset, read_like
from spqr.tables.format import TableFormat
from spqr.tables.writing import write_table


def read_training(settings: Settings) -> Dataset:
    data = under("data", settings)
    if "path" in data and "target" not in data:
        raise InputError("Name the column to predict, with data.target=NAME.")
    roles = {k: v for k, v in data.items() if k != "path" and k not in TableFormat.model_fields}
    with _source(settings, seed=0) as path:
        return read_dataset(path, **{"target": "y"} | roles, format=TableFormat.pick(data))


def read_new(settings: Settings, model: "spqr.SPQR", *, target: bool, seed: int = 1) -> Dataset:
    """Rows for a fitted model, with its target or without. `seed` is the simulation's default."""
    data, features = under("data", settings), model._fitted.features
    columns = dict(
        zip(_names_in_file(features, data.get("features")), features.columns, strict=True)
    )
    with _source(settings, seed) as path:
        dataset = read_like(
            path,
            {name: column.kind for name, column in columns.items()},
            target=data.get("target", model._fitted.target.name) if target else None,
            keep=settings.get("keep", ()),
            weight=data.get("weight"),
            format=TableFormat.pick(data),
            levels={n: c.levels for n, c in columns.items() if isinstance(c, CategoryColumn)},
        )
    describe(dataset, settings)
    return replace(dataset, X=dataset.X.set_axis(features.names, axis="columns"))


def describe(dataset: Dataset, settings: Settings) -> None:
    """Say which rows and columns are used, and why the others are not."""
    if not settings.get("verbose"):
        return
    source = settings.get("data.path", "the paper's simulation (no data.path was given)")
    console.note(f"Read {len(dataset.X):,} rows from {source}")
    if dataset.y is not None:
        console.note(f"  target: {dataset.y.name!r}")
    console.note(f"  features: {list_names(list(dataset.X.columns))}")
    for name, reason in dataset.left_out.items():
        console.note(f"  left out {name!r}: {reason}")
    if dataset.dropped_rows:
        console.note(f"  dropped {dataset.dropped_rows:,} rows with no target")


def facts(dataset: Dataset) -> dict[str, Any]:
    """The same, for result.json."""
    return {
        "rows": len(dataset.X),
        "features": list(dataset.X.columns),
        "left_out": dataset.left_out,
        "dropped_rows": dataset.dropped_rows,
    }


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
