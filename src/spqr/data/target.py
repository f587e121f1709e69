"""The scale of the target, learned in training and saved with the model."""

from typing import Any, Self, TypeVar

import numpy as np

from spqr.data.scaling import Scaling, centre_and_spread
from spqr.errors import InputError
from spqr.options import Options

Values = TypeVar("Values", bound=Any)


class TargetScale(Options):
    """The network sees z = (y − centre) / spread. The support is [lower, upper], in y's units."""

    name: str
    centre: float
    spread: float
    lower: float | None
    upper: float | None

    @classmethod
    def learn(cls, y: np.ndarray, name: str, scaling: Scaling, y_range: Any) -> Self:
        lower, upper = _parse_range(y_range)
        centre, spread = centre_and_spread(y, scaling)
        if scaling == "none":
            if (lower or 0, upper) not in ((0, None), (0, 1)):
                raise InputError("With normalize=False the support is [0, 1]. Drop y_range.")
            lower, upper = 0.0, 1.0
        _check_support(y, name, lower, upper, scaling)
        if scaling == "minmax":
            lower = float(y.min()) if lower is None else lower
            upper = float(y.max()) if upper is None else upper
            centre, spread = lower, upper - lower if spread or y_range is not None else 0.0
        if not spread:
            raise InputError(f"The target {name!r} is constant ({y[0]:g}): nothing to learn.")
        if not np.isfinite(spread):
            raise InputError(f"The target {name!r} spans more than a float holds. Rescale it.")
        return cls(name=name, centre=centre, spread=spread, lower=lower, upper=upper)

    @property
    def support(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def to_model(self, y: Values) -> Values:
        return (y - self.centre) / self.spread

    def from_model(self, z: Values) -> Values:
        y: Any = self.centre + self.spread * z
        # Rounding must not move an end of the support, or carry a value across it.
        lower, upper = self.support
        y[z <= self.to_model(lower)], y[z >= self.to_model(upper)] = lower, upper
        return y.clip(lower, upper)


def _parse_range(y_range: Any) -> tuple[float | None, float | None]:
    if y_range is None:
        return None, None
    fault = f"y_range must be (lower, upper), with lower < upper or None, but got {y_range!r}."
    try:
        lower, upper = y_range
        lower = -np.inf if lower is None else float(lower)
        upper = np.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise InputError(fault) from None
    if not lower < upper:
        raise InputError(fault)
    return lower if np.isfinite(lower) else None, upper if np.isfinite(upper) else None


def _check_support(
    y: np.ndarray, name: str, lower: float | None, upper: float | None, scaling: Scaling
) -> None:
    if (lower is not None and y.min() < lower) or (upper is not None and y.max() > upper):
        rule = (
            "[0, 1], which normalize=False requires. Use normalize=True"
            if scaling == "none"
            else f"y_range=({lower}, {upper}). Widen y_range"
        )
        raise InputError(
            f"The target {name!r} runs from {y.min():g} to {y.max():g}, outside {rule}."
        )
