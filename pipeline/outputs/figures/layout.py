"""Fit a figure's text to its width. Text never shrinks: it is wrapped, and ticks that would collide lose their labels.

Lengths are in inches.
"""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import count, pairwise
from string import ascii_lowercase
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import LayoutEngine
from matplotlib.text import Annotation, Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

from planktide.outputs.figures.style import SMALL, USUAL, current_look, new_figure, page_width

LINE = 0.14  # the height of a line of text
_TITLE_LINE = 0.17
_MARGIN = 0.06
_KEY_ENTRY = 0.45  # what an entry of a key takes beside its text
_NARROWEST_PANEL = 2.1
_CLEARANCE = 0.02  # round a label
_NUDGES = [(x, y) for reach in (1, 2, 3) for x in (0, 8 * reach, -8 * reach) for y in (0, 9 * reach, -9 * reach)]  # pt


@cache
def _letter_width(letter: str) -> float:
    """At a size of one point, with the room that it leaves beside it."""
    measure, font = text_to_path.get_text_width_height_descent, FontProperties(size=72)
    return float(measure(f"|{letter}|", font, False)[0] - measure("||", font, False)[0]) / 72**2


def text_width(text: str, size: float) -> float:
    """Of its longest line. Kerning is left out, which only narrows it."""
    return size * max(sum(map(_letter_width, line)) for line in text.split("\n"))


def wrapped(text: str, width: float, size: float = USUAL) -> str:
    """In lines no longer than `width`. A unit in brackets gets a line of its own, if that is enough."""
    for candidate in (text, "\n(".join(text.rsplit(" (", 1))):
        if text_width(candidate, size) <= width:
            return candidate
    letters = len(text)
    while text_width(candidate, size) > width and letters > 1:
        letters = min(letters - 1, math.ceil(max(map(len, candidate.split("\n"))) * 0.95))
        candidate = "\n".join(textwrap.fill(line, letters) for line in text.split("\n"))
    return candidate


def height_of(text: str) -> float:
    return LINE * len(text.split("\n")) if text else 0.0


def lettered(headings: Sequence[str]) -> list[str]:
    """With (a), (b) and so on before them, if the look asks for that and there are several."""
    if not current_look().letters or len(headings) == 1:
        return list(headings)
    letters = (letter * repeats for repeats in count(1) for letter in ascii_lowercase)
    return [f"({letter}) {heading}".strip() for heading, letter in zip(headings, letters, strict=False)]


def add_title(figure: Figure, title: str) -> float:
    """Gives the height that it takes."""
    if not title:
        return 0.0
    text = figure.suptitle("")
    text.set_text(wrapped(title, page_width() - 2 * _MARGIN, float(text.get_fontsize())))
    return _TITLE_LINE * len(text.get_text().split("\n")) + _MARGIN


def add_key(figure: Figure, entries: Mapping[str, Artist]) -> float:
    """Below the panels, in as few rows as fit. Gives the height that it takes."""
    room = page_width() - 2 * _MARGIN
    labels = [wrapped(label, room - _KEY_ENTRY, SMALL) for label in entries]
    for rows in count(1):
        size, longer = divmod(len(labels), math.ceil(len(labels) / rows))  # matplotlib fills the first columns most
        ends = [column * size + min(column, longer) for column in range(math.ceil(len(labels) / rows) + 1)]
        columns = [labels[first:last] for first, last in pairwise(ends)]
        if len(columns) == 1 or sum(text_width("\n".join(own), SMALL) + _KEY_ENTRY for own in columns) <= room:
            break
    place: Any = "outside lower center" if figure.get_layout_engine() else "lower center"
    figure.legend(list(entries.values()), labels, loc=place, ncols=len(columns), columnspacing=1, borderaxespad=0.2)
    return max(sum(height_of(label) + 0.02 for label in own) for own in columns) + _MARGIN


def new_chart(height: float, title: str) -> Figure:
    """A figure whose panels matplotlib lays out, in that `height`."""
    figure = new_figure(height)
    figure.set_layout_engine("constrained")
    figure.set_figheight(height + add_title(figure, title))
    return figure


def panels(number: int, title: str) -> tuple[Figure, list[Axes]]:
    """A chart with so many empty panels, in rows of up to three."""
    columns = max(min(2 if number == 4 else number, 3, int(page_width() / _NARROWEST_PANEL)), 1)
    rows = math.ceil(number / columns)
    row_height = 1.9 if columns > 1 else 1.5
    figure = new_chart(rows * row_height if number > 1 else 0.9 + 0.3 * page_width(), title)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(number)]


