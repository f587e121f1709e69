"""Several targets at once, as a scikit-learn regressor."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self, TypeAlias

import numpy as np
import pandas as pd

from spqr.atomic import user_path
from spqr.data.features.arrays import holds_arrays
from spqr.data.inputs import as_table, as_weights, check_order, with_columns, with_index
from spqr.data.names import fold_name
from spqr.data.target.causes import (
    Causes,
    cause_target,
    has_causes,
    learn_causes,
    places_of,
    split_causes,
)
from spqr.data.target.observations import ends, is_missing
from spqr.errors import DataWarning, InputError
from spqr.estimator.adaptive import AdaptiveSPQR
from spqr.estimator.paper import SPQR, copy_for
from spqr.fitted.joint.codes import as_features
from spqr.fitted.joint.predictor import JointPredictor, as_targets
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.storage.file import JointFile, write_model
from spqr.hardware import is_rank_zero

Target: TypeAlias = pd.Series | np.ndarray

_FOR_A_CAUSE = {"y_range": (0, 1)} | dict.fromkeys(
    ["y_step", "y_masses", "y_transform", "monotonic_cst"]
)


class JointSPQR(JointPredictor):
    """The joint distribution of several targets: f(y₁ | x) f(y₂ | x, y₁) ⋯, an estimator for each.

    Each target may be of its own kind, such as a count and an amount that is often zero. For
    competing risks the two targets are a time and its cause.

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

        A row trains each link whose own and earlier targets it has. Y may also be from `competing`.
        The other arguments are those of `SPQR.fit`.
        """
        weight = as_weights(sample_weight, len(as_table(X).frame))
        check_order(X, Y=Y, sample_weight=sample_weight, groups=groups)
        earlier = self._earlier_links()
        known = earlier[-1]._fitted.target.causes if earlier else ()
        targets, causes = (
            _time_and_cause(Y, weight, known) if has_causes(Y) else (_columns(X, Y), ())
        )
        _check_same_targets(earlier, targets, causes)
        weights = _weights_of_links(weight, targets)
        templates = self._templates(len(targets))
        if not causes:
            _refuse_constraints(templates[1:])
            _warn_of_gaps(weights)

        # Each link starts with the same columns, also if only one of them takes the index as time.
        table = as_table(X)
        if not table.named and holds_arrays(table.frame.iloc[:, 0], tuples_too=False):
            raise InputError(
                "A later target's backbone also reads the targets before it, so it needs the "
                "arrays by name. Give them as a column of a data frame."
            )
        timed = with_index(table, [each.get_params().get("time") for each in templates])
        X = X if timed is table else timed.frame
        links: list[SPQR] = []
        for y, own, template in zip(targets, weights[1:], templates, strict=True):
            link = copy_for(template, f"target-{len(links) + 1}")
            if not links and hasattr(self, "estimators_"):
                link._not_in_its_file = self.estimators_[0]._not_in_its_file
            if earlier:
                link._go_on_from(earlier[len(links)])
            fit = partial(_fit_causes, link, causes) if links and causes else link.fit
            fit(X, y, own, groups)
            links.append(link)
            X = _for_the_next_link(link._fitted, as_table(X).frame, _values(y))
        scales = [_scale(_values(y), own) for y, own in zip(targets, weights[1:], strict=True)]
        self._adopt(links, scales, {})
        if (folder := templates[0].get_params()["save_path"]) is not None and is_rank_zero():
            self.save(user_path(folder) / "model.spqr")
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `spqr.load` reads. It holds no training rows."""
        self.summary()  # refuses one that is not fitted
        links = [link._contents() for link in self.estimators_]
        write_model(JointFile(links, self.target_scales_.tolist(), self._table_format), path)

    def to_onnx(self, path: str | os.PathLike[str], **options: Any) -> NoReturn:
        """Refused: only a model of one target can be exported."""
        raise InputError(
            "A joint model cannot be exported to ONNX: its later targets and its causes are "
            "predicted by integrating over the earlier ones. Fit and export a model for each "
            "target, or serve this one with spqr.load."
        )

    def _adopt(self, links: list[SPQR], scales: Any, table_format: dict[str, Any]) -> Self:
        self.estimators_, self.target_scales_ = links, np.asarray(scales)
        self._table_format = table_format
        return self

    def _earlier_links(self) -> Sequence[SPQR]:
        """Those that a warm start goes on from."""
        given = self.estimator if isinstance(self.estimator, list | tuple) else [self.estimator]
        is_warm = any(getattr(each, "warm_start", False) for each in given)
        return getattr(self, "estimators_", ()) if is_warm else ()

    def _templates(self, n_targets: int) -> Sequence[SPQR]:
        given: Any = AdaptiveSPQR() if self.estimator is None else self.estimator
        templates = given if isinstance(given, list | tuple) else [given] * n_targets
        if len(templates) != n_targets or not all(isinstance(each, SPQR) for each in templates):
            raise InputError(
                "estimator must be an SPQR or AdaptiveSPQR, or a list with one for each of the "
                f"{n_targets} targets, but got {given!r}."
            )
        return templates


