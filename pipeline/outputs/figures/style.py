"""What all figures share. None of it touches matplotlib's global state for longer than a drawing."""

import io
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, cast

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from planktide.outputs import notation
from planktide.result.reader import Result

Makers = dict[str, Callable[[], Figure]]  # by a figure's name, the function that makes it

DPI = 200
FAILED = "#ff00c8"
RESCUED = "#4d2600"
FLOOR = "#b2182b"
NO_DATA = "#b9bec6"
LAND = "#e9dfc6"
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's, for colour blindness
LINES: dict[str, dict[str, Any]] = {
    "uncontrolled": {"linestyle": "--"},
    "controlled": {"linestyle": "-"},
    "planned": {"linestyle": ":"},
}

_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a name with a $ in it stays text
    "pdf.fonttype": 42,
}


def house_style() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_SETTINGS)


class _Figure(Figure):
    """It is not known to pyplot, so it shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        with house_style():
            self.savefig(content, format="png", dpi=110)
        return content.getvalue()


def new_figure(width: float, height: float, title: str = "") -> Figure:
    figure = _Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    if title:
        figure.suptitle(title, wrap=True)
    return figure


def rendered(figure: Figure) -> Image.Image:
    """Draw a figure from `new_figure`, and give its pixels."""
    canvas = cast(FigureCanvasAgg, figure.canvas)
    canvas.draw()
    return Image.frombytes("RGB", canvas.get_width_height(), canvas.buffer_rgba(), "raw", "RGBX")


def labelled(text: str, unit: str) -> str:
    return f"{text} ({notation.unit(unit) or 'dimensionless'})"


def titled(result: Result, text: str) -> str:
    """A title, which says so if the result comes from synthetic data."""
    return f"{text} (synthetic data)" if result.run["synthetic"] else text
