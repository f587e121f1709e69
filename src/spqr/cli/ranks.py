"""Agreement between the processes that torchrun starts, each of which runs the whole command."""

import json
import os
from functools import cache
from typing import TypeVar

from torch import distributed

from spqr.hardware import is_rank_zero, launched_by_torchrun

Value = TypeVar("Value")


def from_rank_zero(name: str, value: Value) -> Value:
    """Rank zero's `value`, which must be plain JSON, on every rank."""
    if not launched_by_torchrun():
        return value
    key = f"spqr/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{name}"
    if is_rank_zero():
        _store().set(key, json.dumps(value))
    return json.loads(_store().get(key))


@cache
def _store() -> distributed.Store:
    """The job's own key-value store. It is kept, because rank zero may be the one serving it."""
    return next(distributed.rendezvous("env://"))[0]
