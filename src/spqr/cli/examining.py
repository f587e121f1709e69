"""What `predict` and `evaluate` add on request: each row's reasons, and the check for drift."""

from pathlib import Path
from typing import Any

import pandas as pd

import spqr
from spqr.cli import console
from spqr.cli.building import Model
from spqr.cli.inputs import read_new
from spqr.cli.outputs import Result
from spqr.cli.predictions import beside
from spqr.cli.settings import Settings
from spqr.data.names import find_columns
from spqr.errors import InputError
from spqr.explain.model_and_rows import sample_rows
from spqr.tables.dataset import Dataset
from spqr.tables.formats.writing import write_table

_BACKGROUND_ROWS, _LEAST_OWN_ROWS = 100, 20


class Reasons:
    """Answers for each piece of a table, against one background."""

    def __init__(self, model: Model, data: Dataset, settings: Settings) -> None:
        if isinstance(model, spqr.JointSPQR) or {"after", "data.after"} & settings.keys():
            raise InputError("contributions is for a model of one target, without after.")
        if (asked := settings["contributions"]) != "mean" and not 0 < float(asked) < 1:
            raise InputError(f"contributions is mean or a level between 0 and 1, but got {asked}.")
        if "background" in settings:
            own = {k: v for k, v in settings.items() if k not in ("keep", "totals")}
            data = read_new("predict", own | {"data.path": settings["background"]}, model)
        elif len(data.X) < _LEAST_OWN_ROWS:
            raise InputError(
                f"{len(data.X)} rows are too few to compare each with. Add background=FILE, such "
                "as the training table."
            )
        self._model, self._settings = model, settings
        self._background = data.X.iloc[sample_rows(len(data.X), _BACKGROUND_ROWS)]

    def of(self, piece: Dataset) -> pd.DataFrame:
        """The `keep` columns that are no features, the baseline, each share, and their sum."""
        asked, verbose = self._settings["contributions"], bool(self._settings.get("verbose"))
        tau = None if asked == "mean" else asked
        found = spqr.contributions(self._model, piece.X, self._background, tau=tau, verbose=verbose)
        shares = {f"share_{name}": values.to_numpy() for name, values in found.values.items()}
        columns = {"baseline": found.baseline, **shares, "prediction": found.prediction}
        return beside(piece.kept[list(dict.fromkeys(self._settings.get("keep", ())))], columns)


def segments_in(data: Dataset, settings: Settings) -> pd.DataFrame | None:
    """The columns that `by` names."""
    if not (names := list(dict.fromkeys(settings.get("by", ())))):
        return None
    return data.kept.iloc[:, find_columns(names, list(data.kept))].set_axis(data.X.index)


def for_a_check(settings: Settings) -> Settings:
    """A check needs all rows at once, and counts each once."""
    for key in "data.stream", "data.weight":
        if settings.get(key):
            raise InputError(f"A check cannot be made with {key}. Leave out one or the other.")
    return settings | {"data.stream": False}


def check(model: Any, data: Dataset, settings: Settings, path: Path) -> Result:
    """Write its table, and return its part of result.json."""
    by, coverage = segments_in(data, settings), settings.get("coverage", 0.9)
    with data.naming_file_rows():
        found = spqr.check(model, data.X, data.target, by=by, coverage=coverage)
    table = found.to_frame().reset_index()
    write_table(table.assign(segment=table["segment"].map(str)), path)
    console.say(f"{found!r}\nWrote {path}")
    return {"alarms": found.alarms}
