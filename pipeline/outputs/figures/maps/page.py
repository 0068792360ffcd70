"""A page of maps, laid out in inches: matplotlib's automatic layout handles a fixed shape slowly, and clips labels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planktide.outputs.figures.layout import add_key, add_title, height_of, lettered, text_width, wrapped
from planktide.outputs.figures.maps.atlas import Basemap
from planktide.outputs.figures.maps.pictures import Marks
from planktide.outputs.figures.scales import Scale
from planktide.outputs.figures.style import SMALL, new_figure, page_width

_RIGHT = 0.16  # the margin, for half of a longitude
_GAP = 0.1  # between panels
_TICKS = 0.22  # below a panel, for the longitudes
_BAR = 0.08  # a colour bar's thickness
_BAR_TICKS = 0.26  # below that, for its numbers
_TALLEST = 8.9  # a journal's page has about 225 mm
_SMALLEST = 0.8  # of a panel's width, below which the page grows taller instead
_NARROWEST_IN_A_ROW = 1.3


class Panel(NamedTuple):
    heading: str
    field: np.ndarray
    scale: Scale  # the panels that share one stand together, and have one colour bar
    marks: Marks | None = None
    overlays: Sequence[Callable[[Axes], None]] = ()


class _Bar(NamedTuple):
    scale: Scale
    row: int  # of the panels above it
    first: int  # column
    last: int


def arranged(basemap: Basemap, panels: Sequence[Panel]) -> list[list[Panel]]:
    """In one row if they fit, and else one above the other."""
    fits = basemap.aspect < 1.6 and (page_width() - 0.6) / len(panels) >= _NARROWEST_IN_A_ROW
    return [list(panels)] if fits else [[panel] for panel in panels]


def map_page(basemap: Basemap, title: str, rows: Sequence[Sequence[Panel]], marks: Marks | None = None) -> Figure:
    """The `rows` are equally long. `marks` are those that the key explains."""
    figure, columns, bars = new_figure(1), len(rows[0]), _bars(rows)
    classes = {name: colour for row in rows for panel in row for name, colour in panel.scale.classes.items()}
    top, bottom = add_title(figure, title), add_key(figure, basemap.key(classes, marks))
    headings = np.array(lettered([panel.heading for row in rows for panel in row])).reshape(len(rows), columns)
    left = 0.14 + max((text_width(label, SMALL) for label in basemap.ticks[1].values()), default=0)
    room = page_width() - left - _RIGHT

    def length(bar: _Bar, wide: float) -> float:
        return (bar.last - bar.first) * (wide + _GAP) + wide - _GAP

    def spaces(wide: float) -> list[tuple[float, float]]:
        """Above and below each row, with panels of that width."""
        found = []
        for row, own in enumerate(headings):
            labels = [wrapped(bar.scale.label, length(bar, wide)) for bar in bars if bar.row == row]
            below = (
                _TICKS + _BAR + _BAR_TICKS + max(map(height_of, labels)) if labels else _TICKS * (row == len(rows) - 1)
            )
            found.append((max(height_of(wrapped(heading, wide)) for heading in own) + _GAP, below))
        return found

    wide = (room - (columns - 1) * _GAP) / columns
    tallest = _TALLEST * max(page_width() / 6.7, 1) if len(rows) > 1 else 1.5 + 0.55 * page_width()
    high = (tallest - top - bottom - sum(map(sum, spaces(wide)))) / len(rows)
    wide = min(wide, max(high * basemap.aspect, _SMALLEST))
    high, gaps = wide / basemap.aspect, spaces(wide)
    height = top + sum(map(sum, gaps)) + len(rows) * high + bottom
    lefts = left + (room + _GAP - columns * (wide + _GAP)) / 2 + np.arange(columns) * (wide + _GAP)
    figure.set_figheight(height)
    for text in figure.texts:
        text.set_y(1 - 0.05 / height)

    def place(x: float, y: float, across: float, up: float) -> tuple[float, float, float, float]:
        return x / page_width(), y / height, across / page_width(), up / height

    level, bottoms = height - top, []
    for row, own, (above, below) in zip(rows, headings, gaps, strict=True):
        bottoms.append(level := level - above - high)
        for column, (panel, heading) in enumerate(zip(row, own, strict=True)):
            axes = basemap.panel(figure, place(lefts[column], level, wide, high), left=column == 0, bottom=below > 0)
            axes.set_title(wrapped(str(heading), wide))
            _show(basemap, axes, panel)
        level -= below
    basemap.mark_zones(figure.axes[0])
    for bar in bars:
        where = place(lefts[bar.first] + _GAP / 2, bottoms[bar.row] - _TICKS - _BAR, length(bar, wide), _BAR)
        bar.scale.bar(figure.add_axes(where), wrapped(bar.scale.label, length(bar, wide)))
    return figure


def _bars(rows: Sequence[Sequence[Panel]]) -> list[_Bar]:
    """One for each scale of numbers, below the last of its panels."""
    bars: dict[int, _Bar] = {}
    for row, own in enumerate(rows):
        for column, panel in enumerate(own):
            first = bars[id(panel.scale)].first if id(panel.scale) in bars else column
            bars[id(panel.scale)] = _Bar(panel.scale, row, first, column)
    return [bar for bar in bars.values() if bar.scale.label]


def _show(basemap: Basemap, axes: Axes, panel: Panel) -> None:
    pixels = panel.scale.paint(panel.field)
    basemap.show(axes, basemap.marked(pixels, panel.marks) if panel.marks else pixels)
    for overlay in panel.overlays:
        overlay(axes)
