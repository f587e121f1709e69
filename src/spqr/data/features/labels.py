"""Text that looks like numbers, but names things: a postcode, or a shop such as 00417."""

import pyarrow as pa
import pyarrow.compute as pc

PADDED = r"0\d+"
# Among digits of several widths, a rarer leading zero is a slip of the hand.
_LEAST_PADDED = 0.05


def count_padded(text: pa.Array) -> int:
    """How many cells are digits with a leading zero."""
    return len(_matching(text, PADDED))


def are_codes(text: pa.Array) -> bool:
    """From cells of a column that has padded digits. A sign or a decimal mark shows an amount."""
    if len(_matching(text, r"[-+]\d+|[-+]?\d*[.,]\d+")):
        return False
    widths = pc.utf8_length(_matching(text, r"\d+"))
    return len(pc.unique(widths)) == 1 or count_padded(text) >= _LEAST_PADDED * len(widths)


def _matching(text: pa.Array, pattern: str) -> pa.Array:
    return text.filter(pc.match_substring_regex(text, f"^(?:{pattern})$"))
