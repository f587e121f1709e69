"""One chain of a fit: its draws so far, and its checkpoint."""

import io
import pickle
import time
from pathlib import Path
from typing import Self

import numpy as np
import torch

from spqr.atomic import atomic_write
from spqr.errors import InputError
from spqr.mcmc.adaptation import adaptation_state, restore_adaptation
from spqr.mcmc.options import SamplerOptions
from spqr.mcmc.sampler import Posterior, Sampler, State, Statistics


class Chain:
    """Its draws depend on the seed and its index alone, however its run is cut into pieces.

    Attributes:
        done: how many iterations it has made.
        weights, variances: the kept draws, (draws, d) and (draws, G).
        statistics: of every iteration, (iterations, fields of `Statistics`).
    """

    def __init__(
        self, posterior: Posterior, options: SamplerOptions, seed: int, index: int
    ) -> None:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
        self.index, self.options, self.done = index, options, 0
        self.state = posterior.random_start(rng)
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

    def save(self, path: Path) -> None:
        contents = {
            "state": [torch.from_numpy(vector) for vector in self.state],
            "records": [torch.from_numpy(record) for record in self._records()],
            "generator": self.sampler.rng.bit_generator.state,
            "adaptation": adaptation_state(self.sampler.transition),
        }
        # In memory first, because torch reports a full disk as an obscure RuntimeError.
        buffer = io.BytesIO()
        torch.save(contents, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())

    def resume(self, path: Path) -> None:
        try:
            contents = torch.load(path, self.sampler.potential.device, weights_only=True)
            self.state = State(*(vector.cpu().numpy() for vector in contents["state"]))
            self.done = contents["adaptation"]["iteration"]
            for record, saved in zip(self._records(), contents["records"], strict=True):
                record[:] = saved.cpu().numpy()
            self.sampler.rng.bit_generator.state = contents["generator"]
            restore_adaptation(self.sampler.transition, contents["adaptation"])
        except (RuntimeError, ValueError, LookupError, EOFError, OSError, pickle.PickleError):
            raise InputError(
                f"The checkpoint {path} cannot be read. Delete it, and that chain starts again."
            ) from None

    def _records(self) -> list[np.ndarray]:
        n_kept = max(self.done - self.options.warmup, 0) // self.options.thin
        return [self.weights[:n_kept], self.variances[:n_kept], self.statistics[: self.done]]
