"""Finding columns by name."""

import difflib
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from spqr.errors import InputError


def fold_name(name: str) -> str:
    """A name without the differences people do not see: case, stray spaces, Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_columns(wanted: Iterable[str], present: Sequence[str]) -> list[int]:
    """The position in `present` of each wanted name. An exact match beats a folded one."""
    alike = defaultdict(list)
    for position, name in enumerate(present):
        alike[fold_name(name)].append(position)

    positions = []
    for name in wanted:
        near = alike[fold_name(name)]
        found = [position for position in near if present[position] == name] or near
        if not found:
            raise InputError(_no_such_column(name, present))
        if len(found) > 1:
            raise InputError(
                f"Duplicate column name: {len(found)} columns are called {name!r}. "
                "Give each its own name."
            )
        positions.append(found[0])
    return positions


def list_names(names: Sequence[str], most: int = 20) -> str:
    """Quoted names for a message, cut short if there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def _no_such_column(name: str, present: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, present, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"There is no column {name!r}.{hint} The columns are {list_names(present)}."
