"""Writing a table that is safe to open in a spreadsheet."""

import re

import pandas as pd

from spqr.atomic import atomic_write
from spqr.tables.files import FilePath

_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_NUMBER = re.compile(r"[-+](\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write UTF-8 CSV whose floats read back exactly. A failure leaves an earlier file whole.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    columns = {at: _defuse_column(values) for at, (_, values) in enumerate(frame.items())}
    header = [_defuse(str(name)) for name in frame.columns]
    with atomic_write(path) as file:
        # Only with both characters in the terminator does the writer quote a cell that has either.
        pd.DataFrame(columns).to_csv(file, header=header, index=False, lineterminator="\r\n")


def _defuse_column(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "biufM":
        return values
    return values.astype(object).map(lambda cell: _defuse(str(cell)), na_action="ignore")


def _defuse(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
