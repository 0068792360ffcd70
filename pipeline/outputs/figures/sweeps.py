"""Figures of a parameter sweep: curves for one parameter, heat maps for two."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import cmocean
import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from planktide.models.declaration.traits import Regimes
from planktide.outputs.figures.layout import key_below, new_chart, panels
from planktide.outputs.figures.style import FAILED, FLOOR, LINES, SERIES, Makers, labelled, page_width, regime_colours
from planktide.outputs.notation import words
from planktide.outputs.terms import quantity_of, sweep_regimes
from planktide.result.reader import Result, formatted, mean_control
from planktide.result.variables import (
    INTERVAL,
    OBJECTIVE,
    RUNS,
    STATUS,
    STEP,
    UNCONTROLLED,
    floor_level_name,
    floor_price_name,
    of_run,
)

_MOST_POINTS = 600  # along an axis; a finer sweep is thinned


def _part_to_draw(result: Result, step: int) -> tuple[xr.Dataset, str]:
    """Beyond two parameters, the others are held at their middle values. Gives the words for those too."""
    sizes, drawn, held = result.data.sizes, result.dims[:2], result.dims[2:]
    thinned = {dim: slice(None, None, math.ceil(sizes[dim] / _MOST_POINTS)) for dim in drawn}
    data = result.data.isel(thinned | {dim: sizes[dim] // 2 for dim in held}).sel(step=step)
    return data, "".join(f", {dim} = {formatted(data[dim].item())}" for dim in held)


def swept_variable(result: Result, name: str, step: int) -> Figure:
    """Any one variable: a state at `step`, and a control's mean."""
    data, at = _part_to_draw(result, step)
    values = data[name].broadcast_like(data[STATUS])
    label = labelled(name, data[name].attrs.get("units", "1"))
    if INTERVAL in values.dims:
        values, at = values.mean(INTERVAL), f", mean over the steps{at}"
    if STEP in result.data[name].dims:
        at = f", {result.when(step)}{at}"
    figure, (panel,) = panels(1, data[name].attrs.get("long_name", name) + at)
    if values.ndim == 2:
        figure.colorbar(_mesh(panel, values, "", cmap=cmocean.cm.haline.with_extremes(bad=FAILED)), label=label)
    else:
        panel.plot(values[values.dims[0]], values, color=SERIES[0], marker="." if values.size < 50 else "")
        panel.set(xlabel=_axis_label(values[values.dims[0]]), ylabel=label)
    return figure


def sweep_figures(result: Result, step: int) -> Makers:
    (data, at), drawn = _part_to_draw(result, step), result.dims[:2]
    title = f"The model '{result.data.attrs['model']}' {result.when(step)}{at}"
    makers: Makers = {"sweep": partial(_curves if len(drawn) == 1 else _heat_maps, result, data, title)}
    if len(drawn) == 2 and (classified := sweep_regimes(result, data)):
        regimes, positions = classified
        makers["regimes"] = partial(_regime_map, regimes, positions, regimes.title + at)
    return makers


def _axis_label(coordinate: xr.DataArray) -> str:
    name = str(coordinate.name)
    return labelled(name, coordinate.attrs["units"]) if "units" in coordinate.attrs else name


def _curves(result: Result, data: xr.Dataset, title: str) -> Figure:
    names, along = [*result.model["states"], OBJECTIVE], data[result.dims[0]]
    figure, axes = panels(len(names) + len(result.floors) + 1, title)
    for panel, name in zip(axes, names, strict=False):
        for run, text in RUNS.items():
            panel.plot(along, data[of_run(name, run)], color=SERIES[0], label=text.capitalize(), **LINES[run])
        if name == OBJECTIVE:
            panel.set(title=words(name), ylabel="Benefit minus cost")
        else:
            panel.set(title=words(name), ylabel=labelled(words(quantity_of(result, name)), result.unit_label(name)))
    for state in result.floors:
        level = data[floor_level_name(state)]
        axes[names.index(state)].plot(
            along, level, color=FLOOR, linestyle="-.", linewidth=1, label="Minimum population"
        )
    for panel, state in zip(axes[len(names) :], result.floors, strict=False):
        panel.plot(along, data[floor_price_name(state)], color=FLOOR)
        panel.set(title=f"Shadow price of the floor of {state}", ylabel="Objective lost for each unit")
    for index, name in enumerate(result.model["controls"]):
        axes[-1].plot(along, mean_control(data, name), color=SERIES[(2 + index) % len(SERIES)], label=name)
    axes[-1].set(title="Control", ylabel="Mean effort")
    failed = along.values[data[STATUS].values > 0]
    for panel in axes:
        panel.set_xlabel(_axis_label(along))
        if len(failed):
            heights = np.full(len(failed), 0.02)  # as a share of the panel's
            panel.plot(failed, heights, "x", color=FAILED, transform=panel.get_xaxis_transform(), label="Solver failed")
    return key_below(figure)


