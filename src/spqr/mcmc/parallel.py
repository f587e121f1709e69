"""Running chains side by side, a short turn at a time.

Between turns a chain is back with the caller, who can show and save it. Compiled chains release
the GIL, so they run in threads. Pyro's own need processes.
"""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager

import torch
from joblib.externals.loky import ProcessPoolExecutor

from spqr.mcmc.chain import Chain

_TURN_SECONDS = 0.25


def run_chains(
    chains: list[Chain], workers: int, in_threads: bool, after_turn: Callable[[Chain], None]
) -> None:
    """Finish the chains. One that ran in another process is replaced in the list."""
    waiting = deque(chain for chain in chains if not chain.finished)
    running: set[Future[Chain]] = set()
    workers = max(min(workers, len(waiting)), 1)
    in_threads |= workers == 1
    # A chain is copied to a process and back, so its turns there are longer.
    seconds = _TURN_SECONDS * (1 if in_threads else 8)
    with _threads(workers, chains) if in_threads else _processes(workers) as pool:
        while waiting or running:
            while waiting and len(running) < workers:
                running.add(pool.submit(waiting.popleft().advance, seconds))
            returned, running = wait(running, _TURN_SECONDS, FIRST_COMPLETED)
            for future in returned:
                chain = future.result()
                chains[chain.index] = chain
                after_turn(chain)
                if not chain.finished:
                    waiting.append(chain)


@contextmanager
def _threads(workers: int, chains: list[Chain]) -> Iterator[Executor]:
    with ThreadPoolExecutor(workers, "spqr-chain") as pool:
        try:
            yield pool
        except BaseException:
            for chain in chains:
                chain.halt()
            raise


@contextmanager
def _processes(workers: int) -> Iterator[Executor]:
    pool = ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(os.getpid(),))
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    # Ctrl-C reaches the workers too, but stopping them is the parent's job.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: int) -> None:
    """A parent that is killed cannot stop its workers, so they watch for that themselves."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)
