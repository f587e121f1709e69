"""The chains of a fit, which run side by side, a short turn at a time.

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
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from typing import Self

import numpy as np
import torch
from joblib.externals.loky import ProcessPoolExecutor

from spqr.mcmc.options import SamplerOptions
from spqr.mcmc.sampler import Posterior, Sampler, State, Statistics

_TURN_SECONDS = 0.25


class Chain:
    """Its draws depend on the seed and its index alone, however its run is cut into pieces.

    Attributes:
        done: how many iterations it has made.
        weights, variances: the kept draws, (draws, d) and (draws, G).
        statistics: of every iteration, (iterations, fields of `Statistics`).
    """

    def __init__(
        self,
        posterior: Posterior,
        options: SamplerOptions,
        seed: int,
        index: int,
        start: State | None = None,
    ) -> None:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
        self.index, self.options, self.done = index, options, 0
        self.state = start or posterior.random_start(rng)
        self.sampler = Sampler(posterior, options, self.state, options.warmup, rng)
        self.weights, self.variances = (np.zeros((options.n_draws, len(v))) for v in self.state)
        self.statistics = np.zeros((options.iterations, len(Statistics._fields)))

    @property
    def finished(self) -> bool:
        return self.done == self.options.iterations

    def advance(self, seconds: float) -> Self:
        """Iterate for about this long, and at least once."""
        deadline, kept = time.monotonic() + seconds, self.options.kept
        while True:
            self.state, self.statistics[self.done] = self.sampler.step(self.state)
            if self.done in kept:
                draw = kept.index(self.done)
                self.weights[draw], self.variances[draw] = self.state
            self.done += 1
            if self.finished or time.monotonic() >= deadline:
                return self

    def halt(self) -> None:
        """From another thread, cut short the move under way. The chain is of no use after it."""
        self.sampler.potential.halted[0] = True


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
    lifeline, held = Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(lifeline,))
    with lifeline, held:
        try:
            yield pool
        finally:
            pool.shutdown(kill_workers=True)


def _start_worker(lifeline: Connection) -> None:
    # Ctrl-C reaches the workers too, but stopping them is the parent's job.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    threading.Thread(target=_exit_with_parent, args=(lifeline,), daemon=True).start()


def _exit_with_parent(lifeline: Connection) -> None:
    """A parent that is killed cannot stop its workers, but its end of a pipe closes.

    Watching the parent's id would not do: on Windows it stays the same when the parent is gone.
    """
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