def _mesh(panel: Axes, values: xr.DataArray, title: str, **colouring: Any) -> QuadMesh:
    across, up = (values[dim] for dim in values.dims)
    panel.set(title=title, xlabel=_axis_label(across), ylabel=_axis_label(up))
    return panel.pcolormesh(across, up, values.T, rasterized=True, **colouring)


def _heat_maps(result: Result, data: xr.Dataset, title: str) -> Figure:
    names = [*result.model["states"], OBJECTIVE]
    singles = [(f"Mean {name}", mean_control(data, name), "Mean effort") for name in result.model["controls"]]
    for state in result.floors:
        singles.append(
            (f"Shadow price of the floor of {state}", data[floor_price_name(state)], "Objective lost for each unit")
        )
    rows = len(names) + math.ceil(len(singles) / 3)
    figure = new_chart(rows * (1.75 + 0.08 * page_width()), title)
    axes = figure.subplots(rows, 3, squeeze=False, sharey=True)
    for line, name in zip(axes, names, strict=False):
        _compare_runs(figure, line, data, name, "1" if name == OBJECTIVE else result.unit_label(name))
    rest = axes[len(names) :].ravel()
    for panel, (heading, values, label) in zip(rest, singles, strict=False):
        mesh = _mesh(panel, values, heading, cmap=cmocean.cm.tempo.with_extremes(bad=FAILED))
        _bar(figure, mesh, [panel], label)
    for panel in rest[len(singles) :]:
        panel.set_visible(False)
    for panel in axes[:, 1:].flat:
        panel.set_ylabel("")
    if data[of_run(OBJECTIVE, UNCONTROLLED)].isnull().any():
        key_below(figure, {"Solver failed, or that run has no result": Patch(color=FAILED)})
    return figure


def _bar(figure: Figure, mesh: QuadMesh, above: Sequence[Axes], label: str) -> None:
    figure.colorbar(mesh, ax=above, location="bottom", label=label, aspect=3 * page_width() * len(above), pad=0.03)


def _compare_runs(figure: Figure, panels: np.ndarray, data: xr.Dataset, name: str, unit: str) -> None:
    """Fill three panels: a quantity without control and with it on one scale, and their difference."""
    without, controlled = (data[of_run(name, run)].load() for run in RUNS)
    shared = colors.Normalize()
    shared.autoscale(np.ma.masked_invalid([without, controlled]))
    colours = cmocean.cm.haline.with_extremes(bad=FAILED)
    for panel, values, text in zip(panels, (without, controlled), RUNS.values(), strict=False):
        mesh = _mesh(panel, values, f"{words(name)} {text}", norm=shared, cmap=colours)
    _bar(figure, mesh, list(panels[:2]), labelled(words(name), unit))

    colours = cmocean.cm.balance_r.with_extremes(bad=FAILED)
    mesh = _mesh(panels[2], controlled - without, "Difference", norm=colors.CenteredNorm(), cmap=colours)
    _bar(figure, mesh, [panels[2]], labelled("Controlled minus uncontrolled", unit))


def _regime_map(regimes: Regimes, positions: xr.DataArray, title: str) -> Figure:
    figure = new_chart(0.6 + 0.55 * page_width(), title)
    colours = regime_colours(regimes.meanings)
    palette = colors.ListedColormap(list(colours.values()))
    _mesh(figure.subplots(), positions, "", cmap=palette, vmin=-0.5, vmax=len(colours) - 0.5)
    present = [list(colours)[position] for position in np.unique(positions)]
    return key_below(figure, {text: Patch(color=colours[text]) for text in present})
