"""The maps of a run with transport: its currents, and the plume and the harm of its sources."""

from collections.abc import Sequence
from functools import partial

import cmocean
import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planktide.grids.fields import block_means
from planktide.grids.space.sea import Geometry
from planktide.outputs.decision.sentences import Advice
from planktide.outputs.figures import scales
from planktide.outputs.figures.decision import level_label
from planktide.outputs.figures.maps.atlas import Atlas, mark
from planktide.outputs.figures.maps.page import Panel, arranged, map_page
from planktide.outputs.figures.maps.sheets import Group, Sheets, biomass_groups, sheet_makers
from planktide.outputs.figures.style import Makers, current_look, labelled, titled
from planktide.outputs.notation import words
from planktide.outputs.sea_tables import listed
from planktide.outputs.terms import Terms, has_biomass
from planktide.result import variables
from planktide.result.reader import Map
from planktide.result.sources import of_load
from planktide.result.variables import CONTROLLED, LEVEL, UNCONTROLLED, of_run

_ARROWS = 22  # along the longer side of a map
_NUMBERED = 5  # sources


def sea_figures(atlas: Atlas, shown: Sequence[Map], step: int) -> Makers:
    result, sheets = atlas.pictures.result, Sheets()
    if result.scenario.get("currents"):
        sheets["currents"] = "How the water moves", _current_groups
    if result.fed:
        plume = "The plumes" if len(result.fed) > 1 else "The plume"
        sheets["plume"] = f"{plume} {result.when(step)}", partial(_plume_groups, step=step)
        if has_biomass(result):
            sheets["biomass_gained"] = f"Biomass gained {result.when(step)}", partial(_gained_groups, step=step)
        if variables.value_name(result.fed, result.fed[0]) in result.data:
            sheets["harm"] = "Where a discharge does most harm", _harm_groups
    return sheet_makers(atlas, shown, sheets)


def _current_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    pictures = atlas.pictures
    speeds = [np.hypot(*(pictures.of(name, position) for name in variables.CURRENTS)) for position in shown]
    mixing = [pictures.of(variables.DIFFUSIVITY, position) for position in shown]
    added = [(field - pictures.result.scenario["diffusivity"]).clip(0) for field in mixing]
    speed_scale = scales.linear(speeds, labelled("Speed", "m s-1"), cmocean.cm.speed)
    added_scale = scales.linear(added, labelled("Diffusivity", "m2 s-1"), cmocean.cm.amp)
    return [
        Group({"Mean current": speeds}, speed_scale, "m s-1", [partial(_draw_currents, atlas)]),
        Group({"What the grid adds to diffusion": added}, added_scale, "m2 s-1"),
    ]


def _plume_groups(atlas: Atlas, shown: Sequence[Map], step: int) -> list[Group]:
    return [_plume_group(atlas, shown, state, step) for state in atlas.pictures.result.fed]


def _plume_group(atlas: Atlas, shown: Sequence[Map], state: str, step: int) -> Group:
    result = atlas.pictures.result
    action, unit = Terms.of(result).action, result.unit(state)
    plumes = {
        f"{words(state)} {text} {action}": [atlas.pictures.of(of_run(state, run), position, step) for position in shown]
        for text, run in {"without": UNCONTROLLED, "with": CONTROLLED}.items()
    }
    scale = scales.plume([field for group in plumes.values() for field in group], labelled(words(state), unit))
    return Group(plumes, scale, unit, [partial(_draw_currents, atlas), partial(draw_sources, atlas, state=state)])


def _gained_groups(atlas: Atlas, shown: Sequence[Map], step: int) -> list[Group]:
    _, gained = biomass_groups(atlas, shown, atlas.pictures.result.biomass_states, step)
    return [Group({"": gained.fields["Difference"]}, gained.scale, gained.unit, [partial(draw_sources, atlas)])]


def _harm_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    fed, groups = atlas.pictures.result.fed, []
    for state in fed:
        values = [atlas.pictures.of(variables.value_name(fed, state), position) for position in shown]
        heading, sources = words(state) if len(fed) > 1 else "", partial(draw_sources, atlas, state=state)
        groups.append(Group({heading: values}, scales.harm(values), "benefit units per tonne", [sources]))
    return groups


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


def draw_sources(atlas: Atlas, panel: Axes, position: Map, state: str | None = None) -> None:
    """A circle for each, whose area grows with its load of `state`, or of all. The first few carry their ranks."""
    result = atlas.pictures.result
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
    is_chlorophyll = advice.decision["level"] not in advice.result.states
    scale = scales.logarithmic(
        [today, planned], level_label(advice), cmocean.cm.algae if is_chlorophyll else cmocean.cm.amp, 1e4
    )
    look = current_look()
    scale = scale.limited(*look.limits) if look.limits else scale
    panels = [Panel("Today", today, scale)]
    if advice.acts:
        change = 100 * (planned / np.where(today > 0, today, np.nan) - 1)
        most = float(np.nanmax(abs(change), initial=1e-3))
        if np.nanmax(change, initial=0) > 1e-3 * most:
            of_change = scales.Scale(colors.Normalize(-most, most), cmocean.cm.balance, "Change (%)", extend="neither")
        else:
            of_change = scales.Scale(colors.Normalize(-most, 0), cmocean.cm.ice, "Change (%)", extend="neither")
        of_change = of_change.limited(*look.difference_limits) if look.difference_limits else of_change
        panels += [Panel("With the plan", planned, scale), Panel("Change", change, of_change)]
    panels[-1] = panels[-1]._replace(overlays=[partial(draw_sources, atlas, position=())])
    title = titled(advice.result, f"{words(advice.decision['level'])} {advice.season}")
    return map_page(atlas, title, arranged(atlas, panels))
