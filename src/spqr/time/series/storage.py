"""A forecaster's part of the model file: plain JSON, beside its estimator's description."""

from datetime import timedelta
from typing import Any, Self

import numpy as np
import pandas as pd

from spqr.fitted.storage.arguments import storable
from spqr.options import Options
from spqr.time.series.dependence import Dependence
from spqr.time.series.plan import Plan

_OVERRULED = ("y_range", "y_step", "y_masses", "y_transform", "random_state", "verbose")


class Saved(Options):
    """`estimator_params` are those of `estimator=` that its fitted copy has otherwise."""

    params: dict[str, Any]
    estimator_params: dict[str, Any]
    plan: Plan
    dependence: Dependence

    @classmethod
    def of(cls, params: dict[str, Any], plan: Plan, dependence: Dependence) -> Self:
        """From the forecaster's arguments."""
        params = dict(params)
        estimator = params.pop("estimator")
        if isinstance(params["every"], timedelta | np.timedelta64 | pd.offsets.BaseOffset):
            params["every"] = pd.tseries.frequencies.to_offset(params["every"]).freqstr
        overruled = {name: getattr(estimator, name) for name in _OVERRULED if estimator is not None}
        return cls(
            params={name: storable(name, value) for name, value in params.items()},
            estimator_params={name: storable(name, value) for name, value in overruled.items()},
            plan=plan,
            dependence=dependence,
        )
