"""How the compiled functions are compiled and cached, and how a user hears of the wait."""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba.extending
from numba.core import event

_COMMON: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}
# Without numba's runtime a function cannot allocate, and counts no references to its arrays.
_INNER: dict[str, Any] = _COMMON | {"no_cpython_wrapper": True, "_nrt": False}

inner: Callable[[Callable], Any] = numba.njit(**_INNER)
inlined: Callable[[Callable], Any] = numba.njit(forceinline=True, **_INNER)
# May add in any order, so that a loop's sum is vectorised.
summing: Callable[[Callable], Any] = numba.njit(fastmath={"reassoc", "contract"}, **_INNER)
intrinsic: Callable[[Callable], Any] = numba.extending.intrinsic


def entry_point(function: Callable) -> Any:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # numba notices changes to the function's own file only, and names the cache after this.
    function.__qualname__ += f"_{_digest_of_sources(Path(inspect.getfile(function)))}"
    try:
        return numba.njit(cache=True, nogil=True, **_COMMON)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(nogil=True, **_COMMON)(function)


@contextmanager
def announce_compiling(verbose: bool) -> Iterator[None]:
    """Within it, the first function that the cache does not hold explains the wait."""
    with event.install_listener("numba:compile", _Notice(verbose)):
        yield


class _Notice(event.Listener):
    def __init__(self, due: bool) -> None:
        self._due = due

    def on_start(self, _: event.Event) -> None:
        if self._due and sys.stderr:
            self._due = False
            sys.stderr.write("Compiling for this processor. It takes some seconds, only once.\n")

    def on_end(self, _: event.Event) -> None:
        pass


def _digest_of_sources(own_file: Path) -> str:
    """Of a file, and of all in this package that it imports, however indirectly."""
    files = [own_file]
    for file in files:
        names = re.findall(r"^from spqr\.compiled\.(\w+)", file.read_text("utf-8"), re.MULTILINE)
        imported = {Path(__file__).with_name(f"{name}.py") for name in names}
        files += sorted(imported - set(files))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]
