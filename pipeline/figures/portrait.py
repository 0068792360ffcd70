"""The phase portrait of a two-species ODE."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from planktide.figures.style import SERIES, new_figure
from planktide.models.equilibria import Equilibrium, Flow

_BASINS = ("#d7e9f7", "#fbe3cf", "#d9f0e3", "#f0dcec")
_MARKS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": "black"},
    "saddle": {"marker": "X", "markerfacecolor": "white"},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "borderline": {"marker": "s", "markerfacecolor": "yellow"},
}


def phase_portrait(
    flow: Flow, equilibria: list[Equilibrium], start: Sequence[float], labels: dict[str, str], title: str
) -> Figure:
    """`labels` maps each state's name to its axis label."""
    corner = 1.2 * np.max([start, *(equilibrium.state for equilibrium in equilibria)], axis=0)
    x, y = (np.linspace(top / 1000, top, 180) for top in np.where(corner > 0, corner, 1))
    points = np.array(np.meshgrid(x, y))
    rates = np.array(np.broadcast_arrays(*flow.rates(*points)))
    figure = new_figure(6.6, 6.4, title)
    panel = figure.subplots()

    basins = flow.destinations(points.reshape(2, -1), equilibria).reshape(points.shape[1:])
    handles: list[Any] = []
    for colour, index in zip(_BASINS, np.unique(basins[basins >= 0]), strict=False):
        panel.pcolormesh(
            x, y, np.ma.masked_not_equal(basins, index), cmap=colors.ListedColormap([colour]), rasterized=True
        )
        handles.append(Patch(color=colour, label="Basin of ({:.4g}, {:.4g})".format(*equilibria[index].state)))
    if (basins < 0).mean() > 0.001:
        handles.append(Patch(facecolor="white", edgecolor="0.5", label="Undecided"))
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
    figure.legend(handles=handles, loc="outside lower center", ncols=3, fontsize=8)
    return figure
