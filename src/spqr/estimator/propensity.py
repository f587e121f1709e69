"""Who is treated: the two arms, and each row's chance of being in the second."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier, StackingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import Pipeline

from spqr.data.features.encoding import FeatureEncoding
from spqr.data.inputs import Table
from spqr.data.names import list_names
from spqr.data.rows.units import Units
from spqr.errors import InputError
from spqr.explain.treatment import Overlap, Population

_LEAST_ROWS, _INNER_FOLDS = 10, 3
# The area under the ROC curve from which the arms have next to no rows alike.
_SEPARATED = 0.995


def find_arms(values: pd.Series, treated: Any, units: Units) -> tuple[Any, Any]:
    """The control's value and the treated's, which by default is the later in order."""
    arms = pd.factorize(values, sort=True)[1].tolist()
    arms = [int(arm) if isinstance(arm, float) and arm.is_integer() else arm for arm in arms]
    listed = list_names([str(arm) for arm in arms], most=5)
    if len(arms) != 2:
        cure = " Keep the rows of two, or merge them into two." * (len(arms) > 2)
        raise InputError(
            f"The treatment {values.name!r} must take two values, but takes {len(arms):,}: "
            f"{listed}.{cure}"
        )
    if treated is not None:
        named = [_spelling(arm) == _spelling(treated) for arm in arms]
        if not any(named):
            raise InputError(f"treated={treated!r} is no value of {values.name!r}: {listed}.")
        arms = arms[::-1] if named[0] else arms
    for arm in arms:
        if (count := units[(values == arm).to_numpy(bool)].count) < _LEAST_ROWS:
            raise InputError(
                f"The arm {values.name} = {arm} has too few {units.kind}: {count}. "
                f"Each needs at least {_LEAST_ROWS}, and sound intervals many more."
            )
    return arms[0], arms[1]


def _spelling(value: Any) -> str:
    """One text for 1, 1.0 and true, which a file reads alike."""
    text = str(value).strip()
    return {"true": "1", "false": "0"}.get(text.lower(), text.removesuffix(".0"))


def measure_overlap(
    confounders: pd.DataFrame,
    treated: np.ndarray,
    classifier: Any,
    units: Units,
    folds: list[np.ndarray],
    population: Population,
    seed: int,
) -> Overlap:
    """Cross-fit the propensity, and refuse features that give the treatment away."""
    if confounders.empty:
        return Overlap(treated, np.full(len(treated), treated.mean()), population, "nothing")
    table = Table(confounders, named=True)
    encoding = FeatureEncoding.learn(table, "robust")
    codes = encoding.codes(table)
    separation = {
        column.name: _separation(values, column.kind, treated)
        for column, values in zip(encoding.columns, codes.T, strict=True)
    }
    telling = max(separation, key=separation.__getitem__)
    if separation[telling] >= _SEPARATED:
        raise InputError(
            f"The feature {telling!r} gives the treatment away, so the arms have no rows alike to "
            "compare. Leave it out if it is a copy or a result of the treatment, or a row's label. "
            "If it decided the treatment, adjusting cannot find the effect."
        )
    inputs = confounders
    if not isinstance(classifier, Pipeline):
        inputs = pd.DataFrame(encoding.plain(encoding.inputs(codes))[0])
    propensity = np.empty(len(treated))
    for held_out in folds:
        rest = np.delete(np.arange(len(treated)), held_out)
        inner = units[rest].folds(_INNER_FOLDS, seed, stratify_by=[treated[rest]])
        splits = [(np.delete(np.arange(len(rest)), rows), rows) for rows in inner]
        fitted = _with_probabilities(classifier, splits, seed)
        fitted.fit(inputs.iloc[rest], treated[rest].astype(int))
        propensity[held_out] = fitted.predict_proba(inputs.iloc[held_out])[:, 1]
    if roc_auc_score(treated, propensity) >= _SEPARATED:
        raise InputError(
            f"Together the features give the treatment away, {telling!r} most of all, so the arms "
            "have no rows alike to compare. Leave out any that result from the treatment."
        )
    return Overlap(treated, propensity, population, telling)


def _separation(codes: np.ndarray, kind: str, treated: np.ndarray) -> float:
    """The area under the ROC curve of one feature. A missing value may count as low or as high."""
    if kind == "category":
        shares = pd.Series(treated).groupby(codes, dropna=False).transform("mean")
        return roc_auc_score(treated, shares)
    ranks = (pd.Series(codes).rank(na_option=place) for place in ("top", "bottom"))
    return 0.5 + max(abs(roc_auc_score(treated, rank) - 0.5) for rank in ranks)


def _with_probabilities(classifier: Any, splits: list[Any], seed: int) -> Any:
    """An unfitted copy. The default weighs a linear logit against boosted trees, over `splits`."""
    if classifier is None:
        trees = HistGradientBoostingClassifier(max_depth=3, early_stopping=False, random_state=seed)
        return StackingClassifier(
            [("linear", LogisticRegression(max_iter=1000)), ("trees", trees)],
            cv=splits,
            stack_method="decision_function",
        )
    if (
        isinstance(classifier, type)
        or not hasattr(classifier, "fit")
        or not is_classifier(classifier)
    ):
        raise InputError(f"propensity must be a scikit-learn classifier, but got {classifier!r}.")
    has_probabilities = hasattr(classifier, "predict_proba")
    return clone(classifier) if has_probabilities else CalibratedClassifierCV(classifier, cv=splits)
