"""Keeping the finished fits of a backtest that is stopped, so that it can go on from them."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.util import hash_pandas_object

from spqr import __version__
from spqr.atomic import atomic_write, user_path
from spqr.errors import InputError
from spqr.estimator.loading import load
from spqr.hardware import is_rank_zero
from spqr.own_parts import is_plain
from spqr.run_folder import locked

# Beside a fit's model. Like a checkpoint to resume from, it is there only until all is done.
_MARK = "finished.sha256"


@contextmanager
def resumable(model: Any) -> Iterator[None]:
    """Hold the model's `save_path`, in whose subfolders the fits are."""
    if (root := _folder_of(model)) is None:
        yield
        return
    with locked(root):
        yield
        if is_rank_zero():
            for mark in root.glob(f"origin-*/{_MARK}"):
                mark.unlink()


def fit_once(model: Any, rows: tuple[Any, ...]) -> Any:
    """`model.fit(*rows)`, or what its folder still holds of just that."""
    if (folder := _folder_of(model)) is None or (asked := _identity(model, rows)) is None:
        return model.fit(*rows)
    file, mark = folder / "model.spqr", folder / _MARK
    with suppress(OSError, InputError):
        if mark.read_bytes() == _digest(asked, file):
            return load(file)
    model.fit(*rows)
    if is_rank_zero():
        with atomic_write(mark) as written:
            written.write(_digest(asked, file))
    return model


def _folder_of(model: Any) -> Path | None:
    settings = model.get_params()
    path = settings.get("save_path", settings.get("estimator__save_path"))
    return None if path is None else user_path(path)


def _identity(model: Any, rows: tuple[Any, ...]) -> bytes | None:
    """None if the model has a user's own objects, which may have changed unseen."""
    given = model.get_params().items()
    settings = {k: v for k, v in given if not k.endswith(("save_path", "estimator"))}
    if not is_plain(settings):
        return None
    frames = [pd.DataFrame(part) for part in rows if part is not None]
    words = repr([__version__, settings, *(frame.dtypes.to_dict() for frame in frames)])
    return words.encode() + b"".join(hash_pandas_object(it).to_numpy().tobytes() for it in frames)


def _digest(identity: bytes, file: Path) -> bytes:
    return hashlib.sha256(identity + file.read_bytes()).hexdigest().encode()
