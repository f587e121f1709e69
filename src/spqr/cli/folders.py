"""Choosing the folder that a command writes to."""

import os
import secrets
import time
from pathlib import Path

from spqr.cli.ranks import from_rank_zero
from spqr.cli.results import read_result
from spqr.cli.settings import as_path
from spqr.errors import InputError


def output_folder(verb: str, out: str | None) -> Path:
    """`out`, or a new name. It is not made yet, so that a mistake leaves no empty folder."""
    if out is None:
        name = f"{verb}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"
        out = from_rank_zero("folder", f"outputs/{name}")
    folder = as_path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, but out must name a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {nearest}. Choose another folder with out=DIR.")
    return folder


def protect_other_results(verb: str, folder: Path) -> None:
    """A verb may replace its own result.json, but not that of another."""
    if (earlier := read_result(folder)) and earlier["verb"] != verb:
        raise InputError(
            f"{folder} holds the result.json of `spqr {earlier['verb']}`, which {verb} would "
            "replace. Choose another folder with out=DIR."
        )
