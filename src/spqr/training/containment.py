"""Keeps Lightning's messages and its changes to the process inside a fit."""

import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from lightning.pytorch.strategies import DDPStrategy


@contextmanager
def contained() -> Iterator[None]:
    """Silence Lightning, let Ctrl-C be a KeyboardInterrupt, and undo what it leaves changed."""
    with ExitStack() as undo, warnings.catch_warnings():
        undo.enter_context(_QUIET)
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is threading.main_thread() and handler is not None:
            undo.callback(signal.signal, signal.SIGINT, handler)
        if "MASTER_PORT" not in os.environ:
            undo.callback(os.environ.pop, "MASTER_PORT", None)
        if multiprocessing.get_start_method(allow_none=True) == "loky":
            # In a joblib worker. Spawned ranks inherit the default method, and know no loky.
            undo.callback(multiprocessing.set_start_method, "loky", force=True)
            multiprocessing.set_start_method("spawn", force=True)
        _ignore_warnings()
        try:
            yield
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise


class QuietDDP(DDPStrategy):
    """A spawned rank is a new process, where Lightning has to be silenced again."""

    def setup_environment(self) -> None:
        _QUIET.__enter__()
        _ignore_warnings()
        if multiprocessing.parent_process() is not None:
            # Ctrl-C, and the parent's death, arrive as SIGINT. The parent reports it; a
            # KeyboardInterrupt here would print tracebacks, or wait on a rank that is gone.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        super().setup_environment()


class _QuietLoggers:
    """Fits in several threads overlap: the first one in silences, and the last one out restores."""

    _NAMES = "lightning.pytorch", "lightning.fabric", "torch.multiprocessing.spawn"

    def __init__(self) -> None:
        self._lock, self._fits = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._fits:
                self._levels = {name: logging.getLogger(name).level for name in self._NAMES}
                self._set(dict.fromkeys(self._NAMES, logging.ERROR))
            self._fits += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._fits -= 1
            if not self._fits:
                self._set(self._levels)

    def _set(self, levels: dict[str, int]) -> None:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


_QUIET = _QuietLoggers()


def _ignore_warnings() -> None:
    warnings.filterwarnings("ignore", module=r"lightning\.")