def _columns(X: Any, Y: Any) -> list[Target]:
    frame = as_table(X).frame
    targets, named = as_targets(Y, "Y", len(frame))
    features = set(map(fold_name, frame.columns))
    if named and (both := [name for name in targets if fold_name(name) in features]):
        raise InputError(f"{both[0]!r} is a target, so it cannot be a column of X too.")
    return [values.set_axis(frame.index) for _, values in targets.items()]


def _for_the_next_link(link: FittedModel, frame: pd.DataFrame, y: np.ndarray) -> pd.DataFrame:
    """With this link's target. A category stays one, even if the rows that are left hold digits."""
    categories = [column.name for column in link.features.columns if column.kind == "category"]
    texts = frame[categories].select_dtypes(exclude="category").columns
    frame = frame.astype(dict.fromkeys(texts, "category"))
    return with_columns(frame, as_features(link.target, y))


def _check_same_targets(earlier: Sequence[SPQR], targets: list[Target], causes: Causes) -> None:
    if not earlier:
        return
    before = [link._fitted.target.name for link in earlier]
    now = before if causes else [str(getattr(y, "name", "")) for y in targets]
    if now != before or tuple(causes) != earlier[-1]._fitted.target.causes:
        raise InputError(f"A warm start needs the model's own targets, in their order: {before}.")


def _time_and_cause(Y: Any, weight: np.ndarray, known: Causes) -> tuple[list[Target], Causes]:
    timed, labels = split_causes(Y, len(weight))
    used = (weight > 0) & ~is_missing(timed)
    causes, places = known or learn_causes(labels[used]), np.full(len(labels), -1)
    places[used] = places_of(labels[used], causes)
    return [timed, cause_target(places, len(causes))], causes


def _fit_causes(link: SPQR, causes: Causes, *rows: Any) -> None:
    """What the estimator was told of the time does not hold for the cause."""
    link.set_params(**{k: v for k, v in _FOR_A_CAUSE.items() if k in link.get_params()})
    summary = link.fit(*rows).summary()
    target = link._fitted.target.model_copy(update={"causes": tuple(causes)})
    summary = replace(summary, target=target.describe(), likelihood=target.likelihood)
    link._adopt(replace(link._fitted, target=target), summary)


def _refuse_constraints(later_links: Sequence[SPQR]) -> None:
    if any(link.get_params().get("monotonic_cst") is not None for link in later_links):
        raise InputError(
            "monotonic_cst can hold for only the first target: a later one also moves with those "
            "before it. Give JointSPQR a list of estimators, or fit each target alone."
        )


def _weights_of_links(weight: np.ndarray, targets: list[Target]) -> np.ndarray:
    """The given weights and then each link's, (d + 1, n): zero from a row's first gap on."""
    known = np.cumprod([~np.isnan(_values(y)) for y in targets], axis=0)
    weights = np.vstack([weight, weight * known])
    if not weights[-1].any():
        raise InputError("No row has all of the targets.")
    if dropped := np.count_nonzero(weights[0] != weights[1]):
        message = f"Dropped {dropped} of {len(weight)} rows, whose first target is missing."
        warnings.warn(message, DataWarning, stacklevel=3)
    return weights


def _warn_of_gaps(weights: np.ndarray) -> None:
    if count := np.count_nonzero(weights[1] != weights[-1]):
        message = (
            f"{count} of {weights.shape[1]} rows lack a later target. They train only the links "
            "before it."
        )
        warnings.warn(message, DataWarning, stacklevel=3)


def _values(y: Target) -> np.ndarray:
    return ends(np.asarray(y))[0]


def _scale(values: np.ndarray, weight: np.ndarray) -> float:
    """The standard deviation."""
    used, shares = values[weight > 0], weight[weight > 0]
    squares = (used - np.average(used, weights=shares)) ** 2
    return float(np.sqrt(np.average(squares, weights=shares)))
