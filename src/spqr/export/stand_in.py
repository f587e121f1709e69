"""A tensor that has a shape but no numbers, and which code written for NumPy can use too."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spqr.export.graph import Value

# The length of the rows' axis. It is a prime that no other axis reaches, so any size that it
# divides is known to grow with the rows.
ROWS = 1_000_003

_CPU = torch.device("cpu")
_IN_TORCH: dict[str, Callable[..., Tensor]] = {
    "arcsinh": torch.asinh,
    "equal": torch.eq,
    "sort": lambda x, axis: x.sort(axis).values,
}


class StandIn(Tensor):
    """Stands for a `Value` of the graph. Its real numbers are doubles."""

    value: Value
    # Code that may look at its numbers on a CPU takes the general path elsewhere.
    is_cpu = False

    def __new__(cls, value: Value, shape: Sequence[int], dtype: Any = torch.float64) -> "StandIn":
        dtype = torch.float64 if dtype.is_floating_point else dtype
        stand_in: Any = Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=_CPU)
        stand_in.value = value
        return stand_in

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> Any:
        raise RuntimeError("A stand-in can only be used within its Tracer.")

    def __array_ufunc__(self, ufunc: np.ufunc, _method: str, *arguments: Any) -> Tensor:
        return _in_torch(ufunc)(*map(_as_tensor, arguments))

    def __array_function__(
        self, function: Callable, _types: Any, arguments: tuple, keywords: dict
    ) -> Tensor:
        return _in_torch(function)(*map(_as_tensor, arguments), **keywords)

    def __sub__(self, other: Any) -> Tensor:
        """An array takes a tuple of numbers too."""
        return self.sub(other if isinstance(other, int) else _as_tensor(other))

    def clip(self, min: Any = None, max: Any = None) -> Tensor:
        return self.clamp(_as_tensor(min), _as_tensor(max))


def _in_torch(function: Any) -> Callable[..., Tensor]:
    return _IN_TORCH.get(function.__name__) or getattr(torch, function.__name__)


def _as_tensor(argument: Any) -> Any:
    """Through NumPy, as torch would round a Python number to single precision."""
    if isinstance(argument, list):
        return [_as_tensor(each) for each in argument]
    if argument is None or isinstance(argument, Tensor):
        return argument
    return torch.from_numpy(np.array(argument, dtype=float))
