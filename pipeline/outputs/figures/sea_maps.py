"""The maps of a run with transport: its currents, and the plume and the harm of its sources."""

from collections.abc import Iterator, Sequence
from functools import partial

import cmocean
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planktide.grids.fields import block_means
from planktide.grids.sea import Geometry
from planktide.outputs.figures import scales
from planktide.outputs.figures.atlas import Atlas
from planktide.outputs.figures.maps import Group, biomass_groups, sheet
from planktide.outputs.figures.style import labelled
from planktide.result import variables
from planktide.result.reader import Map
from planktide.result.sea import ranked
from planktide.result.variables import CONTROLLED, UNCONTROLLED, of_run

_ARROWS = 22  # along the longer side of a map
_NUMBERED = 5  # sources
_PLUME_RANGE = 1e4  # a plume has no edge, so its scale ends this far below its top


def sea_figures(atlas: Atlas, shown: Sequence[Map], step: int) -> Iterator[tuple[str, Figure]]:
    result = atlas.pictures.result

    def fields(name: str, step: int | None = None) -> list[np.ndarray]:
        return [atlas.pictures.of(name, position, step) for position in shown]

    arrows, sources = partial(_draw_currents, atlas), partial(_draw_sources, atlas)
    if result.scenario.get("currents"):
        speeds = [np.hypot(*pair) for pair in zip(*map(fields, variables.CURRENTS), strict=True)]
        added = [(field - result.scenario["diffusivity"]).clip(0) for field in fields(variables.DIFFUSIVITY)]
        speed_scale = scales.linear(speeds, labelled("Speed", "m s-1"), cmocean.cm.speed)
        added_scale = scales.linear(added, labelled("Diffusivity", "m2 s-1"), cmocean.cm.amp)
        groups = [
            Group({"Mean current": speeds}, speed_scale, "m s-1", [arrows]),
            Group({"What the grid adds to diffusion": added}, added_scale, "m2 s-1"),
        ]
        yield "currents", sheet(atlas, shown, "How the water moves", groups)
    if "pollutant" not in result.model:
        return

    state = result.model["pollutant"]
    runs = {"Without treatment": UNCONTROLLED, "With treatment": CONTROLLED}
    plumes = {text: fields(of_run(state, run), step) for text, run in runs.items()}
    together = [field for group in plumes.values() for field in group]
    scale = scales.logarithmic(together, labelled("Pollutant", result.unit(state)), cmocean.cm.amp, _PLUME_RANGE)
    group = Group(plumes, scale, result.unit(state), [arrows, sources])
    yield "plume", sheet(atlas, shown, f"The plume {result.when(step)}", [group])

    _, gained = biomass_groups(atlas, shown, result.biomass_states, step)
    group = Group({"": gained.fields["Difference"]}, gained.scale, gained.unit, [sources])
    yield "biomass_gained", sheet(atlas, shown, f"Biomass gained {result.when(step)}", [group])

    values, label = fields(variables.VALUE_PER_TONNE), "Benefit lost for each tonne"
    helps = any((field < 0).any() for field in values)
    scale = scales.diverging(values, label) if helps else scales.logarithmic(values, label, cmocean.cm.dense, 300)
    group = Group({"": values}, scale, "benefit units per tonne", [sources])
    yield "harm", sheet(atlas, shown, "Where a discharge does most harm", [group])


def _draw_currents(atlas: Atlas, panel: Axes, position: Map) -> None:
    pictures = atlas.pictures
    side = max(max(pictures.grid.shape) // _ARROWS, 1)
    grid = pictures.grid.coarsened(side)
    east, north = (block_means(pictures.of(name, position), side) for name in variables.CURRENTS)
    if not (speeds := np.hypot(east, north)[np.hypot(east, north) > 0]).size:
        return
    across, up = (axis[0] * east + axis[1] * north for axis in Geometry.of(grid).axes)
    x, y = np.meshgrid(*atlas.in_the_map(grid.x.values, grid.y.values))
    longest = float(np.percentile(speeds, 90))
    shortened = np.minimum(longest / np.maximum(np.hypot(across, up), 1e-30), 1)
    arrows = across * shortened, up * shortened
    Axes.quiver(
        panel, x, y, *arrows, scale=longest * _ARROWS, width=0.003, color="0.2", alpha=0.6, pivot="middle", zorder=3
    )


def _draw_sources(atlas: Atlas, panel: Axes, position: Map) -> None:
    """A circle for each that has a load, with an area that grows with it. The first few carry their ranks."""
    sea = atlas.pictures.result.sea_at(position)
    if not (sea and (rows := ranked(sea["sources"]))):
        return
    lon, lat, loads = np.array([(row["sea_lon"], row["sea_lat"], row["load"]) for row in rows]).T
    x, y = atlas.in_the_map(*atlas.grid.from_degrees(lon, lat))
    sizes = (5 + 55 * loads / loads.max()) * min(1, (200 / len(rows)) ** 0.5)
    Axes.scatter(panel, x, y, sizes, facecolors="white", edgecolors="black", linewidths=0.6, zorder=4)
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    for rank, place in enumerate(zip(x[:_NUMBERED], y[:_NUMBERED], strict=True), 1):
        Axes.annotate(panel, str(rank), place, (5, -3), textcoords="offset points", size=8, path_effects=halo, zorder=5)
