"""The map figures and their animation. Two maps to compare stand side by side with their change."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from textwrap import fill

import cmocean
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from PIL import Image

from planktide.outputs.figures import scales
from planktide.outputs.figures.maps.atlas import Atlas, Page
from planktide.outputs.figures.maps.pictures import Marks
from planktide.outputs.figures.style import SERIES, Makers, house_style, labelled, rendered, titled
from planktide.outputs.notation import words
from planktide.outputs.terms import has_biomass, state_unit
from planktide.result import variables
from planktide.result.overview import evenly_spread
from planktide.result.reader import Map, Result
from planktide.result.variables import RUNS

_MOST_ANIMATED_STEPS = 121


@dataclass(frozen=True)
class Group:
    """Quantities that share a scale. Each has a field for every map shown."""

    fields: dict[str, list[np.ndarray]]
    scale: scales.Scale
    unit: str
    overlays: Sequence[Callable[[Axes, Map], None]] = ()  # each draws on the panel of a map


GroupMaker = Callable[[Atlas, Sequence[Map]], list[Group]]
Sheets = dict[str, tuple[str, GroupMaker]]  # by a figure's name, its title and its quantities


def sheet_makers(atlas: Atlas, shown: Sequence[Map], sheets: Sheets) -> Makers:
    def make(title: str, groups: GroupMaker) -> Figure:
        return sheet(atlas, shown, title, groups(atlas, shown))

    return {name: partial(make, *parts) for name, parts in sheets.items()}


def population_sheet(result: Result, name: str, states: list[str], step: int) -> tuple[str, GroupMaker]:
    return f"{words(name)} {result.when(step)}", partial(biomass_groups, states=states, step=step)


def map_figures(atlas: Atlas, shown: Sequence[Map], step: int) -> Makers:
    result = atlas.pictures.result
    sheets: Sheets = {state: population_sheet(result, state, [state], step) for state in result.model["states"]}
    if has_biomass(result):
        sheets["total_biomass"] = population_sheet(result, "total_biomass", result.biomass_states, step)
    if result.model["controls"]:
        sheets["control"] = "Mean control effort", _control_groups
    if result.floors:
        sheets["floor_price"] = "What the floors cost at the margin", _floor_groups
    if result.run["budget"] and result.model["controls"]:
        sheets["priority"] = "Where the budget does most good", _priority_groups
    if "uncertainty" in result.run:
        sheets["gain_ranges"] = "The gain over the range of assumptions", _gain_range_groups
        sheets["share_paying"] = "Where the plan pays", _share_paying_groups
    if result.has_filled_starts:
        sheets["filled"] = "Where the start is observed", _filled_groups
    if (observed := result.model["observed"])["name"] in result.data.data_vars:
        sheets[observed["name"]] = f"Input {observed['long_name']}", _observed_groups
    return sheet_makers(atlas, shown, sheets)


def variable_figure(atlas: Atlas, shown: Sequence[Map], name: str, step: int) -> Figure:
    """Any one variable on the grid: a state at `step`, and a control's mean."""
    result = atlas.pictures.result
    variable = result.data[name]
    at = step if variables.STEP in variable.dims else None
    fields = [atlas.pictures.of(name, position, at) for position in shown]
    unit = variable.attrs.get("units", "1")
    title = name if at is None else f"{name} {result.when(step)}"
    if variables.INTERVAL in variable.dims:
        title += ", mean over the steps"
    scale = scales.fitting(fields, labelled(name, unit))
    return sheet(atlas, shown, title, [Group({variable.attrs.get("long_name", ""): fields}, scale, unit)])


def _observed_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    observed = atlas.pictures.result.model["observed"]
    fields = [atlas.pictures.of(observed["name"], position) for position in shown]
    scale = scales.logarithmic(fields, labelled(words(observed["long_name"]), observed["unit"]), cmocean.cm.algae)
    return [Group({"": fields}, scale, observed["unit"])]


