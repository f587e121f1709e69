"""Ignoring warnings for a while, in one thread.

`warnings.catch_warnings` restores the filters that it found. Where two threads overlap, the last
one out thereby restores the other's filter, for good. Here each removes only what it added.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def silenced(
    category: type[Warning] = Warning, *, message: str = "", module: str = ""
) -> Iterator[None]:
    """The arguments are those of `warnings.filterwarnings`. Other threads still get warnings."""
    text = _InThisThread(message)
    entry = "ignore", text, category, re.compile(module), 0
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread's `catch_warnings` may hold a copy of the list, and put it back later.
        text.thread = None
        for each in filters, warnings.filters:
            with suppress(ValueError):
                each.remove(entry)  # type: ignore[union-attr]


class _InThisThread:
    """Takes the place of a filter's regular expression."""

    # scikit-learn hands this to its workers, where the filter must match nothing.
    pattern = "(?!)"

    def __init__(self, message: str) -> None:
        self._message = message
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread and bool(re.match(self._message, text))
