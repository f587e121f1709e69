"""What a page is made of. All text is plain: the template escapes it."""

import base64
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes

from spqr.explain.model_and_rows import ModelSubject
from spqr.plots.style import detached_axes

# In inches. At this width the lettering is still legible on a phone.
_WIDTH, _HEIGHT = 4.4, 3.3


@dataclass(frozen=True)
class TextTable:
    """The first cell of each row names it. Without a header, the others are text, not numbers."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()


@dataclass(frozen=True)
class Picture:
    """An SVG image as a data URL, its size in pixels, and words for those who cannot see it."""

    url: str
    width: int
    height: int
    caption: str
    description: str


@dataclass(frozen=True)
class Section:
    """`guide` says how to read it, `warnings` what is wrong, and `notes` what was left out."""

    title: str
    guide: str
    items: Sequence[TextTable | Picture]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


def picture(
    draw: Callable[..., Axes], description: str, caption: str = "", height: float = _HEIGHT
) -> Picture:
    """What `draw(ax=…)` draws."""
    figure, ax = detached_axes((_WIDTH, height))
    draw(ax=ax)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    url = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Picture(url, round(100 * _WIDTH), round(100 * height), caption, description)


def sampling_notes(rows: ModelSubject, sample: ModelSubject) -> list[str]:
    """What `sample` leaves out of `rows`, if anything."""
    parts = []
    if len(sample.codes) < len(rows.codes):
        parts.append(f"a random sample of {len(sample.codes):,} of the {len(rows.codes):,} rows")
    if sample.n_draws < rows.n_draws:
        kind = "draws" if rows.posterior else "members"
        parts.append(f"{sample.n_draws:,} of the {rows.n_draws:,} {kind}")
    return [f"From {' and '.join(parts)}."] if parts else []


def number(value: float) -> str:
    """Four significant digits, and a true minus sign."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    text = f"{value:,.0f}" if 999.5 <= abs(value) < 1e12 else f"{value:#.4g}"
    return text.replace("-", "−")
