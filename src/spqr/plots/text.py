"""Users' names on a plot: never read as mathematics, and set in a font that has their letters."""

import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axis import Axis
from matplotlib.ft2font import FT2Font


def label(axis: Axis, text: str) -> None:
    text = _shortened(text, width=32, lines=2)
    axis.set_label_text(text, **_plain(text))


def tick_names(axis: Axis, places: Any, names: Sequence[Any], **style: Any) -> None:
    texts = [_shortened(str(name), width=22, lines=1) for name in names]
    axis.set_ticks(places, texts, **_plain("".join(texts)), **style)


def _shortened(text: str, width: int, lines: int) -> str:
    """Printable and wrapped. What is too long loses its middle, as names often differ last."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > (most := width * lines):
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return textwrap.fill(text, width)


def _plain(text: str) -> dict[str, Any]:
    """The properties under which matplotlib shows `text` as it is."""
    own = font_manager.findfont(font_manager.FontProperties())
    missing = {ord(letter) for letter in text if letter != "\n"} - _letters(own)
    return {
        "parse_math": False,
        "usetex": False,
        "fontfamily": [*rcParams["font.family"], *_families_with(frozenset(missing))],
    }


@cache
def _families_with(missing: frozenset[int]) -> list[str]:
    """Installed font families that between them have these letters; sans-serif ones first."""
    families = []
    regular = [
        font
        for font in font_manager.fontManager.ttflist
        # Matplotlib's Last Resort font has a placeholder for every letter.
        if font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
    ]
    for font in sorted(regular, key=lambda font: ("Sans" not in font.name, font.name)):
        if missing and (found := missing & _letters(font.fname)):
            families.append(font.name)
            missing -= found
    return families


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
        return frozenset()
