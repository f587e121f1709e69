"""What a forecaster returns."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from spqr.data.names import find_columns
from spqr.errors import InputError
from spqr.fitted.prediction.arguments import as_positions, as_segments, names_columns
from spqr.fitted.prediction.predictive import Predictive
from spqr.time.series.paths import Paths, Sums


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Predictive):
    """A `Predictive` whose rows depend on each other. Each column of `sample` is one path of all.

    Attributes:
        rows: the series, time and static columns of each row, and its `step`. For totals, the
            labels by which they were made.
    """

    rows: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __getitem__(self, rows: Any) -> Self:
        chosen = self.rows.iloc[as_positions(rows, len(self))].reset_index(drop=True)
        return replace(super().__getitem__(rows), rows=chosen)

    def sum(self, by: Any = None) -> "Forecast":
        """The total of all rows, or a total for each label of `by`, in order of first appearance.

        All totals of a forecast come from the same 2,000 paths. Their means are exact.

        Args:
            by: the name of a column of `rows`, a list of such names, or a label for each row.
        """
        segments, labels = as_segments(self._labels(by), len(self))
        terms = self._paths("added up")
        if (segments[1:] < segments[:-1]).any():
            terms = terms.take(np.argsort(segments, kind="stable"))
        sums = Sums(terms, np.bincount(segments, minlength=len(labels)))
        return Forecast(sums, index=labels, rows=labels.to_frame(index=False))

    def _draws(self, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        return self._paths("drawn").paths(n_samples, int(rng.integers(2**63)))

    def _paths(self, verb: str) -> Paths:
        if not isinstance(self._rows, Paths):
            raise InputError(
                f"A forecast given y > after has no paths, so it cannot be {verb}. Call sum before "
                "given, or keep the paths of sample that meet the condition."
            )
        return self._rows

    def _labels(self, by: Any) -> Any:
        if not names_columns(by, self.rows):
            return by
        names = [by] if isinstance(by, str) else by
        return self.rows.iloc[:, find_columns(names, list(map(str, self.rows)))]
