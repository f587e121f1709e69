"""The spellings of a missing value. Among text fewer count, since "None" can be a real level."""

import warnings
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spqr.data.names import list_names
from spqr.errors import DataWarning
from spqr.tables.cells.stored import is_listed
from spqr.tables.cells.unparsed import RawColumn, matches
from spqr.tables.options import cite

_AMONG_TEXT = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N")
_WORDS = (*_AMONG_TEXT, "n.a.", "#NA", "#NV", "-nan", "NaT", "None", "nil", "missing", "(null)")
_CODE = "(?-i:[A-Z]{2})"
_AMONG_NUMBERS = {
    *("-", "--", "–", "—", ".", "..", "?"),
    *(spell(word) for word in _WORDS for spell in (str, str.lower, str.upper, str.title)),
}


def text_of_values(column: RawColumn, na_values: Collection[str] | None) -> pa.Array:
    """The text of a column of numbers or dates, with null for each missing value."""
    return _without(_text(column, na_values), {*_AMONG_NUMBERS, *(na_values or ())})


def text_of_levels(
    column: RawColumn, na_values: Collection[str] | None, known: Collection[str] | None = None
) -> pa.Array:
    """The text of a column of categories, with null for each missing value.

    A spelling among the `known` levels, those of training, is a level again.
    """
    text = _text(column, na_values)
    if na_values is not None or column.declared_text:
        return _without(text, na_values or ())
    levels = pc.unique(_without(text, ())).drop_null()
    if known is None:
        known = ["NA"] if _are_codes(_without(levels, _AMONG_TEXT).drop_null()) else []
    found = levels.filter(pc.is_in(levels, pa.array(_AMONG_TEXT))).to_pylist()
    missing = [spelling for spelling in found if spelling not in known]
    if missing:
        warnings.warn(
            f"In column {column.name!r}, {list_names(missing)} was read as a missing value. "
            f"If it is a real category, set {cite('na_values', [])}.",
            DataWarning,
            stacklevel=2,
        )
    return _without(text, missing)


def level_traits(text: pa.Array) -> list[np.ndarray]:
    """All that one cell tells of whether NA is a level, and of what to warn about."""
    spelling = pc.index_in(text, pa.array(["", *_AMONG_TEXT])).fill_null(-1)
    return [np.asarray(spelling), matches(text, _CODE)]


def _are_codes(levels: pa.Array) -> bool:
    """Among codes of two capitals, NA is Namibia or North America."""
    return len(levels) > 0 and bool(matches(levels, _CODE).all())


def _text(column: RawColumn, na_values: Collection[str] | None) -> pa.Array:
    """Empty where the file stores a number or a date that is one of `na_values`."""
    text = column.text()
    return pc.if_else(is_listed(column, na_values), "", text) if na_values else text


def _without(text: pa.Array, spellings: Collection[str]) -> pa.Array:
    missing = pc.is_in(text, pa.array(["", *spellings]))
    return pc.if_else(missing, None, text) if pc.any(missing).as_py() else text
