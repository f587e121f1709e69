"""A caller's folds for cross-validation: making them, and checking them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from spqr.data.inputs import as_groups
from spqr.data.rows.units import Units
from spqr.data.target.observations import as_target, ends, typical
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
    units = Units.of(np.ones(len(lower)), as_groups(groups, len(lower)))
    keys = (typical(lower, upper), lower < upper) if stratified else ()
    return units.folds(n_folds, random_state, stratify_by=keys)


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
