"""The phase portrait of a two-species ODE."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from planktide.errors import RunError
from planktide.models.declaration.model import Model
from planktide.models.equilibria import Equilibrium, Flow
from planktide.outputs.figures.layout import finished, key_below, new_chart
from planktide.outputs.figures.style import SERIES, house_style, labelled
from planktide.outputs.notation import words

_BASINS = ("#d7e9f7", "#fbe3cf", "#d9f0e3", "#f0dcec")
_MARKS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": "black"},
    "saddle": {"marker": "X", "markerfacecolor": "white"},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "borderline": {"marker": "s", "markerfacecolor": "yellow"},
}


def write_portrait(
    path: Path, model: Model, flow: Flow, equilibria: list[Equilibrium], start: Sequence[float], regime: str | None
) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise RunError(f"Cannot write a portrait as {path}. End its name in .png, .pdf or .svg.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with house_style():
        finished(phase_portrait(model, flow, equilibria, start, regime)).savefig(path)


def phase_portrait(
    model: Model, flow: Flow, equilibria: list[Equilibrium], start: Sequence[float], regime: str | None
) -> Figure:
    labels = {}
    for state in model.states:
        unit = model.inputs[state].unit
        labels[state] = labelled(words(state), model.traits.notes.unit_labels.get(unit, unit))
    title = f"Phase portrait of '{model.name}'" + (f": {regime}" if regime else "")
    corner = 1.2 * np.max([start, *(equilibrium.state for equilibrium in equilibria)], axis=0)
    x, y = (np.linspace(top / 1000, top, 180) for top in np.where(corner > 0, corner, 1))
    points = np.array(np.meshgrid(x, y))
    rates = np.array(np.broadcast_arrays(*flow.rates(*points)))
    figure = new_chart(5.2, title)
    panel = figure.subplots()

    basins = flow.destinations(points.reshape(2, -1), equilibria).reshape(points.shape[1:])
    handles = _shade_basins(panel, x, y, basins, equilibria)
    panel.streamplot(x, y, rates[0], rates[1], color="0.6", linewidth=0.6, density=0.9, arrowsize=0.8)
    for colour, name, rate in zip(SERIES, labels, rates, strict=False):
        if rate.min() < 0 < rate.max():
            panel.contour(x, y, rate, [0], colors=colour, linewidths=1.8)
            handles.append(Line2D([], [], color=colour, label=f"Isocline of {name}"))
    for kind, mark in _MARKS.items():
        if found := [e.state for e in equilibria if e.stability.startswith(kind)]:
            style = {"color": "black", "markersize": 9, "clip_on": False, "zorder": 5, **mark}
            handles += panel.plot(*np.transpose(found), linestyle="", label=f"{kind.capitalize()} equilibrium", **style)
    handles += panel.plot(*start, "*", color=SERIES[2], markersize=13, zorder=6, clip_on=False, label="Start")
    across, up = labels.values()
    panel.set(xlabel=across, ylabel=up, xlim=(0, x[-1]), ylim=(0, y[-1]))
    return key_below(figure, {str(handle.get_label()): handle for handle in handles})


def _shade_basins(
    panel: Axes, x: np.ndarray, y: np.ndarray, basins: np.ndarray, equilibria: list[Equilibrium]
) -> list[Artist]:
    """Colour each point by the equilibrium that it reaches, and give the entries for the key."""
    handles: list[Artist] = []
    for colour, index in zip(_BASINS, np.unique(basins[basins >= 0]), strict=False):
        basin = np.ma.masked_not_equal(basins, index)
        panel.pcolormesh(x, y, basin, cmap=colors.ListedColormap([colour]), rasterized=True)
        handles.append(Patch(color=colour, label="Basin of ({:.4g}, {:.4g})".format(*equilibria[index].state)))
    if (basins < 0).mean() > 0.001:
        handles.append(Patch(facecolor="white", edgecolor="0.5", label="Undecided"))
    return handles
