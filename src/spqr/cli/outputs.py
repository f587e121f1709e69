"""The folder that a command writes to, and the result.json that records a finished run there."""

import json
import os
import secrets
import shlex
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from torch import distributed

import spqr
from spqr.atomic import atomic_write
from spqr.cli import schema
from spqr.cli.settings import Settings, as_path, nest
from spqr.errors import InputError
from spqr.hardware import is_rank_zero, launched_by_torchrun
from spqr.run_folder import locked

Result = dict[str, Any]


@contextmanager
def output_folder(verb: str, out: str | None) -> Iterator[Path]:
    """`out`, or a new name. A verb that writes a model or a result has the folder to itself."""
    if out is None:
        name = f"{verb}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"
        out = from_rank_zero("folder", f"outputs/{name}")
    folder = as_path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, but out must name a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {nearest}. Choose another folder with out=DIR.")
    exclusive = schema.VERBS[verb].writes in ("model.spqr", "result.json")
    try:
        with locked(folder) if exclusive else nullcontext():
            yield folder
    except KeyboardInterrupt as stop:
        if schema.VERBS[verb].methods:
            stop.add_note(f"To resume, run the same command with {shlex.quote(f'out={folder}')}")
        raise


def protect_other_results(verb: str, folder: Path) -> None:
    """A verb may replace its own result.json, but not that of another."""
    if (earlier := read_result(folder)) and earlier["verb"] != verb:
        raise InputError(
            f"{folder} holds the result.json of `spqr {earlier['verb']}`, which {verb} would "
            "replace. Choose another folder with out=DIR."
        )


def protect_predictions(verb: str, folder: Path) -> None:
    """Both predict and backtest write a predictions.csv, and neither may replace the other's."""
    owner = "backtest" if (folder / "origin-1").is_dir() else "predict"
    if owner != verb and (folder / "predictions.csv").exists():
        raise InputError(
            f"{folder} holds the predictions.csv of `spqr {owner}`, which {verb} would replace. "
            "Choose another folder with out=DIR."
        )


def protect_totals(path: Path) -> None:
    """Both predict and forecast write them, and neither may replace the other's."""
    totals = path.with_stem("totals")
    other = path.with_stem("predictions" if path.stem == "forecast" else "forecast")
    if totals.exists() and other.exists() and not path.exists():
        raise InputError(f"{totals} belongs to {other}. Choose another folder with out=DIR.")


@contextmanager
def replacing_whole(folder: Path) -> Iterator[Path]:
    """Where to write a run of many files, so that a failure leaves a finished one as it was.

    Beside such a run that is a folder of its own, in which the new one can also resume.
    """
    draft = folder / "unfinished"
    if not read_result(folder):
        yield folder
        return
    yield draft
    if not is_rank_zero():
        return
    # The folder has no result while it holds files of both.
    for file in (
        folder / "result.json",
        folder / "scores_by_series.csv",
        *folder.glob("origin-[1-9]*/model.spqr"),
    ):
        file.unlink(missing_ok=True)
    files = (file for file in draft.rglob("*") if file.is_file())
    for file in sorted(files, key=lambda file: file == draft / "result.json"):
        (target := folder / file.relative_to(draft)).parent.mkdir(parents=True, exist_ok=True)
        file.replace(target)
    shutil.rmtree(draft)


def protect_data_folder(settings: Settings, folder: Path) -> None:
    """Every file under a folder of Parquet counts as data."""
    data = as_path(settings.get("data.path", ""))
    if "data.path" in settings and folder.resolve().is_relative_to(data.resolve()):
        raise InputError(
            f"{folder} lies within the data, {data}. Choose another folder with out=DIR."
        )


def write_result(verb: str, figures: Result, settings: Settings, folder: Path) -> None:
    """Strict JSON: a figure that is not finite is null."""
    result = {"verb": verb, **figures, "settings": nest(settings), "version": spqr.__version__}
    lenient = json.dumps(result, default=lambda array: array.tolist())
    strict = json.loads(lenient, parse_constant=lambda _: None)
    text = json.dumps(strict, indent=2, ensure_ascii=False)
    if is_rank_zero():
        with atomic_write(folder / "result.json") as file:
            file.write(f"{text}\n".encode(errors="backslashreplace"))


def read_result(folder: Path) -> Result | None:
    """None unless a run finished there."""
    try:
        result = json.loads((folder / "result.json").read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return result if isinstance(result, dict) and "verb" in result else None


def from_rank_zero(name: str, value: Any) -> Any:
    """Rank zero's `value`, which must be plain JSON, on every rank that torchrun started."""
    if not launched_by_torchrun():
        return value
    key = f"spqr/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{name}"
    if is_rank_zero():
        _store().set(key, json.dumps(value))
    return json.loads(_store().get(key))


@cache
def _store() -> distributed.Store:
    """The job's own key-value store. It is kept, because rank zero may be the one serving it."""
    return next(distributed.rendezvous("env://"))[0]
