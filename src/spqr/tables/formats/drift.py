"""One type for a column that the files of a folder store in several."""

from collections.abc import Collection, Sequence

import pyarrow as pa

from spqr.tables.cells.stored import is_date, is_number, stored_dates, widened
from spqr.tables.cells.unparsed import TEXT_AND_VALUES, RawColumn

_INTEGER_DIGITS, _MOST_DIGITS = 20, 38


def common_type(types: Sequence[pa.DataType]) -> pa.DataType | None:
    """One that holds the values of all, if there is one."""
    first, *others = types
    if all(kind == first for kind in others):
        return first
    if all(map(is_number, types)):
        return _common_number(types)
    zones = {getattr(kind, "tz", None) for kind in types}
    # Times with and without a zone are read as their text would be.
    if all(map(is_date, types)) and (len(zones) == 1 or None not in zones):
        zone = zones.pop() if len(zones) == 1 else "UTC"
        return pa.timestamp("us", zone)  # Nanoseconds would not reach the year 9999.
    if all(is_number(kind) or pa.types.is_temporal(kind) or _is_text(kind) for kind in types):
        return TEXT_AND_VALUES if any(is_number(k) or is_date(k) for k in types) else pa.string()
    try:
        schemas = [pa.schema([("", kind)]) for kind in types]
        unified = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        for kind in types:
            pa.nulls(1, kind).cast(unified)  # Arrow unifies more than it can cast.
    except pa.ArrowException:
        return None
    return unified


def as_type(column: RawColumn, common: pa.DataType, na_values: Collection[str]) -> pa.ChunkedArray:
    """One file's cells in the `common_type`."""
    cells = column.cells
    if cells.type == common:
        return cells
    if common == TEXT_AND_VALUES:
        numbers = widened(cells if is_number(cells.type) else pa.nulls(len(cells)), na_values)
        parts = [column.text(), numbers, stored_dates(column).astype("M8[us]")]
        return pa.table(parts, pa.schema(common)).to_struct_array()
    if common == pa.float64():
        return pa.chunked_array([pa.array(widened(cells, na_values), from_pandas=True)])
    if pa.types.is_boolean(cells.type):
        cells = cells.cast(pa.int8())
    return cells.cast(common, safe=False)


def _common_number(types: Sequence[pa.DataType]) -> pa.DataType:
    """Exact where it can be, since a long integer may be an identifier."""
    if any(map(pa.types.is_floating, types)):
        return pa.float64()
    decimals = list(filter(pa.types.is_decimal, types))
    if not decimals and pa.uint64() not in types:
        return pa.int64()
    scale = max([0, *(kind.scale for kind in decimals)])
    digits = scale + max([_INTEGER_DIGITS, *(kind.precision - kind.scale for kind in decimals)])
    return pa.decimal128(digits, scale) if digits <= _MOST_DIGITS else pa.float64()


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)
