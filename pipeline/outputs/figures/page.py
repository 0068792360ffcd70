"""A page of map panels, laid out in inches.

Maps have a fixed shape, which matplotlib's automatic layout handles slowly and with clipped labels.
"""

import numpy as np
from matplotlib.transforms import Bbox

from planktide.outputs.figures.atlas import Basemap
from planktide.outputs.figures.pictures import Marks
from planktide.outputs.figures.scales import Scale
from planktide.outputs.figures.style import new_figure

_LEFT = 0.75  # the margin, which holds the latitudes
_GAP = 0.3  # between columns
_TICKS = 0.3  # below the last row, for the longitudes
_KEY = 0.35
_TITLE = 0.35
_LINE = 0.17  # of a panel's heading
_BAR = 0.13  # a colour bar's thickness
_BAR_BELOW, _BAR_BESIDE = 0.7, 1.05  # the room that it needs with its labels
_NARROWEST = 5.2  # for the key to fit


class Page:
    """Colour bars go below the panels, or beside them; of three columns, the last then has its own."""

    def __init__(self, atlas: Basemap, rows: int, columns: int, bars_below: bool, heading_lines: int) -> None:
        self.atlas, self.bars_below = atlas, bars_below
        wide = max((3.5 if columns > 1 else 4.6) * atlas.aspect**0.5, 2.8)
        high, heading = wide / atlas.aspect, _LINE * heading_lines + 0.2
        lefts = _LEFT + np.arange(columns) * (wide + _GAP)
        bottoms = _KEY + _TICKS + np.arange(rows)[::-1] * (high + heading)
        if bars_below:
            bottoms += _BAR_BELOW
        else:
            lefts[2:] += _BAR_BESIDE
        width = lefts[-1] + wide + (_GAP if bars_below else _BAR_BESIDE)
        lefts += max(_NARROWEST - width, 0) / 2
        self.figure = new_figure(max(width, _NARROWEST), bottoms[0] + high + heading + _TITLE)
        self.figure.set_layout_engine("none")
        self.panels = np.empty((rows, columns), object)
        for row, column in np.ndindex(rows, columns):
            place = self._place(float(lefts[column]), float(bottoms[row]), wide, high)
            self.panels[row, column] = atlas.panel(self.figure, place, left=column == 0, bottom=row == rows - 1)

    def _place(self, left: float, bottom: float, wide: float, high: float) -> tuple[float, float, float, float]:
        width, height = self.figure.get_size_inches()
        return left / width, bottom / height, wide / width, high / height

    def title(self, text: str) -> None:
        self.figure.suptitle(text, y=1 - 0.12 / self.figure.get_figheight())

    def bar(self, scale: Scale, panels: np.ndarray) -> None:
        span = Bbox.union([panel.get_position(original=True) for panel in panels.flat])
        (left, bottom), (right, top) = span.get_points() * self.figure.get_size_inches()
        if self.bars_below:
            place = self._place(left + 0.1, bottom - _TICKS - _BAR - 0.05, right - left - 0.2, _BAR)
        else:
            place = self._place(right + 0.15, bottom, _BAR, top - bottom)
        scale.bar(self.figure.add_axes(place), "horizontal" if self.bars_below else "vertical")

    def finish(self, marks: Marks | None = None) -> None:
        self.atlas.name_zones(self.panels[0, 0])
        self.atlas.key(self.figure, marks)
