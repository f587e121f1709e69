"""What is explained or plotted: a quantile function, and the rows to ask it about."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import stats

from spqr.data.features.arrays import ArrayColumn
from spqr.data.features.columns import Column, learn_column
from spqr.data.inputs import as_table
from spqr.data.names import find_columns, list_names
from spqr.data.target.observations import as_target, is_missing
from spqr.errors import DataWarning, InputError
from spqr.fitted.prediction.arguments import Kind
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.predictor import Predictor
from spqr.fitted.storage.summary import Summary

# For each feature that moves, the row whose value each evaluated row takes. Copying a value keeps
# its type, whatever that is: an integer, a category, a date with its time zone.
Donors = dict[int, np.ndarray]
# (rows, donors, levels or values of y) → quantiles or probabilities, (rows, draws, T).
Curves = Callable[[np.ndarray, Donors, np.ndarray], np.ndarray]
# What an effect is on.
Measure = Kind | Literal["mean"]

DRAWS_AT_ONCE = 128
# A function's mean is ∫ Q(Φ(z)) φ(z) dz over these z. Evenly spaced levels would miss a long tail.
_SCORES_FOR_A_MEAN = np.linspace(-5, 5, 101)


@dataclass(frozen=True)
class Subject(ABC):
    """`posterior` tells posterior draws from the members of an ensemble."""

    names: list[str]
    target: str
    n_draws: int
    posterior: bool

    @abstractmethod
    def feature(self, position: int) -> tuple[Column, np.ndarray]:
        """A feature's encoding, and its code in every row."""

    @abstractmethod
    def parts(self, kind: Measure) -> Iterator[tuple[slice, Curves]]:
        """The draws, a few at a time, each run with its curves of this kind."""

    @property
    def row_size(self) -> int:
        """How many values one row has."""
        return len(self.names)

    @property
    def movable(self) -> list[int]:
        """The features that have an effect to measure."""
        return list(range(len(self.names)))

    def locate(self, feature: Any) -> int:
        """The position of a feature given by name or by zero-based index."""
        if isinstance(feature, str):
            return find_columns([feature], self.names)[0]
        is_index = isinstance(feature, Integral) and not isinstance(feature, bool)
        if not is_index or not 0 <= int(feature) < len(self.names):
            raise InputError(
                f"There is no feature {feature!r}. Give an index from 0 to {len(self.names) - 1}, "
                f"or one of the names {list_names(self.names)}."
            )
        return int(feature)


@dataclass(frozen=True)
class ModelSubject(Subject):
    """A fitted estimator, whose rows are encoded once."""

    fitted: FittedModel
    codes: np.ndarray

    @classmethod
    def of(cls, model: Predictor, X: Any) -> Self:
        summary_of(model)  # It refuses any other kind of model.
        table = as_table(X)
        subject, named = cls.of_codes(model, model._codes(table)), model._fitted.features.named
        return subject if named else replace(subject, names=list(table.frame.columns))

    @classmethod
    def of_codes(cls, model: Predictor, codes: np.ndarray) -> Self:
        fitted, posterior = model._fitted, model._is_posterior
        return cls(
            fitted.features.names, fitted.target.name, fitted.n_members, posterior, fitted, codes
        )

    @property
    def row_size(self) -> int:
        return self.codes.shape[1]

    @property
    def movable(self) -> list[int]:
        return [at for at, c in enumerate(self.fitted.features.columns) if c.kind != "array"]

    def feature(self, position: int) -> tuple[Column, np.ndarray]:
        if isinstance(column := self.fitted.features.columns[position], ArrayColumn):
            raise InputError(
                f"Column {column.name!r} holds arrays, which have no order along which to measure "
                "an effect. Name other features."
            )
        return column, self.codes[:, position]

    def mixed(self, donors: np.ndarray) -> np.ndarray:
        """The codes of m new rows, from the row that gives each of their features, (m, p)."""
        places, sizes = (
            np.arange(len(self.names)),
            [a.size for a in self.fitted.features.feed.arrays],
        )
        of_arrays = np.delete(places, self.movable).repeat(np.array(sizes, int))
        return np.take_along_axis(self.codes, donors[:, np.r_[places, of_arrays]], axis=0)

    def parts(self, kind: Measure) -> Iterator[tuple[slice, Curves]]:
        for start in range(0, self.n_draws, DRAWS_AT_ONCE):
            draws = slice(start, start + DRAWS_AT_ONCE)
            yield draws, partial(self._curves, self.fitted.select(draws), kind)

    @property
    def predicted(self) -> Predictive:
        return self.fitted.predict(self.codes)

    def sampled(self, most_rows: int, most_draws: int) -> Self:
        """With the rows that `sample_rows` picks, and evenly spaced draws."""
        draws = spaced(self.n_draws, most_draws)
        codes = self.codes[sample_rows(len(self.codes), most_rows)]
        return replace(self, n_draws=len(draws), fitted=self.fitted.select(draws), codes=codes)

    def only(self, rows: Any) -> Self:
        """With just these rows: indices, or a mask."""
        return replace(self, codes=self.codes[rows])

    def _curves(
        self, fitted: FittedModel, kind: Measure, rows: np.ndarray, donors: Donors, tau: np.ndarray
    ) -> np.ndarray:
        codes = self.codes[rows]
        for position, donor in donors.items():
            codes[:, position] = self.codes[donor, position]
        if kind == "mean":
            return fitted.predict(codes, by_member=True).mean()[..., None]
        return fitted.draws(codes, kind, tau).swapaxes(0, 1)


