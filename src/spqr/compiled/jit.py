"""How the compiled functions are compiled, and how a user hears of the wait."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba.extending
from numba.core import event

from spqr.compiled.cache import KernelCache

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
    dispatcher = numba.njit(nogil=True, **_COMMON)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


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
