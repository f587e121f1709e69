"""What an exported file is asked to answer."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from spqr.errors import InputError
from spqr.fitted.prediction.arguments import central_levels
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.predictor import Predictor


@dataclass(frozen=True)
class Request:
    """The checked arguments of `to_onnx`."""

    tau: list[float]
    mean: bool
    coverage: float | None
    at: list[float] | None

    @classmethod
    def checked(cls, model: Predictor, tau: Any, mean: Any, coverage: Any, at: Any) -> Self:
        check_is_fitted(model)
        if not isinstance(mean, bool | np.bool_):
            raise InputError(f"mean must be True or False, but got {mean!r}.")
        if coverage is not None:
            central_levels(coverage, "coverage")
            coverage = float(coverage)
        points = None if at is None else model._points("survival", at).tolist()
        return cls(model._points("quantile", tau).tolist(), bool(mean), coverage, points)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """By the name of each output, the shape of one row's answer."""
        shapes: dict[str, tuple[int, ...]] = {"quantiles": (len(self.tau),)}
        if self.mean:
            shapes["mean"] = ()
        if self.coverage is not None:
            shapes["interval"] = (2,)
        if self.at is not None:
            shapes["survival"] = (len(self.at),)
        return shapes

    def put_to(self, predicted: Predictive) -> dict[str, np.ndarray]:
        """The answers, by the name of each output."""
        answers = {"quantiles": predicted.quantile(self.tau)}
        if self.mean:
            answers["mean"] = predicted.mean()
        if self.coverage is not None:
            answers["interval"] = predicted.interval(self.coverage)
        if self.at is not None:
            answers["survival"] = predicted.survival([self.at])
        return answers
