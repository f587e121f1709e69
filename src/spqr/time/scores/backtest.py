"""The result of a backtest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.inputs import Table
from spqr.time.scores.forecasts import Forecasts


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Forecasts):
    """What `backtest` found. It prints as a short table.

    Attributes:
        predictions: each forecast, under its row's label in X: its `origin`, `time`, `horizon`,
            any `series`, the outcome `y`, quantiles such as `q0.5`, the interval's `lower` and
            `upper`, its `crps` and its `step`.
        pinball: the mean loss at each level. `to_frame` gives the mean over the levels.
        features, series: of all n rows, for the plots.
        baseline: what the forecasts were compared with, in words.
        _shown: the scores that are printed.
    """

    predictions: pd.DataFrame
    pinball: dict[float, float]
    features: Table
    series: np.ndarray | None
    seconds: float
    baseline: str
    _shown: tuple[str, ...]

    @property
    def crps(self) -> float:
        """The mean over all rows that were forecast."""
        return float(self._means["crps"])

    @property
    def baseline_crps(self) -> float:
        return float(self._means["baseline_crps"])

    @property
    def wql(self) -> float:
        """Twice the pinball loss, as a mean over the nine deciles, over the mean of |y|."""
        return float(self._means["wql"])

    @property
    def mase(self) -> float:
        """The mean of the median's absolute errors, each over its series' past seasonal change."""
        return float(self._means["mase"])

    @property
    def coverage(self) -> float:
        """The share of those rows that lie in their interval."""
        return float(self._means["coverage"])

    @property
    def _means(self) -> pd.Series:
        return self._overall().iloc[0].drop("rows")

    def __repr__(self) -> str:
        header, *rows = self._table(self.to_frame())
        table = pd.DataFrame(rows, columns=header).to_string(index=False)
        title = f"Backtest of {self.y.name}, with {100 * self.level:g}% intervals"
        return f"{title}, beside {self.baseline}\n{table}"

    def _keys(self) -> dict[str, Any]:
        own = {} if self.series is None else {"series": self.series[self._places["row"]]}
        return super()._keys() | own

    def _overall(self) -> pd.DataFrame:
        return self._means_by(pd.Series("all", self.scores.index))

    def _worst_series(self) -> pd.DataFrame:
        """By series, from the greatest MASE down. Those without one follow, by their CRPS."""
        return self.to_frame("series").sort_values(["mase", "crps"], ascending=False)

    def _table(self, means: pd.DataFrame) -> list[list[str]]:
        """As text: a header, these rows of scores, and one for all the forecasts."""
        pairs = [(score, who) for score in self._shown for who in ("", "baseline_")]
        table = [
            [means.index.name or "series", "rows", *(who[:-1] or score for score, who in pairs)]
        ]
        rows = pd.concat([means, self._overall()]).to_dict("records")
        for name, row in zip([*_names(means.index), "all"], rows, strict=True):
            cells = (_cell(row[who + score], score) for score, who in pairs)
            table.append([name, f"{row['rows']:,}", *cells])
        return table


def name_of_series(label: Any) -> str:
    """Several columns give a series a tuple."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _names(keys: pd.Index) -> list[str]:
    if keys.dtype.kind in "Mf":
        return [name.removesuffix(".0") for name in keys.astype(str)]
    return list(map(name_of_series, keys))


def _cell(value: float, score: str) -> str:
    return "–" if np.isnan(value) else f"{value:.1%}" if score == "coverage" else f"{value:.4g}"
