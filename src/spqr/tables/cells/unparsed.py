"""A file's cells under their column names, before any is interpreted."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, NoReturn, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spqr.data.names import find_columns
from spqr.errors import InputError

ColumnKind = Literal["number", "category", "date"]
# The cells of a column that is text in some of a table's files, and numbers or dates in others.
TEXT_AND_VALUES = pa.struct(
    {"text": pa.string(), "stored": pa.float64(), "dates": pa.timestamp("us")}
)


class Counts(NamedTuple):
    """A column's cells that are not empty, and its distinct ones. Counting may end at the limit."""

    filled: int
    levels: int


@dataclass(frozen=True)
class RawColumn:
    """One column's cells.

    Attributes:
        name: Its header.
        cells: Text, or the numbers, booleans or dates of a file that stores types.
        row_number: Maps an index into `cells` to the row that a person sees in the file.
        stored: The numbers behind the cells: those stored among text, with NaN at the text, or the
            codes of value labels.
        dates: Those stored among text, with NaT at the text.
        declared_text: The file marks the column as categories, whatever they look like.
        is_labelled: The file has value labels for the codes in `stored`.
        is_duration: The file stores durations, and the cells or `stored` are their seconds.
        odd_labels: Such as "99 = refused", among numbers or dates that have none.
        content: In words, what a column holds that cannot be used.
        roles: If the file says that it is part of a censored target, the parts' names by role.
        kind: What was detected in the whole column, where these cells are only some of it.
        counts: Likewise, what was counted there.
        is_padded: Likewise, whether any digits there have a leading zero.
    """

    name: str
    cells: pa.Array
    row_number: Callable[[int], int | str]
    stored: np.ndarray | None = None
    dates: np.ndarray | None = None
    declared_text: bool = False
    is_labelled: bool = False
    is_duration: bool = False
    odd_labels: Sequence[str] = ()
    content: str | None = None
    roles: Mapping[str, str] | None = None
    kind: ColumnKind | None = None
    counts: Counts | None = None
    is_padded: bool = False

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.cells.type) or pa.types.is_large_string(self.cells.type)

    def text(self) -> pa.Array:
        """The cells as text without the spaces around it. An empty cell is ""."""
        cells = self.cells
        if pa.types.is_boolean(cells.type):
            cells = pc.if_else(cells, "True", "False")
        elif pa.types.is_floating(cells.type):
            cells = pc.if_else(pc.is_nan(cells), None, cells)
        try:
            return pc.utf8_trim_whitespace(cells.cast(pa.string())).fill_null("")
        except pa.ArrowException:
            raise InputError(
                f"Column {self.name!r} holds {self.content or cells.type}. "
                "Name the columns to use, all of them numbers, dates or text."
            ) from None

    def is_blank(self) -> np.ndarray:
        blank = pc.equal(self.text(), "") if self.is_text else self.cells.is_null()
        return np.asarray(blank)

    def filled(self) -> pa.Array:
        """The text of the cells that are not empty."""
        text = self.text()
        return text.filter(pc.not_equal(text, ""))

    def holding(self, cells: pa.ChunkedArray) -> Self:
        """The same column, with the cells of other rows."""
        if cells.type != TEXT_AND_VALUES:
            return replace(self, cells=cells, stored=None, dates=None)
        text, stored, dates = cells.flatten()
        return replace(self, cells=text, stored=np.asarray(stored), dates=np.asarray(dates))

    def take(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            cells=self.cells.take(rows),
            row_number=lambda index: self.row_number(int(rows[index])),
            stored=None if self.stored is None else self.stored[rows],
            dates=None if self.dates is None else self.dates[rows],
        )

    def refuse(self, faulty: np.ndarray | pa.Array, problem: str) -> NoReturn:
        """Raise an error that gives the row and the value of the first faulty cell."""
        index = int(np.argmax(np.asarray(faulty)))
        value = self.text()[index].as_py()
        shown = value if len(value) <= 60 else value[:60] + "…"
        raise InputError(f"Row {self.row_number(index)}, column {self.name!r}: {shown!r} {problem}")


@dataclass(frozen=True)
class RawTable:
    """Columns of equal length.

    Attributes:
        sep: The field separator, if the file has one. It hints at the decimal mark.
        has_layout: The file is laid out for the eye, so an empty row may be mere spacing.
        head: The file's first rows, where these are others.
    """

    columns: list[RawColumn]
    sep: str | None = None
    has_layout: bool = True
    head: "RawTable | None" = None

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def positions(self, names: Iterable[str]) -> list[int]:
        return find_columns(names, self.names)

    def column(self, name: str) -> RawColumn:
        return self.columns[self.positions([name])[0]]

    def where(self, wanted: np.ndarray) -> Self:
        """The rows at which `wanted` is true."""
        if wanted.all():
            return self
        rows = np.flatnonzero(wanted)
        return replace(self, columns=[column.take(rows) for column in self.columns])

    def blank_rows(self) -> np.ndarray:
        blank = np.full(len(self), self.has_layout)
        for column in self.columns:
            if blank.any():
                blank &= column.is_blank()
        return blank


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Whether each cell is wholly `pattern`, in any letter case. A missing cell is not."""
    found = pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True)
    return np.asarray(found.fill_null(False))


@contextmanager
def reporting_damage(format_name: str, subject: str = "The file") -> Iterator[None]:
    """On a damaged file the parsers raise almost anything, from KeyError to AssertionError."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{subject} cannot be read: permission denied.") from None
    except Exception as error:
        raise InputError(
            f"{subject} cannot be read as {format_name}: it is cut short, damaged or of another "
            f"kind ({error or type(error).__name__}). Export it again."
        ) from error