def _filled_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    fields = [atlas.pictures.of(variables.FILLED, position) for position in shown]
    origin = "From the baseline" if "calibration" in atlas.pictures.result.run else "From the nearest cell"
    scale = scales.Scale(Normalize(0, 1), ListedColormap(SERIES[:2]), "", [0.25, 0.75], "neither", ("Observed", origin))
    return [Group({"": fields}, scale, "1")]


def _gain_range_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    gains = {
        f"{level}th percentile": [atlas.pictures.of(name, position) for position in shown]
        for name, level in variables.PERCENTILES.items()
    }
    together = [field for group in gains.values() for field in group]
    return [Group(gains, scales.signed(together, "Benefit units per km²", cmocean.cm.speed), "benefit units per km2")]


def _share_paying_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    fields = [atlas.pictures.of(variables.SHARE_PAYING, position) for position in shown]
    return [Group({"": fields}, scales.share("Share of members in which gain exceeds cost"), "1")]


def _control_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    return [_control_group(atlas, shown, control) for control in atlas.pictures.result.model["controls"]]


def _floor_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    return [_floor_group(atlas, shown, state) for state in atlas.pictures.result.floors]


def _control_group(atlas: Atlas, shown: Sequence[Map], control: str) -> Group:
    data = atlas.pictures.result.data
    name = variables.control_name(control, data.data_vars)
    attributes = data[name].attrs
    meaning = attributes["long_name"].removesuffix(", mean over the steps")
    fields = [atlas.pictures.of(name, position) for position in shown]
    scale = scales.linear(fields, labelled(f"Mean {control}", attributes["units"]))
    return Group({f"{control}: {meaning}": fields}, scale, attributes["units"])


def _floor_group(atlas: Atlas, shown: Sequence[Map], state: str) -> Group:
    fields = [atlas.pictures.of(variables.floor_price_name(state), position) for position in shown]
    scale = scales.linear(fields, "Objective lost for each unit of floor", cmocean.cm.amp)
    return Group({f"Floor of {state}": fields}, scale, "objective per unit")


def level_scale(
    result: Result, states: list[str], fields: Sequence[np.ndarray], label: str = "Biomass"
) -> scales.Scale:
    """For the sum of `states`. Those that sources feed go by their own names, in place of the `label`."""
    if states[0] in result.fed:
        return scales.plume(fields, labelled(words(" + ".join(states)), result.unit(states[0])))
    return scales.logarithmic(fields, labelled(label, result.unit_label(states[0])))


def biomass_groups(atlas: Atlas, shown: Sequence[Map], states: list[str], step: int) -> list[Group]:
    unit = state_unit(atlas.pictures.result, states[0])
    runs = {
        text.capitalize(): [atlas.pictures.biomass(states, run, p, step) for p in shown] for run, text in RUNS.items()
    }
    without, controlled = runs.values()
    differences = [b - a for a, b in zip(without, controlled, strict=True)]
    return [
        Group(runs, level_scale(atlas.pictures.result, states, [*without, *controlled]), unit),
        Group(
            {"Difference": differences},
            scales.diverging(differences, labelled("Controlled minus uncontrolled", unit)),
            unit,
        ),
    ]


def _priority_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    names = variables.gain_variables(atlas.pictures.result.data)
    maps = [{name: atlas.pictures.of(name, position) for name in names} for position in shown]
    costs = [values[variables.COST] for values in maps]
    gains = [variables.gain(values) for values in maps]
    cost_scale = scales.logarithmic(costs, "Cost units per km²", cmocean.cm.amp)
    gain_scale = scales.logarithmic(gains, "Benefit units per km²", cmocean.cm.speed)
    return [
        Group({"Priority: spending": costs}, cost_scale, "cost units per km2"),
        Group({"What it gains": gains}, gain_scale, "benefit units per km2"),
    ]


