"""What the formats that store types share: from their values to columns of cells."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spqr.tables.cells.numbers import looks_numeric
from spqr.tables.cells.stored import is_listed, to_floats
from spqr.tables.cells.unparsed import RawColumn

DAY = 86_400


def seconds_after(origin: str, seconds: np.ndarray) -> np.ndarray:
    whole, fraction = np.divmod(seconds, 1)
    micro = (fraction * 1e6).round().astype("timedelta64[us]")
    return np.datetime64(origin) + whole.astype("timedelta64[s]") + micro


def to_column(name: str, values: Any) -> RawColumn:
    """From an array of Arrow, NumPy or pandas."""
    is_arrow = isinstance(values, pa.ChunkedArray)
    cells = values if is_arrow else pa.chunked_array([pa.array(values, from_pandas=True)])
    is_factor = pa.types.is_dictionary(cells.type)
    if is_factor:
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_null(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())
    if pa.types.is_float16(cells.type):
        cells = cells.cast(pa.float32())
    if is_duration := pa.types.is_duration(cells.type):
        cells = pa.chunked_array([cells.to_numpy() / np.timedelta64(1, "s")])
    return RawColumn(
        name,
        cells,
        row_number=lambda index: index + 1,
        declared_text=is_factor,
        is_duration=is_duration,
    )


def unusable_column(name: str, content: str, n_rows: int) -> RawColumn:
    """One that is refused only if it is used. Its cells are lists, which have no text."""
    cells = pa.chunked_array([pa.array([[]] * n_rows, pa.list_(pa.null()))])
    return replace(to_column(name, cells), content=content)


def with_labels(
    column: RawColumn,
    labels: Mapping[Any, str],
    na_values: Collection[str],
    dates: np.ndarray | None = None,
) -> RawColumn:
    """Labels as the text, and codes as the numbers. If every code has a label, it is a category.

    Codes that count time come with their `dates`.
    """
    labels = {code: label.strip() for code, label in labels.items() if label.strip()}
    text, codes = pd.Series(np.asarray(column.text())), column.cells.to_pandas()
    words = codes.map(labels).astype(object)
    missing = text.isin(["", *na_values]) | words.isin(na_values) | is_listed(column, na_values)
    has_word, is_bare = words.notna() & ~missing, words.isna() & ~missing

    # A label that does not tell its code from all others is followed by the code.
    uses = Counter([*labels.values(), *text[is_bare].unique()])
    shared = words.isin([label for label, count in uses.items() if count > 1])
    levels = text.mask(has_word, words).mask(shared, words.astype(str) + " [code " + text + "]")
    cells = pa.array(levels.mask(missing, ""), pa.string())
    if column.is_text:
        return replace(column, cells=cells, declared_text=True)
    if dates is not None:
        cells = pa.array(dates, mask=missing.to_numpy() | np.isnat(dates))

    is_category = dates is None and not is_bare.any()
    odd = words[has_word & (not is_category)].drop_duplicates()
    odd = odd[~looks_numeric(pa.array(odd, pa.string()))]
    return replace(
        column,
        cells=cells,
        stored=np.where(missing, np.nan, to_floats(column.cells)),
        declared_text=is_category,
        is_labelled=True,
        odd_labels=[f"{text[row]} = {label}" for row, label in odd.items()],
    )
