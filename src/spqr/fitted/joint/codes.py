"""The same rows in the codes of every link.

A link learns its encoding from the rows that have its target. So it may know fewer levels than the
first link, and under other codes.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.features.columns import CategoryColumn
from spqr.data.target.scale import TargetScale
from spqr.errors import RowsWarning
from spqr.fitted.prediction.model import FittedModel

Links = Sequence[FittedModel]


def codes_by_link(links: Links, X: Any) -> np.ndarray:
    """Each link's codes for the features, (n, d, p)."""
    features = links[0].features
    codes = features.codes(X)
    features.check_limits(codes)
    by_link = codes[:, None].repeat(len(links), axis=1)
    for j, link in enumerate(links[1:], start=1):
        columns = link.features.columns[: len(features.columns)]
        for at, (first, own) in enumerate(zip(features.columns, columns, strict=True)):
            if isinstance(first, CategoryColumn) and isinstance(own, CategoryColumn):
                by_link[:, j, at] = _recoded(codes[:, at], first, own, link.target.name)
            elif first.kind != own.kind:
                # As where text holds dates, which are the time of one link alone.
                as_own = features.model_copy(update={"columns": columns})
                by_link[:, j, at] = as_own.codes(X)[:, at]
    return by_link


def as_features(target: TargetScale, y: np.ndarray) -> dict[str, np.ndarray]:
    """A target as later links see it: on its own network's scale, and whether it is at a mass."""
    at_masses = {f"{target.name} is {mass!r}": 1.0 * (y == mass) for mass in target.masses}
    return {target.name: target.to_model(y), **at_masses}


def extended(links: Links, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
    """All codes of the link after those whose targets y holds, (n, j). A number is its own code."""
    earlier = (as_features(link.target, values) for link, values in zip(links, y.T, strict=False))
    features, arrays = np.hsplit(codes[:, y.shape[1]], [len(links[0].features.columns)])
    return np.column_stack(
        [features, *(code for each in earlier for code in each.values()), arrays]
    )


def _recoded(
    codes: np.ndarray, first: CategoryColumn, own: CategoryColumn, target: str
) -> np.ndarray:
    """The first link's codes as a later one's. What is missing or unseen stays so."""
    places = np.append(pd.Index(own.levels).get_indexer(first.levels), -1)
    recoded = np.where(np.isnan(codes), np.nan, places[np.nan_to_num(codes).astype(int)])
    if (is_lost := (codes >= 0) & (recoded < 0)).any():
        topic = f"Column {first.name!r} has a category with no {target!r} in training"
        example = f"{topic}, such as {first.values(codes[is_lost])[0]!r},"
        repair = ". For that target they get the average of the other levels."
        warnings.warn(RowsWarning(topic, int(is_lost.sum()), example, repair), stacklevel=2)
    return recoded
