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
        for logger in _loggers():
            undo.callback(logger.setLevel, logger.level)
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is threading.main_thread() and handler is not None:
            undo.callback(signal.signal, signal.SIGINT, handler)
        if "MASTER_PORT" not in os.environ:
            undo.callback(os.environ.pop, "MASTER_PORT", None)
        if multiprocessing.get_start_method(allow_none=True) == "loky":
            # In a joblib worker. Spawned ranks inherit the default method, and know no loky.
            undo.callback(multiprocessing.set_start_method, "loky", force=True)
            multiprocessing.set_start_method("spawn", force=True)
        _silence()
        try:
            yield
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise


class QuietDDP(DDPStrategy):
    """A spawned rank is a new process, where Lightning has to be silenced again."""

    def setup_environment(self) -> None:
        _silence()
        if multiprocessing.parent_process() is not None:
            # Ctrl-C, and the parent's death, arrive as SIGINT. The parent reports it; a
            # KeyboardInterrupt here would print tracebacks, or wait on a rank that is gone.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        super().setup_environment()


def _loggers() -> list[logging.Logger]:
    names = ("lightning.pytorch", "lightning.fabric", "torch.multiprocessing.spawn")
    return [logging.getLogger(name) for name in names]


def _silence() -> None:
    for logger in _loggers():
        logger.setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
