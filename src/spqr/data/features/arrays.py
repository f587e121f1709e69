"""A feature of which every row holds an array, such as a sequence or an image, for a backbone."""

from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from spqr.data.features.columns import NumberColumn
from spqr.data.inputs import refuse_rows
from spqr.errors import InputError
from spqr.limits import check_limit
from spqr.model.backbone import Array

# Training holds its rows in float32.
_LARGEST_WHOLE, _LARGEST = 2**24, float(np.finfo(np.float32).max)
_KINDS: dict[str, Any] = {"f": "float", "i": "int", "u": "int", "b": "bool"}


class ArrayColumn(NumberColumn):
    """Its values pass as they are. To the rest of the encoding it is a constant with no input."""

    kind: Literal["array"]  # type: ignore[assignment]
    shape: tuple[int, ...]
    holds: Literal["float", "int", "bool"]

    @classmethod
    def learn(cls, values: pd.Series) -> Self:
        cells = [_as_array(cell) for cell in values.dropna()]
        kinds = {_KINDS.get(cell.dtype.kind, "float") for cell in cells}
        holds: Any = next(kind for kind in ("float", "int", "bool") if kind in kinds)
        constant: Any = dict.fromkeys(["centre", "spread", "fill", "has_missing", "softened"], 0)
        return cls(kind="array", name=values.name, shape=cells[0].shape, holds=holds, **constant)

    def as_fed(self, is_named: bool) -> Array:
        return Array(self.name if is_named else None, self.shape, self.holds)

    def flat(self, values: pd.Series) -> np.ndarray:
        """Each row's checked values, (n, size)."""
        size = self.as_fed(False).size
        check_limit("encoded values", len(values) * size, "Use fewer rows, or smaller arrays.")
        cells, flat = list(map(_as_array, values)), np.empty((len(values), size))

        def refuse(is_bad: Any, fault: str, cure: str) -> None:
            if np.any(is_bad):
                shown = pd.Series([f"an array of shape {cell.shape}" for cell in cells])
                refuse_rows(shown, np.array(is_bad), f"Column {self.name!r}", fault, cure)

        is_uneven = [cell.shape != self.shape or cell.dtype.kind not in _KINDS for cell in cells]
        cure = "Every row needs one of the same shape: pad it, and add a mask if that matters."
        refuse(is_uneven, f"is not numbers in the shape {self.shape}", cure)
        for row, cell in zip(flat, cells, strict=True):
            row[:] = cell.ravel()
        largest = np.maximum(flat.max(1), -flat.min(1))
        refuse(~(largest <= _LARGEST), "has a missing or infinite value", "Fill it in.")
        if self.holds != "float":
            is_odd = (largest > _LARGEST_WHOLE) | (flat != flat.round()).any(1)
            cure = "Fit with this column as floats."
            refuse(is_odd, f"is not whole numbers up to {_LARGEST_WHOLE:,}", cure)
        return flat

    def codes(self, values: pd.Series) -> np.ndarray:
        return np.zeros(len(values))

    def numbers(self, codes: np.ndarray) -> list[np.ndarray]:
        return []

    def number_names(self) -> list[str]:
        return []


def holds_arrays(values: pd.Series, tuples_too: bool) -> bool:
    """By its first value. Without a backbone a tuple is a category's label."""
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    first = next(iter(values.dropna()), None)
    if isinstance(first, tuple):
        return tuples_too and _as_array(first).dtype.kind in _KINDS
    return isinstance(first, list) or getattr(first, "ndim", 0) > 0


def refuse_without_a_backbone(name: str, is_named: bool) -> InputError:
    what = f"Column {name!r} holds an array in each row" if is_named else "X has more than two axes"
    return InputError(
        f"{what}, which the built-in network cannot read. Give a torch module that can as "
        "backbone=, or spread the values over columns."
    )


def _as_array(cell: Any) -> np.ndarray:
    """Arrow gives a matrix as an array of arrays. What is ragged stays one of objects."""
    try:
        array = np.asarray(cell.filled(np.nan) if np.ma.is_masked(cell) else cell)
        if array.dtype.kind == "O" and array.ndim:
            return np.array([_as_array(part) for part in array])
    except (ValueError, TypeError):
        return np.empty(len(cell), object)
    return array
