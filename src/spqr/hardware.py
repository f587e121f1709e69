"""Which devices, ranks and threads a fit uses."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Self

import joblib
import torch
from pydantic import model_validator

from spqr.options import HardwareOptions


class Ranks(NamedTuple):
    """Of a fit's ranks, `own` are those that this process is, or will start."""

    own: Sequence[int]
    world_size: int


_RANKS: ContextVar[Ranks | None] = ContextVar("ranks", default=None)


class Hardware(HardwareOptions):
    """The hardware that was asked for, checked against this machine's."""

    @model_validator(mode="after")
    def _check_available(self) -> Self:
        gpus = torch.cuda.device_count()
        if self.n_jobs == 0:
            raise ValueError("n_jobs cannot be 0. Use None, or -1 for every core.")
        if self.on_gpu and not gpus:
            raise ValueError(
                "A GPU was asked for, but PyTorch finds no CUDA GPU here. Use accelerator='cpu' "
                "(trainer=cpu on the command line), or install a CUDA build of PyTorch."
            )
        # Under torchrun the launch sets the number of ranks, whatever `devices` says.
        if self.on_gpu and self.n_devices > gpus and not launched_by_torchrun():
            raise ValueError(f"devices={self.devices}, but this machine has {gpus} GPU(s).")
        return self

    @property
    def on_gpu(self) -> bool:
        return (
            torch.cuda.is_available() if self.accelerator == "auto" else self.accelerator != "cpu"
        )

    @property
    def n_devices(self) -> int:
        if isinstance(self.devices, int) and self.devices > 0:
            return self.devices
        return torch.cuda.device_count() if self.on_gpu else 1

    @property
    def ranks(self) -> Ranks:
        if launched_by_torchrun():
            return Ranks([int(os.environ["RANK"])], int(os.environ["WORLD_SIZE"]))
        return Ranks(range(self.n_devices), self.n_devices)

    @property
    def n_cores(self) -> int:
        return joblib.effective_n_jobs(-1 if self.n_jobs is None else self.n_jobs)


def launched_by_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def is_rank_zero() -> bool:
    """Whether this process may write files and print."""
    if ranks := _RANKS.get():
        return 0 in ranks.own
    return not launched_by_torchrun() or os.environ["RANK"] == "0"


def is_one_of_several() -> bool:
    """Whether other processes run this same program, as further ranks of its fit."""
    ranks = _RANKS.get()
    return launched_by_torchrun() or bool(ranks and len(ranks.own) < ranks.world_size)


@contextmanager
def as_ranks(ranks: Ranks) -> Iterator[None]:
    """Within it, this process has that place in a fit."""
    before = _RANKS.set(ranks)
    try:
        yield
    finally:
        _RANKS.reset(before)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Use this many threads for now, and then as many as before."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
