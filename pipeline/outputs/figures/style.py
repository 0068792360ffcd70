"""What all figures share. None of it touches matplotlib's global state for longer than a drawing."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, cast

import matplotlib
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from PIL import Image

from planktide.outputs import notation
from planktide.outputs.look import Look
from planktide.result.reader import Result

Makers = dict[str, Callable[[], Figure]]  # by a figure's name, the function that makes it

DPI = 300
SMALL, USUAL = 7, 8  # sizes of text, in points. Journals allow no less than 7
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
    "font.size": USUAL,
    "axes.titlesize": USUAL,
    "axes.titley": 1.0,  # a stated height spares matplotlib a search for one
    "axes.titlepad": 4,
    "figure.titlesize": 9.5,
    "xtick.labelsize": SMALL,
    "ytick.labelsize": SMALL,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
    "legend.fontsize": SMALL,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a name with a $ in it stays text
    "pdf.fonttype": 42,
}


_look: ContextVar[Look] = ContextVar("look")


@contextmanager
def house_style(look: Look | None = None) -> Iterator[None]:
    """Figures that are made meanwhile have matplotlib's settings from here, and this `look`."""
    token = _look.set(look or Look())
    try:
        with matplotlib.rc_context(_SETTINGS):
            yield
    finally:
        _look.reset(token)


def current_look() -> Look:
    return _look.get(Look())


def page_width() -> float:
    """In inches, as all of matplotlib's measures are."""
    return current_look().width / 25.4


class _Figure(Figure):
    """It is saved in the house style, whenever that happens. It is not known to pyplot, so it shows itself."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with house_style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=140)
        return content.getvalue()


def new_figure(height: float) -> Figure:
    figure = _Figure(figsize=(page_width(), height), dpi=DPI)
    FigureCanvasAgg(figure)
    return figure


def rendered(figure: Figure) -> Image.Image:
    """Draw a figure from `new_figure`, and give its pixels."""
    canvas = cast(FigureCanvasAgg, figure.canvas)
    canvas.draw()
    picture = Image.frombytes("RGB", canvas.get_width_height(), canvas.buffer_rgba(), "raw", "RGBX")
    picture.info["dpi"] = figure.dpi, figure.dpi
    return picture


def labelled(text: str, unit: str) -> str:
    return f"{text} ({notation.unit(unit) or 'dimensionless'})"


def titled(result: Result, *parts: str) -> str:
    """A title of those `parts` that are not empty, which says so if the result comes from synthetic data."""
    return flagged(notation.joined(*parts), result.run["synthetic"])


def flagged(title: str, is_synthetic: bool) -> str:
    return f"{title} (synthetic data)" if is_synthetic else title


def show_amounts(axis: Axis, intervals: int | None = None) -> None:
    """Write an axis's numbers as tables do, such as "1.5 million", with at most so many `intervals` between them."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: notation.number(value, 3)))
    if intervals:
        axis.set_major_locator(MaxNLocator(intervals))


def regime_colours(meanings: Mapping[str, str]) -> dict[str, str]:
    """By each regime's entry in a key. The last regime is the borderline one, which is drawn in black."""
    texts = [f"{notation.words(name)}: {meaning}" for name, meaning in meanings.items()]
    return dict(zip(texts, (*SERIES[: len(texts) - 1], "black"), strict=True))
