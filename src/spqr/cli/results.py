"""result.json, which records a finished run."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import spqr
from spqr.atomic import atomic_write
from spqr.cli.settings import Settings, nest
from spqr.hardware import is_rank_zero

Result = dict[str, Any]


def write_result(verb: str, figures: Result, settings: Settings, folder: Path) -> None:
    """Strict JSON: a figure that is not finite is null."""
    result = {"verb": verb, **figures, "settings": nest(settings), "version": spqr.__version__}
    text = json.dumps(_plain(result), indent=2, ensure_ascii=False, allow_nan=False)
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


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
