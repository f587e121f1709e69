"""What spqr raises. The command line prints these as one plain message."""

import inspect
import warnings
from collections.abc import Callable


class SPQRError(Exception):
    """A failure whose message names the cause and the cure."""


class InputError(SPQRError, ValueError):
    """Data, a file or an option that cannot be used."""


class RowFault(Exception):
    """A fault in one row. Its arguments are the value, the row's index, and what is wrong."""

    def __str__(self) -> str:
        return self.placed(lambda index: f"{index + 1} (counting from 1)")

    def placed(self, row_name: Callable[[int], str]) -> str:
        """The message, for a caller who knows the rows by other numbers."""
        value, index, fault = self.args
        return f"{value} in row {row_name(index)} {fault}"


class RowError(RowFault, InputError):
    """One that stops the call."""


class DivergenceError(SPQRError, RuntimeError):
    """The loss stopped being a finite number."""


class DataWarning(UserWarning):
    """The data needed a repair, look wrong, or do not reach as far as a question does."""


class RowWarning(RowFault, DataWarning):
    """A fault that the call can go on with."""


class RowsWarning(DataWarning):
    """A repair to some rows. Its arguments are a topic, their number, and the words around that.

    Over the pieces of a table, those of one topic add up.
    """

    def __str__(self) -> str:
        _, count, before, after = self.args
        return f"{before} in {count} rows{after}"


def warn(warning: Warning) -> None:
    """Point at the line that called the package, however deep within it the warning arose."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
