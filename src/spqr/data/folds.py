"""Which rows are held out: validation splits and cross-validation folds."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold

from spqr.data.inputs import as_groups
from spqr.data.observations import as_target, ends, typical
from spqr.errors import InputError


def make_folds(
    y: Any,
    n_folds: int,
    stratified: bool = False,
    groups: Any = None,
    random_state: int | None = None,
) -> list[np.ndarray]:
    """Divide the rows at random into folds, and return each fold's held-out row indices.

    Args:
        stratified: give every fold its share of each quantile range of y, and of censored rows.
        groups: a label per row; the rows of a group stay in one fold.
    """
    lower, upper = ends(as_target(y))
    values = np.stack([typical(lower, upper), lower < upper])
    n_rows = len(lower)
    labels = as_groups(groups, n_rows)
    units = None if labels is None else pd.factorize(labels)[0]
    available, what = (n_rows, "rows") if units is None else (units.max() + 1, "groups")
    if not isinstance(n_folds, Integral) or not 2 <= n_folds <= available:
        raise InputError(
            f"The number of folds must be a whole number from 2 to {available}, the number of "
            f"{what}, but got {n_folds!r}."
        )
    rng = np.random.default_rng(random_state)
    if stratified and units is None:
        return _deal(_sort_with_random_ties(values, rng), n_folds, rng)

    splitter = KFold if units is None else StratifiedGroupKFold if stratified else GroupKFold
    ranks = _sort_with_random_ties(values, rng).argsort()
    strata = ranks * min(5, n_rows // n_folds) // n_rows
    splits = splitter(n_folds, shuffle=True, random_state=int(rng.integers(2**32)))
    return [held_out for _, held_out in splits.split(lower, strata, units)]


def check_folds(folds: Iterable[Any], used: np.ndarray) -> list[np.ndarray]:
    """A caller's folds, as positions among the rows that the mask `used` keeps."""
    position = np.cumsum(used) - 1
    checked = []
    for number, fold in enumerate(folds):
        if isinstance(fold, tuple) and len(fold) == 2 and np.ndim(fold[0]):
            raise InputError(
                "A fold is its held-out rows alone. From a scikit-learn splitter, pass "
                "[test for _, test in splitter.split(X)]."
            )
        rows = np.asarray(fold)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not len(rows):
            raise InputError(f"Fold {number} must be a non-empty list of row indices.")
        if rows.min() < 0 or rows.max() >= len(used) or len(np.unique(rows)) < len(rows):
            raise InputError(f"Fold {number} must hold distinct rows from 0 to {len(used) - 1}.")
        rows = np.sort(position[rows[used[rows]]])
        if len(rows) in (0, used.sum()):
            raise InputError(f"Fold {number} leaves no usable row to train on or to hold out.")
        checked.append(rows)
    if not checked:
        raise InputError("There are no folds. Make some with spqr.make_folds.")
    return checked


def validation_rows(
    n_rows: int, fraction: float, members: int, groups: np.ndarray | None, seed: int
) -> list[np.ndarray]:
    """Each member's validation rows. They overlap as little as they can, and split no group."""
    if not fraction:
        return [np.empty(0, dtype=int)] * members
    units = np.arange(n_rows) if groups is None else groups
    n_units = units.max() + 1
    if n_units < 2:
        raise InputError("All rows are in one group, so none can validate. Use valid_fraction=0.")
    size = int(np.clip(round(fraction * n_units), 1, n_units - 1))
    rank = np.random.default_rng(seed).permutation(n_units)[units]
    return [np.flatnonzero((rank - member * size) % n_units < size) for member in range(members)]


def _sort_with_random_ties(keys: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.lexsort((rng.random(keys.shape[1]), *keys))


def _deal(order: np.ndarray, n_folds: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Hand each run of `n_folds` neighbours in `order` to different folds."""
    rounds = np.tile(np.arange(n_folds), (-(-len(order) // n_folds), 1))
    fold = rng.permuted(rounds, axis=1).ravel()[: len(order)]
    return [np.sort(order[fold == number]) for number in range(n_folds)]