def key_below(figure: Figure, entries: Mapping[str, Artist] | None = None) -> Figure:
    """Give a chart one key: of the `entries` or, by default, of each label in its panels."""
    if entries is None:
        entries = {}
        for panel in figure.axes:
            handles, labels = panel.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.set_figheight(figure.get_figheight() + add_key(figure, entries))
    return figure


def finished(figure: Figure) -> Figure:
    """With its layout fixed, and none of its text overlapping."""
    if engine := figure.get_layout_engine():
        _lay_out(figure, engine)
    for panel in figure.axes:
        panel.apply_aspect()  # which gives a map its final place
    taken: list[Bbox] = []
    for axis in _axes_of(figure):
        _thin_labels(axis, taken)
    for panel in figure.axes:
        _separate(text for text in panel.texts if isinstance(text, Annotation))
    return figure


def _axes_of(figure: Figure) -> Iterator[Axis]:
    return (axis for panel in figure.axes if panel.get_visible() for axis in (panel.xaxis, panel.yaxis))


def _lay_out(figure: Figure, engine: LayoutEngine) -> None:
    charts = [panel for panel in figure.axes if panel.get_visible() and panel.get_label() != "<colorbar>"]
    for panel, heading in zip(charts, lettered([panel.get_title() for panel in charts]), strict=True):
        panel.title.set_text(heading)
    labels = [(panel.title, panel, 0) for panel in charts]
    labels += [(axis.label, axis.axes, int(axis is axis.axes.yaxis)) for axis in _axes_of(figure)]
    written = [label.get_text() for label, _, _ in labels]
    for _ in range(3):  # wrapping a label moves the panels, which can leave another too little room
        engine.execute(figure)
        before = [label.get_text() for label, _, _ in labels]
        # A common factor, written at the end of an axis, would run into the panel's heading.
        with_factor = [axis for axis in _axes_of(figure) if axis.get_offset_text().get_text()]
        for axis in with_factor:
            axis.set_major_formatter("{x:.7g}")
            axis.get_offset_text().set_text("")
        for (label, panel, way), text in zip(labels, written, strict=True):
            label.set_text(wrapped(text, panel.get_position().size[way] * figure.get_size_inches()[way] + _MARGIN))
        if not with_factor and before == [label.get_text() for label, _, _ in labels]:
            break
    else:
        engine.execute(figure)  # to make room for the labels as they were last wrapped
    figure.set_layout_engine("none")


def _box(text: Text) -> Bbox:
    return Text.get_window_extent(text).padded(_CLEARANCE * text.get_figure(root=True).dpi / 2)  # type: ignore[union-attr]


def _thin_labels(axis: Axis, taken: list[Bbox]) -> None:
    """Keep every so many tick labels, with any zero among them, where those are clear of what is `taken` already."""
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    pairs = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    labels = [label for place, label in pairs if low - slack <= place <= high + slack and label.get_text()]
    boxes = [_box(label) for label in labels]
    zero = next((place for place, label in enumerate(labels) if label.get_text() == "0"), 0)
    stride = next(n for n in count(1) if not any(a.overlaps(b) for a, b in pairwise(boxes[zero % n :: n])))
    page = axis.axes.figure.bbox.padded(_CLEARANCE * axis.axes.figure.dpi / 2)  # as the boxes are
    for place, (label, box) in enumerate(zip(labels, boxes, strict=True)):
        is_on_the_page = all(page.contains(*corner) for corner in box.get_points())
        if (place - zero) % stride or box.count_overlaps(taken) or not is_on_the_page:
            label.set_visible(False)
        else:
            taken.append(box)


def _separate(marks: Iterable[Annotation]) -> None:
    """Move each mark on a panel to the nearest place that is free, or leave it out if there is none."""
    taken: list[Bbox] = []
    for mark in marks:
        x, y = mark.get_position()
        for across, up in _NUDGES:
            mark.set_position((x + across, y + up))
            mark.update_positions(mark.get_figure(root=True).canvas.get_renderer())  # type: ignore[union-attr]
            box = _box(mark)
            if not box.count_overlaps(taken) and all(mark.axes.bbox.contains(*end) for end in box.get_points()):  # type: ignore[union-attr]
                taken.append(box)
                break
        else:
            mark.set_visible(False)
