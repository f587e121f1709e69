"""Rows that keep some of their own features, and take the others from a row of a background."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.inputs import as_table
from spqr.data.names import find_columns
from spqr.errors import InputError
from spqr.explain.model_and_rows import FunctionSubject, ModelSubject, Subject, subject_of, written
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.predictor import Predictor
from spqr.time.series.forecast import Forecast
from spqr.time.series.paths import Steps

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Coalitions:
    """The rows to explain are the first of the `subject`, and the background's follow them.

    Attributes:
        answer: from the explained row, and a donor row for each feature of m mixtures, to (m,).
        is_relative: whether an answer is on the explained row's own scale.
    """

    subject: Subject
    index: pd.Index
    n_background: int
    answer: Callable[[int, np.ndarray], np.ndarray]
    is_relative: bool = False

    @property
    def names(self) -> list[str]:
        return self.subject.names

    @property
    def target(self) -> str:
        return self.subject.target

    def answers(self, row: int, flags: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Where the flags (m, p) are false, the values are those of the background's `others`."""
        donors = np.where(flags, row, len(self.index) + others[:, None])
        return self._checked(row, donors)

    @cached_property
    def predictions(self) -> np.ndarray:
        rows = np.arange(len(self.index))[:, None].repeat(len(self.names), axis=1)
        if self.is_relative:
            return np.concatenate([self._checked(own[0], own[None]) for own in rows])
        return self._checked(0, rows)

    def baselines(self) -> Any:
        """One for all rows, or for each if answers are relative."""
        flags = np.zeros((self.n_background, len(self.names)), bool)
        rows, others = range(len(self.index) if self.is_relative else 1), np.arange(len(flags))
        means = np.array([self.answers(row, flags, others).mean() for row in rows])
        return means if self.is_relative else float(means[0])

    def differing(self, row: int) -> np.ndarray:
        """The features in which the row differs from some of the background."""
        own, others = self._codes[row], self._codes[len(self.index) :]
        is_same = (others == own) | (np.isnan(others) & np.isnan(own))
        return np.flatnonzero(~is_same.all(0))

    def written(self, row: int) -> list[str]:
        """The row's features, for a label."""
        texts = list(self.names)
        for position in self.subject.movable:
            column, codes = self.subject.feature(position)
            texts[position] += f" = {written(column, codes[[row]])[0]}"
        return texts

    @cached_property
    def _codes(self) -> np.ndarray:
        """Each row counts as having an array of its own."""
        codes = np.arange(len(self.index) + self.n_background, dtype=float)
        codes = codes[:, None].repeat(len(self.names), axis=1)
        for position in self.subject.movable:
            codes[:, position] = self.subject.feature(position)[1]
        return codes

    def _checked(self, row: int, donors: np.ndarray) -> np.ndarray:
        size = max(_VALUES_AT_ONCE // self.subject.row_size, 1)
        runs = np.split(donors, range(size, len(donors), size))
        answers = np.concatenate([self.answer(row, run) for run in runs])
        if not np.isfinite(answers).all():
            raise InputError("Some predictions are infinite or NaN, so they have no shares.")
        return answers


def coalitions_of(model: Any, X: Any, background: Any, tau: float | None) -> Coalitions:
    def asked(predicted: Predictive) -> np.ndarray:
        return predicted.mean() if tau is None else predicted.quantile(tau)

    if hasattr(model, "future_frame"):  # A Forecaster, which is built on this layer.
        return _of_forecasts(model, X, background, asked)
    if hasattr(background, "__len__") and not len(background):
        raise InputError("background is empty. Give rows to compare with, such as training rows.")
    index, n_background = as_table(X).frame.index, len(as_table(background).frame)
    if isinstance(model, Predictor):
        asked(model._distribution(X, own := model._codes(X)))  # It warns past the follow-up.
        rows = ModelSubject.of_codes(model, np.vstack([own, model._codes(background)]))
        return Coalitions(
            rows,
            index,
            n_background,
            lambda _, donors: asked(rows.fitted.predict(rows.mixed(donors))),
        )
    subject = subject_of(model, _stacked(X, background))
    assert isinstance(subject, FunctionSubject)
    ((_, curves),) = subject.parts("mean" if tau is None else "quantile")

    def answer(_: int, donors: np.ndarray) -> np.ndarray:
        return curves(donors[:, 0], dict(enumerate(donors.T)), np.array([tau], float))[:, 0, 0]

    return Coalitions(subject, index, n_background, answer)


def _of_forecasts(
    forecaster: Any, X: Any, background: Any, asked: Callable[[Predictive], np.ndarray]
) -> Coalitions:
    """The inputs are free of each series' level and scale, which stay the explained row's."""
    forecasts = [f if isinstance(f, Forecast) else forecaster.forecast(f) for f in (X, background)]
    own, others = (each._rows for each in forecasts)
    fitted = forecaster.estimator_._fitted
    if not (
        isinstance(own, Steps) and isinstance(others, Steps) and own.model is others.model is fitted
    ):
        raise InputError("Give rows of this forecaster's own forecasts, and not their totals.")
    rows = ModelSubject.of_codes(forecaster.estimator_, np.vstack([own.codes, others.codes]))

    def answer(row: int, donors: np.ndarray) -> np.ndarray:
        repeated: Any = own.take(np.full(len(donors), row))
        return asked(Predictive(replace(repeated, codes=rows.mixed(donors))))

    rows = replace(rows, target=own.target.name)
    return Coalitions(rows, forecasts[0].index, len(others), answer, is_relative=True)


def _stacked(X: Any, background: Any) -> Any:
    """Both in one table, in the form of X."""
    (frame, is_named), (others, has_names) = as_table(X), as_table(background)
    if is_named and has_names:
        others = others.iloc[:, find_columns(list(frame.columns), list(others.columns))]
    if others.shape[1] != frame.shape[1]:
        raise InputError(f"X has {frame.shape[1]} features, but the background {others.shape[1]}.")
    if hasattr(X, "with_columns"):
        return X.vstack(background.select(X.columns))
    if not isinstance(X, pd.DataFrame):
        return np.vstack([frame, others])
    return pd.concat([X, others.set_axis(X.columns, axis=1)])
