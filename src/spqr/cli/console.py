"""What the user reads: results on standard output, and all else on standard error."""

import io
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spqr.errors import DataWarning, SPQRError

# Failures that are no bug of ours, so that a traceback would not help.
EXPECTED = (SPQRError, OSError, MemoryError)


class Alarm(Exception):
    """Ends a run that did its work, and found what a scheduled job should act on."""

    status = 3


def say(text: object) -> None:
    if _speaks():
        print(text, flush=True)


def note(text: str) -> None:
    if _speaks():
        sys.stderr.write(f"{text}\n")  # One write, so that parallel jobs do not mix their lines.


def complain(text: str) -> None:
    """On every rank, since a failure may be one machine's alone."""
    sys.stderr.write(f"spqr: {text}\n")


def explain(error: BaseException) -> str:
    """The cause of a failure and its cure."""
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows, or a smaller model."
    if isinstance(error, OSError) and error.strerror:
        place = f": {error.filename}" if error.filename else ""
        return f"{error.strerror}{place}. Put that right, or choose another folder with out=DIR."
    return str(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"


@contextmanager
def plain_output() -> Iterator[None]:
    """Print each different warning once, as one line, and no traceback that says nothing."""
    seen, hook = set(), threading.excepthook

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := " ".join(str(message).split())) not in seen:
            seen.add(text)
            note(f"spqr: warning: {text}")

    # A column name that the terminal cannot encode must not end a finished run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # On a full disk TensorBoard's thread prints a traceback, and then hands us the same error.
    threading.excepthook = lambda args: isinstance(args.exc_value, OSError) or hook(args)
    try:
        with warnings.catch_warnings(action="always", category=DataWarning):
            warnings.showwarning = show
            yield
    finally:
        threading.excepthook = hook


def _speaks() -> bool:
    from spqr.hardware import is_rank_zero

    return is_rank_zero()
