"""What a backtest needs to know of a model and its table."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from spqr.data.inputs import Table
from spqr.fitted.prediction.predictive import Predictive
from spqr.time.origins import Split
from spqr.time.scores.baseline import Baseline


class Trial(NamedTuple):
    """A fit's forecast from one origin.

    Attributes:
        later: the subject's `rows` that it is for, with their `step`.
        crps: of each, if it is known exactly.
    """

    later: pd.DataFrame
    forecast: Predictive
    crps: np.ndarray | None = None


class Subject(ABC):
    """A model, and the rows that have a target.

    Attributes:
        table: the caller's, whole.
        rows: as the baseline takes them, under their positions in the table.
        splits: of the rows, one for each origin.
        labels: the columns that tell the rows' series apart, which may be none.
        target, time, unit: the names of the target, of the time and of one step.
        baseline: in words.
        shown: the scores to print.
    """

    table: Table
    rows: pd.DataFrame
    splits: list[Split]
    labels: pd.DataFrame
    target: str
    time: str
    unit: str
    baseline: str
    shown: ClassVar[tuple[str, ...]]

    @abstractmethod
    def copy(self, part: str) -> Any:
        """The model, unfitted and quiet, with its own folder inside any `save_path`."""

    @abstractmethod
    def past(self, split: Split) -> tuple[Any, ...]:
        """The arguments of its `fit`. The first is a frame, under the positions of its rows."""

    @abstractmethod
    def trial(self, fitted: Any, split: Split) -> Trial: ...

    @abstractmethod
    def naive(self, fitted: Any, split: Split, levels: np.ndarray) -> Baseline: ...
