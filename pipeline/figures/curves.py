"""Figures over time, over dates and over budgets."""

import math
from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from planktide.figures.style import LINES, SERIES, labelled, new_figure, state_unit, titled
from planktide.results import Map, Result
from planktide.schema import RUNS
from planktide.summary import Summary, means
from planktide.totals import Totals
from planktide.wording import number, words


def panels(count: int, title: str) -> tuple[Figure, list[Any]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    figure = new_figure(3.7 * columns + 0.6, 2.7 * rows + 0.9, title)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def key_below(figure: Figure, axes: Sequence[Any]) -> None:
    entries = {
        label: handle for panel in axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 3 if len(entries) != 4 else 2)
    )


def time_series(result: Result, totals: Totals, shown: Sequence[Map]) -> Figure:
    """Each population with and without control, and the control schedule; on a grid, area-weighted means."""
    groups = {state: [state] for state in result.model["states"]} | (
        {"total_biomass": result.biomass_states} if result.grid else {}
    )
    title = (
        "Area-weighted means" if result.grid else f"The model '{result.data.attrs['model']}' with and without control"
    )
    figure, axes = panels(len(groups) + 1, titled(result, title))
    times, unit = result.elapsed(result.data["step"].values)
    for panel, (name, states) in zip(axes, groups.items(), strict=False):
        for colour, position in zip(SERIES, shown, strict=False):
            for run, text in RUNS.items():
                values = sum(means(totals, f"{state}_{run}")[position] for state in states)
                label = ", ".join(filter(None, [text.capitalize(), result.label(position) * (len(shown) > 1)]))
                # Only the ends are stored with --save final, and a line between them would be an invention.
                style = (
                    LINES[run]
                    if "interval" in result.data.dims
                    else {"linestyle": "", "fillstyle": "full" if run == "controlled" else "none"}
                )
                panel.plot(
                    times,
                    values,
                    color=colour,
                    marker="o" * (len(times) <= 13),
                    markersize=3 if len(times) > 2 else 6,
                    label=label,
                    **style,
                )
        if name in result.model["thresholds"]:
            panel.axhline(result.model["thresholds"][name], color="0.35", linestyle=":", label="Allee threshold")
        panel.set(
            title=words(name),
            ylabel=labelled("Biomass" if result.grid else "Population", state_unit(result, states[0])),
            ylim=(0, None),
        )
    _schedule(axes[-1], result, totals, shown)
    for panel in axes:
        panel.set_xlabel(f"Time ({unit}s)")
        panel.xaxis.set_major_locator(MaxNLocator(7, integer=bool(times[-1] >= 4)))
    key_below(figure, axes[:-1])
    return figure


def _schedule(panel: Any, result: Result, totals: Totals, shown: Sequence[Map]) -> None:
    edges, units = result.elapsed(result.data["step"].values)[0], set()
    for index, name in enumerate(result.model["controls"]):
        stored = name if name in result.data else f"{name}_mean"
        units.add(result.data[stored].attrs["units"])
        for dashes, position in zip(("-", ":"), shown, strict=False):
            label = ", ".join(
                filter(None, [stored.replace("_mean", ", mean"), result.label(position) * (len(shown) > 1)])
            )
            values = np.atleast_1d(means(totals, stored)[position])
            panel.stairs(
                values,
                edges,
                baseline=None,
                color=SERIES[(2 + index) % len(SERIES)],
                linestyle=dashes,
                linewidth=1.6,
                label=label,
            )
    panel.set(
        title="Control", ylabel=labelled("Effort", ", ".join(sorted(units))), ylim=(min(0, panel.dataLim.y0), None)
    )
    panel.legend(fontsize=8)


def over_maps(result: Result, totals: Totals, step: int) -> Figure:
    """Total biomass in each of many maps, along the last dimension ahead of the grid's."""
    figure = new_figure(7.5, 3.8, titled(result, f"Area-weighted total biomass {result.when(step)}"))
    panel, dim = figure.subplots(), result.map_dims[-1]
    along, at = result.data[dim].values, result.data["step"].values.tolist().index(step)
    for colour, (run, text) in zip(SERIES, RUNS.items(), strict=False):
        values = np.sum([means(totals, f"{state}_{run}")[..., at] for state in result.biomass_states], axis=0)
        lines = panel.plot(
            along,
            values.reshape(-1, len(along))[:50].T,
            color=colour,
            linewidth=1,
            marker=".",
            markersize=3,
            **LINES[run],
        )
        lines[0].set_label(text.capitalize())
    panel.set(
        xlabel="Date of the input" if dim == "time" else dim,
        ylabel=labelled("Biomass", state_unit(result, result.biomass_states[0])),
    )
    key_below(figure, [panel])
    return figure


def budget_curve(result: Result, summary: Summary, shown: Sequence[Map]) -> Figure:
    figure = new_figure(6.4, 4.2, titled(result, "Gain against budget"))
    panel = figure.subplots()
    for colour, position in zip(SERIES, shown, strict=False):
        budget = summary["budget"][result.maps().index(position)]
        date = f", {budget['label']}" * (len(shown) > 1)
        panel.plot(*np.transpose(budget["curve"]), color=colour, marker=".", label=f"Best controls{date}")
        panel.plot(budget["spent"], budget["gain"], "o", color=colour, markersize=9, label=f"This budget{date}")
        panel.plot(
            budget["uniform_cost"],
            budget["uniform_gain"],
            "D",
            color=colour,
            fillstyle="none",
            label=fill(f"One uniform control{date}", 32),
        )
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(5))
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 3)))
    panel.set(xlabel="Budget (cost units)", ylabel="Gain (benefit units)")
    panel.legend(loc="lower right")
    return figure
