"""Keeps Lightning's messages and its changes to the process inside a fit."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from spqr.errors import InputError, SPQRError
from spqr.hardware import launched_by_torchrun
from spqr.own_parts import OwnParts
from spqr.silence import silenced

_LIGHTNING = r"lightning\."
_ABOUT_OUR_PARTS = r"Checkpoint directory .*-seed\d+ exists|Total length of `list`"


@contextmanager
def contained(is_users: bool = False) -> Iterator[None]:
    """Silence Lightning, let Ctrl-C be a KeyboardInterrupt, and undo what it leaves changed."""
    with ExitStack() as undo, quiet(is_users):
        undo.callback(_set_determinism, torch.get_deterministic_debug_mode())
        # Each Trainer restores what it found, which goes wrong if they end in another order.
        undo.enter_context(torch.autograd.set_detect_anomaly(False))
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is threading.main_thread() and handler is not None:
            undo.callback(signal.signal, signal.SIGINT, handler)
        if not launched_by_torchrun():
            # Lightning takes a Slurm task's number for its rank, and logs only on rank zero.
            gate: Any = rank_zero_only
            undo.callback(setattr, gate, "rank", gate.rank)
            gate.rank = 0
        if "MASTER_PORT" not in os.environ:
            undo.callback(os.environ.pop, "MASTER_PORT", None)
        if multiprocessing.get_start_method(allow_none=True) == "loky":
            # In a joblib worker. Spawned ranks inherit the default method, and know no loky.
            undo.callback(multiprocessing.set_start_method, "loky", force=True)
            multiprocessing.set_start_method("spawn", force=True)
        try:
            yield
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise


def _set_determinism(mode: int) -> None:
    if torch.get_deterministic_debug_mode() != mode:
        torch.set_deterministic_debug_mode(mode)


@contextmanager
def quiet(is_users: bool) -> Iterator[None]:
    """For this thread. A user's Trainer keeps its warnings, and loses only banners and tips."""
    if not is_users:
        with _QUIET, silenced(module=_LIGHTNING):
            yield
        return
    with (
        _NO_BANNERS,
        silenced(PossibleUserWarning),
        silenced(FutureWarning, module=_LIGHTNING),
        silenced(message=_ABOUT_OUR_PARTS),
    ):
        yield


class SpawnedDDP(DDPStrategy):
    """Ranks that are started here, and whose failures read as one process's do."""

    def __init__(self, parts: OwnParts, **ddp: Any) -> None:
        super().__init__(start_method="spawn", **ddp)
        self.is_users, self.has_own_parts = bool(parts.trainer), bool(parts.own)

    def _configure_launcher(self) -> None:
        self._launcher = _Spawner(self)


class _Spawner(_MultiProcessingLauncher):
    _strategy: SpawnedDDP

    @property
    def is_interactive_compatible(self) -> bool:
        """A new process cannot import a notebook's classes, but most fits hold only ours."""
        return not self._strategy.has_own_parts

    def launch(self, function: Callable, *args: Any, **kwargs: Any) -> Any:
        # torch hands over a rank's failure as text, so the expected ones come by a queue.
        failures = multiprocessing.get_context("spawn").SimpleQueue()
        as_rank = partial(_as_rank, function, failures, self._strategy.is_users)
        try:
            return super().launch(as_rank, *args, **kwargs)
        except (pickle.PicklingError, AttributeError) as error:
            raise InputError(
                f"Each device's process needs a copy of your parts, but: {error}. Define classes "
                "and functions at the top of a module, and use functools.partial for a lambda."
            ) from error
        except (ProcessRaisedException, ProcessExitedException) as error:
            if not failures.empty():
                raise failures.get() from None
            if isinstance(error, ProcessRaisedException):
                raise
            raise SPQRError(
                f"A rank was stopped ({error}), perhaps for lack of memory. With a save_path, or "
                "the same out, the fit resumes when it is run again."
            ) from None


def _as_rank(function: Callable, failures: Any, is_users: bool, *args: Any, **kwargs: Any) -> Any:
    # Ctrl-C, and the parent's death, arrive as SIGINT. The parent reports it; a
    # KeyboardInterrupt here would print tracebacks, or wait on a rank that is gone.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        with quiet(is_users):
            return function(*args, **kwargs)
    except (SPQRError, OSError) as error:
        failures.put(error)
        raise


class _QuietLoggers:
    """Fits in several threads overlap: the first one in silences, and the last one out restores."""

    def __init__(self, *names: str) -> None:
        self._names, self._lock, self._fits = names, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._fits:
                self._levels = {name: logging.getLogger(name).level for name in self._names}
                self._set(dict.fromkeys(self._names, logging.ERROR))
            self._fits += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._fits -= 1
            if not self._fits:
                self._set(self._levels)

    def _set(self, levels: dict[str, int]) -> None:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


_QUIET = _QuietLoggers("lightning.pytorch", "lightning.fabric", "torch.multiprocessing.spawn")
_NO_BANNERS = _QuietLoggers(
    "lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.distributed"
)