def sheet(atlas: Atlas, shown: Sequence[Map], title: str, groups: list[Group]) -> Figure:
    """A page with a line of panels for each quantity: its one map, or two maps and their change."""
    result = atlas.pictures.result
    labels = [result.label(position) for position in shown]
    own_marks, all_marks = [atlas.pictures.marks(position) for position in shown], atlas.pictures.marks(*shown)
    compared = len(shown) == 2
    if not compared:  # a lone map's date goes in the title, not over each panel
        joint = ", starting from" if result.run.get("follows_calendar") else ":"
        title, labels = f"{title}{joint} {labels[0]}" if labels[0] else title, [""]

    page, lines = _lay_out(atlas, groups, labels[0], compared)
    page.title(titled(result, title))
    for group in groups:
        own, lines = lines[: len(group.fields)], lines[len(group.fields) :]
        for line, (name, fields) in zip(own, group.fields.items(), strict=True):
            for panel, field, label, marks, position in zip(line, fields, labels, own_marks, shown, strict=False):
                atlas.show(panel, atlas.marked(group.scale.paint(field), marks), _heading(name, label))
                for overlay in group.overlays:
                    overlay(panel, position)
        page.bar(group.scale, own[:, : len(shown)])
        if compared:
            _show_changes(page, own[:, 2], group, f"Change\n{labels[1]} minus {labels[0]}", all_marks)
    page.finish(all_marks)
    return page.figure


def _lay_out(atlas: Atlas, groups: list[Group], label: str, compared: bool) -> tuple[Page, np.ndarray]:
    """An empty page, and its panels with a line for each quantity. Narrow lone maps stand in one row."""
    names = [name for group in groups for name in group.fields]
    heading_lines = max(len(_heading(name, label).split("\n")) for name in names)
    if compared:
        page = Page(atlas, len(names), 3, bars_below=False, heading_lines=max(heading_lines, 2))
    elif atlas.aspect < 1.6:
        page = Page(atlas, 1, len(names), bars_below=True, heading_lines=heading_lines)
        return page, page.panels.T
    else:
        page = Page(atlas, len(names), 1, bars_below=False, heading_lines=heading_lines)
    return page, page.panels


def _show_changes(page: Page, panels: np.ndarray, group: Group, heading: str, marks: Marks) -> None:
    changes = [later - earlier for earlier, later in group.fields.values()]
    scale = scales.diverging(changes, labelled("Change", group.unit))
    for panel, field in zip(panels, changes, strict=True):
        page.atlas.show(panel, page.atlas.marked(scale.paint(field), marks), heading)
    page.bar(scale, panels)


def _heading(name: str, label: str) -> str:
    return "\n".join(line for line in (fill(name, 36), label) if line)


def write_animation(path: Path, atlas: Atlas, position: Map) -> None:
    """Write a GIF over the steps, without control on the left and with it on the right."""
    steps = atlas.pictures.result.steps
    with house_style():
        pictures = map(
            np.asarray, _frames(atlas, position, steps[evenly_spread(len(steps), _MOST_ANIMATED_STEPS)].tolist())
        )
        pairs = zip(pictures, pictures, strict=True)  # the two runs of a step follow each other
        first, *rest = (Image.fromarray(np.hstack(pair)).quantize() for pair in pairs)
    first.save(path, save_all=True, append_images=rest, duration=500, loop=0)


def _frames(atlas: Atlas, position: Map, steps: Sequence[int]) -> Iterator[Image.Image]:
    """A picture for each step and run."""
    pictures, result = atlas.pictures, atlas.pictures.result
    states, marks = result.biomass_states, pictures.marks(position)
    ends = [pictures.biomass(states, run, position, step) for run in RUNS for step in (steps[0], steps[-1])]
    scale = level_scale(result, states, ends, "Total biomass")
    page = Page(atlas, 1, 1, bars_below=True, heading_lines=0)
    page.figure.set_dpi(130)
    panel = page.panels[0, 0]
    image = atlas.show(panel, scale.paint(ends[0]), "")
    page.bar(scale, page.panels)
    page.finish(marks)
    for step, run in product(steps, RUNS):
        pixels = scale.paint(pictures.biomass(states, run, position, step))
        image.set_data(*atlas.pixel_edges, atlas.marked(pixels, marks))
        heading = titled(result, result.label(position)).strip()
        panel.title.set_text(f"{heading}\n{RUNS[run].capitalize()}, {result.when(step)}")
        yield rendered(page.figure)
