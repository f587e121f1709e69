"""A forecaster's long tables, from files. A row without a target stays, since its time counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import spqr
from spqr.cli.settings import Settings, under
from spqr.data.features.columns import kind_of
from spqr.data.names import fold_name
from spqr.errors import InputError
from spqr.tables.cells.unparsed import ColumnKind, RawTable
from spqr.tables.dataset import Dataset, read_dataset, read_like
from spqr.tables.formats.opening import read_raw
from spqr.tables.options import TableFormat
from spqr.time.series.frequency import Numbered


def read_series(settings: Settings) -> Dataset:
    """For a fit. The columns are chosen, and their kinds found, as any fit's features are."""
    data, own = under("data", settings), under("forecast", settings)
    if not {"path", "target", "time"} <= data.keys():
        raise InputError(
            "A forecaster needs data.path=FILE, data.target=COLUMN and data.time=COLUMN."
        )
    format, target, series = TableFormat.pick(data), data["target"], own.get("series", [])
    table, named = read_raw(data["path"], format), [*series, data["time"], *own.get("known", [])]
    if (features := data.get("features")) is not None:
        features = list({fold_name(name): name for name in [*named, *features]}.values())
    chosen = read_dataset(
        table,
        target=target,
        time=data["time"],
        features=features,
        also=named,
        categorical=[*data.get("categorical", []), *series],
        format=format,
    )
    kinds = {name: kind_of(values) for name, values in chosen.X.items()}
    labels = [name for name in kinds if fold_name(name) in map(fold_name, series)]
    rows = _read(table, kinds | {target: "number"}, labels, format)
    return replace(rows, X=rows.X.drop(columns=target), y=rows.X[target], left_out=chosen.left_out)


def read_for(model: "spqr.Forecaster", path: str, data: dict[str, Any], is_future: bool) -> Dataset:
    """A history or a future, with the columns and kinds of the fit."""
    columns, format = model._plan.columns, TableFormat.pick(data)
    names = [*columns.series, columns.time, *columns.known] if is_future else columns.all
    numbers = columns.target, *columns.numbers
    kinds: dict[str, ColumnKind] = {
        name: "number" if name in numbers else "category" for name in names
    }
    kinds[columns.time] = "number" if isinstance(model._plan.frequency, Numbered) else "date"
    return _read(read_raw(path, format), kinds, columns.series, format)


def _read(
    table: RawTable, kinds: Mapping[str, ColumnKind], labels: Sequence[str], format: TableFormat
) -> Dataset:
    """`labels` are read as their literal text, so that NA may be a country."""
    others = {name: kind for name, kind in kinds.items() if name not in labels}
    rows = read_like(table.where(~table.blank_rows()), others, keep=labels, format=format)
    return replace(rows, X=rows.kept.mask(rows.kept == "").join(rows.X))
