"""An estimator's arguments as JSON, in forms that mean the same to `fit`."""

import copy
import os
from collections.abc import Collection, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from spqr.errors import InputError


def storable(name: str, value: Any) -> Any:
    """The value of the argument `name`. One that the file could not give back is refused."""
    if value is None or isinstance(value, str | int | float):
        return value
    # To every other argument a series is just its values.
    if isinstance(value, Mapping) or (name == "monotonic_cst" and isinstance(value, pd.Series)):
        return {str(key): storable(name, each) for key, each in value.items()}
    if isinstance(value, Real | Decimal):
        return int(value) if isinstance(value, Integral) else float(value)
    if hasattr(value, "tolist"):
        return storable(name, value.tolist())
    if isinstance(value, Collection) and not isinstance(value, bytes):
        return [storable(name, each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return int.from_bytes(copy.deepcopy(value).bytes(4))  # The seed of its next fit.
    raise InputError(
        f"A model file cannot hold {name}={value!r}. Give it as plain numbers, text or a list of "
        f"them, with set_params({name}=...), and save again."
    )
