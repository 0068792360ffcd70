"""Figures of a parameter sweep: curves for one parameter, heat maps for two."""

import math
from collections.abc import Iterator
from typing import Any

import cmocean
import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from planktide.figures.curves import key_below, panels
from planktide.figures.style import FAILED, LINES, SERIES, labelled, new_figure, state_unit
from planktide.models.regimes import REGIMES
from planktide.results import Result
from planktide.schema import RUNS
from planktide.tables import sweep_regimes
from planktide.wording import words

_MOST_POINTS = 600  # along an axis; a finer sweep is thinned


def sweep_figures(result: Result, step: int) -> Iterator[tuple[str, Figure]]:
    """Beyond two parameters, the others are held at their middle values."""
    sizes, drawn, held = result.data.sizes, result.dims[:2], result.dims[2:]
    thinned = {dim: slice(None, None, math.ceil(sizes[dim] / _MOST_POINTS)) for dim in drawn}
    data = result.data.isel(thinned | {dim: sizes[dim] // 2 for dim in held}).sel(step=step)
    at = "".join(f", {dim} = {data[dim].item():.4g}" for dim in held)
    title = f"The model '{result.data.attrs['model']}' {result.when(step)}{at}"
    yield "sweep", _curves(result, data, title) if len(drawn) == 1 else _heat_maps(result, data, title)
    if len(drawn) == 2 and (regimes := sweep_regimes(result, data)) is not None:
        yield "regimes", _regime_map(regimes, f"Long-run outcome of stocking{at}")


def _axis_label(coordinate: xr.DataArray) -> str:
    return labelled(str(coordinate.name), coordinate.attrs["units"])


def _mean_control(data: xr.Dataset, name: str) -> xr.DataArray:
    return data[name].mean("interval") if name in data else data[f"{name}_mean"]


def _curves(result: Result, data: xr.Dataset, title: str) -> Figure:
    names, along = [*result.model["states"], "objective"], data[result.dims[0]]
    figure, axes = panels(len(names) + 1, title)
    for panel, name in zip(axes, names, strict=False):
        for run, text in RUNS.items():
            panel.plot(along, data[f"{name}_{run}"], color=SERIES[0], label=text.capitalize(), **LINES[run])
        panel.set(
            title=words(name),
            ylabel="Benefit less cost" if name == "objective" else labelled("Population", state_unit(result, name)),
        )
    for index, name in enumerate(result.model["controls"]):
        axes[-1].plot(along, _mean_control(data, name), color=SERIES[(2 + index) % len(SERIES)], label=name)
    axes[-1].set(title="Control", ylabel="Mean effort")
    axes[-1].legend()
    failed = along.values[data["status"].values > 0]
    for panel in axes:
        panel.set_xlabel(_axis_label(along))
        if len(failed):
            panel.plot(
                failed,
                np.full(len(failed), 0.02),
                "x",
                color=FAILED,
                transform=panel.get_xaxis_transform(),
                label="Solver failed",
            )
    key_below(figure, axes[:-1])
    return figure


def _mesh(panel: Any, values: xr.DataArray, title: str, **colouring: Any) -> Any:
    across, up = (values[dim] for dim in values.dims)
    panel.set(title=title, xlabel=_axis_label(across), ylabel=_axis_label(up))
    return panel.pcolormesh(across, up, values.T, rasterized=True, **colouring)


def _heat_maps(result: Result, data: xr.Dataset, title: str) -> Figure:
    names, controls = [*result.model["states"], "objective"], result.model["controls"]
    rows = len(names) + math.ceil(len(controls) / 3)
    figure = new_figure(11.5, 2.7 * rows + 0.6, title)
    axes = figure.subplots(rows, 3, squeeze=False)
    for line, name in zip(axes, names, strict=False):
        without, controlled = (data[f"{name}_{run}"].load() for run in RUNS)
        unit = "1" if name == "objective" else state_unit(result, name)
        shared = colors.Normalize()
        shared.autoscale(np.ma.masked_invalid([without, controlled]))
        for panel, values, text in zip(line, (without, controlled), RUNS.values(), strict=False):
            mesh = _mesh(
                panel, values, f"{words(name)} {text}", norm=shared, cmap=cmocean.cm.haline.with_extremes(bad=FAILED)
            )
        figure.colorbar(mesh, ax=line[1], label=labelled(words(name), unit))
        mesh = _mesh(
            line[2],
            controlled - without,
            "Difference",
            norm=colors.CenteredNorm(),
            cmap=cmocean.cm.balance_r.with_extremes(bad=FAILED),
        )
        figure.colorbar(mesh, ax=line[2], label=labelled("With less without", unit))
    rest = axes[len(names) :].ravel()
    for panel, name in zip(rest, controls, strict=False):
        mesh = _mesh(panel, _mean_control(data, name), f"Mean {name}", cmap=cmocean.cm.tempo.with_extremes(bad=FAILED))
        figure.colorbar(mesh, ax=panel, label="Mean effort")
    for panel in rest[len(controls) :]:
        panel.set_visible(False)
    if data["status"].any():
        figure.legend(handles=[Patch(color=FAILED, label="Solver failed")], loc="outside lower center")
    return figure


def _regime_map(regimes: xr.DataArray, title: str) -> Figure:
    figure, palette = new_figure(6.4, 5.8, title), (*SERIES[:5], "black")
    _mesh(figure.subplots(), regimes, "", cmap=colors.ListedColormap(palette), vmin=-0.5, vmax=len(palette) - 0.5)
    texts = [f"{words(name)}: {meaning}" for name, meaning in REGIMES.items()]
    figure.legend(
        handles=[Patch(color=palette[i], label=texts[i]) for i in np.unique(regimes)],
        loc="outside lower center",
        fontsize=8,
    )
    return figure
