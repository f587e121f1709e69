"""Comparing an exported graph with the estimator, on made-up rows that span the encoding."""

import copy
from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np
import onnxruntime
import pandas as pd

from spqr.data.features.columns import CategoryColumn, Column, NumberColumn
from spqr.data.scaling import centre_and_spread
from spqr.errors import DataWarning, SPQRError
from spqr.export.cycles import MOST_SECONDS
from spqr.export.request import Request
from spqr.export.text import WHITE_SPACE
from spqr.fitted.predictor import Predictor
from spqr.silence import silenced
from spqr.time.axis.timeline import TimeColumn

# In the target's standard deviations, and for survival in probability.
_TOLERANCE = 1e-5
_ROUNDING = 1e-14
_LEAST_ROWS, _MOST_ROWS = 48, 256
# Each column has this many odd values: missing, respelled, and unseen or far out.
_ODD_ROWS = 16
_ROWS_PER_BAD_ROW = 4
_FAR_SPREADS = 10


class Trial:
    """Rows like the training data and then rows of odd values, with the model's answers."""

    def __init__(self, model: Predictor, request: Request) -> None:
        self._request, self._columns = request, model._fitted.features.columns
        n_levels = max(len(getattr(column, "levels", ())) for column in self._columns)
        self._n_usual = int(np.clip(n_levels, _LEAST_ROWS, _MOST_ROWS))
        self.n_rows, rng = self._n_usual + _ODD_ROWS, np.random.default_rng(0)
        self._inputs = [_made_up(column, self._n_usual, rng) for column in self._columns]
        self._expected = self._answers_of(model)
        with silenced(DataWarning):
            sample = model.sample(self._frame()[: self._n_usual], 8, rng)
        self._centre, self._spread = _centre_and_deviation(sample, model._fitted.target.spread)

    def check(self, graph: bytes, names: Sequence[str]) -> float:
        """The largest difference of the graph's answers from the model's."""
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        largest = 0.0
        for inputs, expected in self._calls():
            answers = session.run(list(expected), dict(zip(names, inputs, strict=True)))
            for name, answer in zip(expected, answers, strict=True):
                difference = self._difference(name, answer, expected[name])
                if not difference <= _TOLERANCE:
                    raise SPQRError(
                        f"Nothing was written: in ONNX Runtime {onnxruntime.__version__}, the "
                        f"output {name!r} differs from the model's by {difference:.2g}, where "
                        f"{_TOLERANCE:g} is allowed. Try less extreme levels, or a newer runtime."
                    )
                largest = max(largest, difference)
        return largest

    def shifts_from(self, model: Predictor) -> np.ndarray:
        """How far another model's values of y lie from these, on the usual rows, in deviations."""
        answers, usual = self._answers_of(model), slice(self._n_usual)
        distances = [
            _distance(answers[name][usual], expected[usual]).ravel()
            for name, expected in self._expected.items()
            if name != "survival"
        ]
        return np.concatenate(distances) / self._spread

    def _calls(self) -> Iterator[tuple[list[np.ndarray], dict[str, np.ndarray]]]:
        """Inputs and their answers: all rows, one alone, and all with bad ones among them."""
        yield self._inputs, self._expected
        yield [each[:1] for each in self._inputs], {k: v[:1] for k, v in self._expected.items()}
        inputs, expected = copy.deepcopy((self._inputs, self._expected))
        bad_rows = range(0, self.n_rows, _ROWS_PER_BAD_ROW)
        for row, (place, value) in zip(bad_rows, cycle(_refused(self._columns))):
            inputs[place][row] = value
            for answers in expected.values():
                answers[row] = np.nan
        yield inputs, expected

    def _difference(self, name: str, answer: np.ndarray, expected: np.ndarray) -> float:
        if name == "survival":
            return float(_distance(answer, expected).max())
        # Far out in a tail, only a relative precision can be had.
        finite = np.where(np.isfinite(expected), expected, self._centre)
        unit = np.maximum(self._spread, np.abs(finite - self._centre) / _FAR_SPREADS)
        excess = _distance(answer, expected) - _ROUNDING * np.abs(finite)
        return float((excess.clip(0) / unit).max())

    def _answers_of(self, model: Predictor) -> dict[str, np.ndarray]:
        with silenced(DataWarning):
            return self._request.put_to(model.predict_distribution(self._frame()))

    def _frame(self) -> pd.DataFrame:
        pairs = zip(self._columns, self._inputs, strict=True)
        return pd.DataFrame({column.name: _for_python(column, values) for column, values in pairs})


def _made_up(column: Column, n_usual: int, rng: np.random.Generator) -> np.ndarray:
    """One input of the graph."""
    if isinstance(column, CategoryColumn):
        levels = np.array(column.levels or [""], dtype=object)
        usual = levels[np.linspace(0, len(levels), n_usual, endpoint=False).astype(int)]
        odd = np.array(_odd_texts(levels), dtype=object)
    else:
        # Where a number is not softened, its spread is its range.
        spread = column.spread if column.softened else column.spread / 4
        usual = column.fill + spread * rng.standard_normal(n_usual)
        gap = 2 if isinstance(column, TimeColumn) else np.nan  # A time is never missing.
        odd = column.fill + (spread or 1) * np.array([gap, -_FAR_SPREADS, 0, _FAR_SPREADS])
    values = np.r_[rng.permutation(usual), rng.permutation(np.resize(odd, _ODD_ROWS))]
    return values.clip(-MOST_SECONDS, MOST_SECONDS).round() if column.kind == "date" else values


def _odd_texts(levels: np.ndarray) -> list[object]:
    """Each missing value, other spellings of levels, and texts that only look like either."""
    first, last = levels[0], levels[-1]
    missing = ["", None, np.nan, pd.NA, pd.NaT]
    padded = [f" {first} ", WHITE_SPACE + last + WHITE_SPACE, f"{first}\t"]
    respelled = [f"{first}.0", f"{last}.0\n", first.upper(), last.lower()]
    unseen = [max(levels, key=len) + "?", " ", " None", f"{first}\t{last}"]
    return [*missing, *padded, *respelled, *unseen]


def _refused(columns: Sequence[Column]) -> list[tuple[int, float]]:
    """Values that the estimator refuses, each with its column's place. No time comes first."""
    times = [(at, np.nan) for at, column in enumerate(columns) if isinstance(column, TimeColumn)]
    dates = [(at, 2.0 * MOST_SECONDS) for at, column in enumerate(columns) if column.kind == "date"]
    numbers = [at for at, column in enumerate(columns) if isinstance(column, NumberColumn)]
    return [*times, *dates, *((at, end) for at in numbers for end in (np.inf, -np.inf))]


def _for_python(column: Column, values: np.ndarray) -> np.ndarray:
    """The file sees only a value's text, so a missing one that is spelled as a level is that."""
    if isinstance(column, NumberColumn):
        return column.values(values)
    texts = np.array(list(map(str, values)), dtype=object)
    is_level = pd.Index(texts).isin(column.levels)
    return np.where(is_level, texts, np.where(texts == "", np.nan, values))


def _centre_and_deviation(sample: np.ndarray, fallback: float) -> tuple[float, float]:
    """The deviation is the lesser of the standard one and a robust one, which ignores a tail."""
    centre, spread = centre_and_spread(sample.ravel(), "robust")
    if not spread:
        return centre, fallback
    return centre, spread * min(float(((sample - centre) / spread).std()), 1)


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Equal infinities have none, and nor have two NaNs."""
    differ = (a != b) & ~(np.isnan(a) & np.isnan(b))
    return np.abs(np.subtract(a, b, out=np.zeros_like(a), where=differ))
