"""The look that the pictures share, and their way into the page.

A picture is an SVG image whose text stays text, so the reader's own fonts show any script. It is
drawn once for a phone and once for a laptop, as scaling one drawing would suit neither.
"""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From the palette of Okabe and Ito. No meaning rests on colour alone: shapes and dashes differ too.
BLUE, SKY, ORANGE, RED, PURPLE = "#0072b2", "#56b4e9", "#e69f00", "#d55e00", "#cc79a7"
INK, GREY, PALE = "#1c2530", "#66707c", "#e6e9ed"
BEST: dict[str, Any] = {"marker": "*", "ms": 16, "mfc": "white", "mec": INK, "ls": "", "zorder": 6}
ORIGINAL: dict[str, Any] = {**BEST, "marker": "D", "ms": 8, "mfc": ORANGE, "zorder": 5}
HARM: dict[str, Any] = {"marker": "X", "ms": 8, "mfc": RED, "mec": "white", "mew": 0.6, "ls": ""}

PHONE, LAPTOP = 328, 860
"""Widths in CSS pixels, which are the figures' points."""
EM = 12
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "abob",
    "text.parse_math": False,
    "font.size": EM,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "hatch.linewidth": 0.7,
    "grid.color": PALE,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
    "legend.borderaxespad": 0.1,
}


@dataclass(frozen=True)
class Image:
    """A drawing, as a `data:` address."""

    address: str
    width: int
    height: int


@dataclass(frozen=True)
class Picture:
    """A drawing for phones, and perhaps a wider one."""

    alt: str
    phone: Image
    laptop: Image | None = None
    title: str = ""
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """A part of the page."""

    name: str
    title: str
    reading: str
    """What the picture says, in a sentence; or why there is none."""
    picture: Picture | None = None
    note: str = ""
    panels: Sequence[Picture] = ()
    events: Sequence[tuple[str, str]] = ()
    """When, and what."""


def draw(paint: Callable[[Axes, bool], None], width: int, height: int) -> Image:
    """Call `paint(axes, narrow)` on a new figure, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(width / 72, height / 72), dpi=72, layout="constrained")
        figure.set_layout_engine("constrained", w_pad=6 / 72, h_pad=5 / 72)
        paint(figure.add_subplot(), width <= PHONE)
        svg = io.BytesIO()
        unsigned = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(svg, format="svg", metadata=unsigned)
    drawing = svg.getvalue()
    encoded = base64.b64encode(drawing[drawing.index(b"<svg") :]).decode()
    return Image(f"data:image/svg+xml;base64,{encoded}", width, height)


def picture(paint: Callable[[Axes, bool], None], alt: str, phone: int, laptop: int) -> Picture:
    """Draw at both widths, with these heights."""
    return Picture(alt, draw(paint, PHONE, phone), draw(paint, LAPTOP, laptop))


def legend(axes: Axes, narrow: bool) -> None:
    """Put the key above the picture, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        axes.figure.legend(handles, labels, loc="outside upper left", ncols=2 if narrow else 5)