@dataclass(frozen=True)
class FunctionSubject(Subject):
    """Any f(X, tau), which gets its rows in the form that the caller gave them."""

    function: Callable[[Any, np.ndarray], Any]
    X: Any
    frame: pd.DataFrame

    @classmethod
    def of(cls, function: Callable[[Any, np.ndarray], Any], X: Any) -> Self:
        frame = as_table(X).frame
        if not isinstance(X, pd.DataFrame) and not hasattr(X, "with_columns"):
            X = frame if hasattr(X, "columns") else frame.infer_objects().to_numpy()
        return cls(list(frame.columns), "y", 1, False, function, X, frame)

    def feature(self, position: int) -> tuple[Column, np.ndarray]:
        values = self.frame.iloc[:, position]
        column = learn_column(values, "none")
        return column, column.codes(values)

    def parts(self, kind: Measure) -> Iterator[tuple[slice, Curves]]:
        yield slice(0, 1), self._means if kind == "mean" else self._curves

    def _means(self, rows: np.ndarray, donors: Donors, _: np.ndarray) -> np.ndarray:
        quantiles = self._curves(rows, donors, stats.norm.cdf(_SCORES_FOR_A_MEAN))
        return np.average(quantiles, -1, stats.norm.pdf(_SCORES_FOR_A_MEAN), keepdims=True)

    def _curves(self, rows: np.ndarray, donors: Donors, tau: np.ndarray) -> np.ndarray:
        result = np.asarray(self.function(self._moved(rows, donors), tau.copy()), dtype=float)
        shape = (len(rows), len(tau))
        if result.shape != shape and (*result.shape, 1) != shape:
            raise InputError(
                f"f(X, tau) must return a row per row of X and a column per level, {shape}, "
                f"but returned the shape {result.shape}."
            )
        return result.reshape(len(rows), 1, len(tau))

    def _moved(self, rows: np.ndarray, donors: Donors) -> Any:
        X = self.X
        if isinstance(X, pd.DataFrame):
            frame = X.iloc[rows].copy()
            for position, donor in donors.items():
                frame.isetitem(position, X.iloc[donor, position].array)
            return frame
        if isinstance(X, np.ndarray):
            array = X[rows]
            for position, donor in donors.items():
                array[:, position] = X[donor, position]
            return array
        return X[rows].with_columns(X.to_series(j).gather(donor) for j, donor in donors.items())


def subject_of(model: Any, X: Any) -> Subject:
    if isinstance(model, Predictor):
        return ModelSubject.of(model, X)
    if callable(model) and not isinstance(model, type):
        return FunctionSubject.of(model, X)
    raise InputError(
        f"model must be a fitted SPQR or a function f(X, tau), but got a {type(model).__name__}. "
        "Wrap any other model in a function that returns its quantiles, rows × levels."
    )


def summary_of(model: Any) -> Summary:
    """That of a fitted estimator of one target."""
    if not isinstance(model, Predictor):
        raise InputError(
            f"model must be a fitted SPQR or AdaptiveSPQR, but got a {type(model).__name__}."
        )
    return model.summary()


def written(column: Column, codes: np.ndarray) -> list[str]:
    """A feature's values for a caption, rounded."""

    def text(value: Any) -> str:
        if pd.isna(value):
            return "unknown"
        if column.kind == "date":
            time = pd.Timestamp(value, tz="UTC").round("s").tz_convert(column.zone)
            return str(time.tz_localize(None)).removesuffix(" 00:00:00")
        if column.kind == "number":
            return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return str(value)

    return list(map(text, column.values(codes)))


def spaced(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def sample_rows(count: int, most: int) -> np.ndarray:
    """At most `most` random indices below `count`, rising, and the same in every call."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def one_row(model: Predictor, row: Any) -> ModelSubject:
    return ModelSubject.of(model, as_row(row))


def as_row(row: Any) -> Any:
    """A table of one row, from that or from a series, a dict, or a flat list of values."""
    if isinstance(row, pd.Series | Mapping):
        row = pd.DataFrame([dict(row)])
    elif not hasattr(row, "columns"):
        row = np.array(row, dtype=object, ndmin=2)
    if (n_rows := len(as_table(row).frame)) != 1:
        raise InputError(
            f"This plot shows one row, but got {n_rows:,}. Call it once for each, with the same ax."
        )
    return row


def observed_rows(model: Predictor, X: Any, y: Any) -> tuple[ModelSubject, np.ndarray]:
    """The rows that have a target, and their targets, which may be censored."""
    subject = ModelSubject.of(model, X)
    subject.fitted.target.check_unit(y, "y")
    values = as_target(y, len(subject.codes))
    known = known_rows(is_missing(values))
    return (subject, values) if known.all() else (subject.only(known), values[known])


def known_rows(missing: np.ndarray) -> np.ndarray:
    """The mask of the others, with a warning if any target is missing."""
    if missing.all():
        raise InputError("y is missing in every row. Give rows whose target is known.")
    if missing.any():
        message = f"Left out {missing.sum()} of {len(missing)} rows, whose target is missing."
        warnings.warn(message, DataWarning, stacklevel=4)
    return ~missing
