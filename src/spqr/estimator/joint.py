"""Several targets at once, as a scikit-learn regressor."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from spqr.atomic import user_path
from spqr.data.inputs import as_table, as_weights, check_order, with_columns
from spqr.data.names import fold_name
from spqr.errors import DataWarning, InputError
from spqr.estimator.adaptive import AdaptiveSPQR
from spqr.estimator.paper import SPQR, copy_for
from spqr.fitted.file import JointFile, write_model
from spqr.fitted.joint import JointPredictor, as_features, as_targets
from spqr.hardware import is_rank_zero


class JointSPQR(JointPredictor):
    """The joint distribution of several targets: f(y₁ | x) f(y₂ | x, y₁) ⋯, an estimator for each.

    Each target may be of its own kind, such as a count and an amount that is often zero.

    Args:
        estimator: an unfitted `SPQR` or `AdaptiveSPQR`, which is copied for each target, or a list
            with one for each. By default `AdaptiveSPQR()`.

    Example:
        >>> from spqr import SPQR, simulate
        >>> X, y = simulate(200, random_state=0)
        >>> Y = X[["x3"]].assign(y=y)
        >>> model = JointSPQR(SPQR(epochs=5, verbose=False)).fit(X[["x1", "x2"]], Y)
        >>> model.sample(X[:3], 100).shape
        (3, 100, 2)
    """

    estimators_: Sequence[SPQR]

    def __init__(self, estimator: SPQR | Sequence[SPQR] | None = None) -> None:
        self.estimator = estimator

    def fit(self, X: Any, Y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Learn each column of Y, (n, d), given X and the columns before it.

        Rows in which any target is missing are dropped, with a warning. The other arguments are
        those of `SPQR.fit`.
        """
        frame = as_table(X).frame
        targets, named = as_targets(Y, "Y", len(frame))
        check_order(X, Y=Y, sample_weight=sample_weight, groups=groups)
        features = set(map(fold_name, frame.columns))
        if named and (both := [name for name in targets if fold_name(name) in features]):
            raise InputError(f"{both[0]!r} is a target, so it cannot be a column of X too.")
        weight = _without_incomplete_rows(as_weights(sample_weight, len(frame)), targets)

        templates = self._templates(targets.shape[1])
        links: list[SPQR] = []
        for (_, values), template in zip(targets.items(), templates, strict=True):
            link = copy_for(template, f"target-{len(links) + 1}")
            link.fit(frame if links else X, values.set_axis(frame.index), weight, groups)
            links.append(link)
            frame = with_columns(frame, as_features(link._fitted.target, values.to_numpy()))
        used, shares = targets.to_numpy()[weight > 0], weight[weight > 0]
        squares = (used - np.average(used, axis=0, weights=shares)) ** 2
        self._adopt(links, np.sqrt(np.average(squares, axis=0, weights=shares)), {})
        if (folder := templates[0].get_params()["save_path"]) is not None and is_rank_zero():
            self.save(user_path(folder) / "model.spqr")
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `spqr.load` reads. It holds no training rows."""
        self.summary()  # refuses one that is not fitted
        links = [link._contents() for link in self.estimators_]
        write_model(JointFile(links, self.target_scales_.tolist(), self._table_format), path)

    def _adopt(self, links: list[SPQR], scales: Any, table_format: dict[str, Any]) -> Self:
        self.estimators_, self.target_scales_ = links, np.asarray(scales)
        self._table_format = table_format
        return self

    def _templates(self, n_targets: int) -> Sequence[SPQR]:
        given: Any = AdaptiveSPQR() if self.estimator is None else self.estimator
        templates = given if isinstance(given, list | tuple) else [given] * n_targets
        if len(templates) != n_targets or not all(isinstance(each, SPQR) for each in templates):
            raise InputError(
                "estimator must be an SPQR or AdaptiveSPQR, or a list with one for each of the "
                f"{n_targets} targets, but got {given!r}."
            )
        return templates


def _without_incomplete_rows(weight: np.ndarray, targets: pd.DataFrame) -> np.ndarray:
    incomplete = targets.isna().any(axis="columns").to_numpy() & (weight > 0)
    if incomplete.sum() == np.count_nonzero(weight):
        raise InputError("No row has all of the targets.")
    if incomplete.any():
        message = f"Dropped {incomplete.sum()} of {len(weight)} rows, in which a target is missing."
        warnings.warn(message, DataWarning, stacklevel=3)
    return weight * ~incomplete
