"""The maps of a run with transport: its currents, and the plume and the harm of its sources."""

from functools import partial

import cmocean
import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planktide.grids.fields import block_means
from planktide.grids.space.sea import Geometry
from planktide.outputs.decision.advice import Advice
from planktide.outputs.figures import scales
from planktide.outputs.figures.decision import level_label
from planktide.outputs.figures.maps.atlas import Atlas, mark
from planktide.outputs.figures.maps.page import Panel, arranged, map_page
from planktide.outputs.figures.maps.sheets import Group, biomass_groups, pooled, sheet
from planktide.outputs.figures.style import Makers, current_look, labelled, titled
from planktide.outputs.notation import words
from planktide.outputs.sea_tables import listed
from planktide.outputs.terms import has_biomass
from planktide.result import variables
from planktide.result.reader import Map
from planktide.result.sources import of_load
from planktide.result.variables import CONTROLLED, LEVEL, UNCONTROLLED, of_run

_ARROWS = 22  # along the longer side of a map
_NUMBERED = 5  # sources


def sea_figures(atlas: Atlas) -> Makers:
    """By name, the function that makes each map."""
    result, makers = atlas.result, Makers()
    if result.scenario.get("currents"):
        makers["currents"] = partial(_currents, atlas)
    if result.fed:
        makers["plume"] = partial(_plumes, atlas)
        if has_biomass(result):
            makers["biomass_gained"] = partial(_biomass_gained, atlas)
        if variables.value_name(result.fed, result.fed[0]) in result.data:
            makers["harm"] = partial(_harm, atlas)
    return makers


def _currents(atlas: Atlas) -> Figure:
    east, north = map(atlas.fields, variables.CURRENTS)
    speeds = list(np.hypot(east, north))
    added = [(field - atlas.result.scenario["diffusivity"]).clip(0) for field in atlas.fields(variables.DIFFUSIVITY)]
    speed_scale = scales.linear(speeds, labelled("Speed", "m s-1"), cmocean.cm.speed)
    added_scale = scales.linear(added, labelled("Diffusivity", "m2 s-1"), cmocean.cm.amp)
    groups = [
        Group({"Mean current": speeds}, speed_scale, "m s-1", [partial(_draw_currents, atlas)]),
        Group({"Numerical diffusion": added}, added_scale, "m2 s-1"),
    ]
    return sheet(atlas, "How the water moves", groups)


def _plumes(atlas: Atlas) -> Figure:
    result, action, groups = atlas.result, atlas.terms.action, []
    for state in result.fed:
        plumes = {
            f"{words(state)} without {action}": atlas.fields(of_run(state, UNCONTROLLED)),
            f"{words(state)} with {action}": atlas.fields(of_run(state, CONTROLLED)),
        }
        scale = scales.plume(pooled(plumes), labelled(words(state), result.unit(state)))
        overlays = [partial(_draw_currents, atlas), partial(_draw_sources, atlas, state=state)]
        groups.append(Group(plumes, scale, result.unit(state), overlays))
    return sheet(atlas, f"{'The plumes' if len(groups) > 1 else 'The plume'} {result.when(atlas.step)}", groups)


def _biomass_gained(atlas: Atlas) -> Figure:
    _, gained = biomass_groups(atlas, atlas.result.biomass_states)
    group = Group({"": gained.fields["Difference"]}, gained.scale, gained.unit, [partial(_draw_sources, atlas)])
    return sheet(atlas, f"Biomass gained {atlas.result.when(atlas.step)}", [group])


def _harm(atlas: Atlas) -> Figure:
    fed, groups = atlas.result.fed, []
    for state in fed:
        values = atlas.fields(variables.value_name(fed, state))
        heading = words(state) if len(fed) > 1 else ""
        sources = partial(_draw_sources, atlas, state=state)
        groups.append(Group({heading: values}, scales.harm(values), "benefit units per tonne", [sources]))
    return sheet(atlas, "Where a discharge does most harm", groups)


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


def _draw_sources(atlas: Atlas, panel: Axes, position: Map, state: str | None = None) -> None:
    """A circle for each, whose area grows with its load of `state`, or of all. The first few carry their ranks."""
    result = atlas.result
    if not ((sea := result.sea_at(position)) and (rows := listed(sea["sources"]))):
        return
    load = of_load("load", state) if state and len(result.fed) > 1 else "load"
    lon, lat, loads = np.array([(row["sea_lon"], row["sea_lat"], row[load]) for row in rows]).T
    x, y = atlas.in_the_map(*atlas.grid.from_degrees(lon, lat))
    shares, crowding = loads / (loads.max() or 1), min(1, (200 / len(rows)) ** 0.5)
    # Among thousands, the small ones fade, or their outlines would hide the coast's own water.
    sizes, edges = (3 + 27 * shares) * crowding, 0.45 * np.maximum(crowding**2, np.sqrt(shares))
    Axes.scatter(panel, x, y, sizes, facecolors="white", edgecolors="black", linewidths=edges, zorder=4)
    for row, place in zip(rows[:_NUMBERED], zip(x, y, strict=True), strict=False):
        if row["rank"]:
            mark(panel, str(row["rank"]), place, (6, 0))


def level_maps(advice: Advice, atlas: Atlas) -> Figure:
    """Of a plan for targets: the level today and with the plan, and its change."""
    today, planned = (atlas.pictures.of(of_run(LEVEL, run), ()) for run in (UNCONTROLLED, CONTROLLED))
    colours = cmocean.cm.amp if advice.decision["level"] in advice.result.states else cmocean.cm.algae
    scale = scales.logarithmic([today, planned], level_label(advice), colours, 1e4).limited(current_look().limits)
    panels = [Panel("Today", today, scale)]
    if advice.acts:
        change = 100 * (planned / np.where(today > 0, today, np.nan) - 1)
        most = float(np.nanmax(abs(change), initial=1e-3))
        if np.nanmax(change, initial=0) > 1e-3 * most:
            of_change = scales.Scale(colors.Normalize(-most, most), cmocean.cm.balance, "Change (%)", extend="neither")
        else:
            of_change = scales.Scale(colors.Normalize(-most, 0), cmocean.cm.ice, "Change (%)", extend="neither")
        of_change = of_change.limited(current_look().difference_limits)
        panels += [Panel("With the plan", planned, scale), Panel("Change", change, of_change)]
    panels[-1] = panels[-1]._replace(overlays=[partial(_draw_sources, atlas, position=())])
    title = titled(advice.result, f"{words(advice.decision['level'])} {advice.season}")
    return map_page(atlas, title, arranged(atlas, panels))
