"""The map figures and their animation. Two maps to compare stand side by side with their change."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

import cmocean
import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import PcolorImage
from PIL import Image

from planktide.outputs.figures import scales
from planktide.outputs.figures.layout import finished
from planktide.outputs.figures.maps.atlas import Atlas
from planktide.outputs.figures.maps.page import Panel, arranged, map_page
from planktide.outputs.figures.style import (
    RESCUED,
    SERIES,
    Makers,
    current_look,
    house_style,
    labelled,
    regime_colours,
    rendered,
    titled,
)
from planktide.outputs.look import Look
from planktide.outputs.notation import words
from planktide.outputs.terms import Terms, has_biomass, quantity_of, state_unit
from planktide.result import variables
from planktide.result.overview import evenly_spread
from planktide.result.reader import Map, Result
from planktide.result.variables import RUNS, of_run

_MOST_ANIMATED_STEPS = 121
_THRESHOLD_CLASSES = {  # by whether it is above with control, plus 2 if it is without, or 4 if that run has no result
    "Below it, with control or without": SERIES[1],
    "Above it only with control": SERIES[0],
    "Above it only without control": "#f0e442",
    "Above it, with control or without": SERIES[2],
    "Below it with control; no result without": RESCUED,
    "Above it with control; no result without": SERIES[5],
}


@dataclass(frozen=True)
class Group:
    """Quantities that share a scale. Each has a field for every map shown."""

    fields: dict[str, list[np.ndarray]]
    scale: scales.Scale
    unit: str
    overlays: Sequence[Callable[..., None]] = ()  # each takes a panel, and the `position` of its map


GroupMaker = Callable[[Atlas, Sequence[Map]], list[Group]]
Sheets = dict[str, tuple[str, GroupMaker]]  # by a figure's name, its title and its quantities


def sheet_makers(atlas: Atlas, shown: Sequence[Map], sheets: Sheets) -> Makers:
    def make(title: str, groups: GroupMaker) -> Figure:
        return sheet(atlas, shown, title, groups(atlas, shown), is_input=groups is _observed_groups)

    return {name: partial(make, *parts) for name, parts in sheets.items()}


def population_sheet(result: Result, name: str, states: list[str], step: int) -> tuple[str, GroupMaker]:
    return f"{words(name)} {result.when(step)}", partial(biomass_groups, states=states, step=step)


def map_figures(atlas: Atlas, shown: Sequence[Map], step: int) -> Makers:
    result = atlas.pictures.result
    sheets: Sheets = {state: population_sheet(result, state, [state], step) for state in result.model["states"]}
    if has_biomass(result):
        sheets["total_biomass"] = population_sheet(result, Terms.of(result).total, result.biomass_states, step)
    if result.with_thresholds:
        title = f"Where each population is above its Allee threshold {result.when(step)}"
        sheets["threshold"] = title, partial(_threshold_groups, step=step)
    if result.regimes:
        sheets["regimes"] = result.regimes.title, _regime_groups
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
    group = Group({variable.attrs.get("long_name", ""): fields}, scale, unit)
    return sheet(atlas, shown, title, [group], is_input=name == result.model["observed"]["name"])


def _observed_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    observed = atlas.pictures.result.model["observed"]
    fields = [atlas.pictures.of(observed["name"], position) for position in shown]
    scale = scales.logarithmic(fields, labelled(words(observed["long_name"]), observed["unit"]), cmocean.cm.algae)
    return [Group({"": fields}, scale, observed["unit"])]


def _filled_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    fields = [atlas.pictures.of(variables.FILLED, position) for position in shown]
    origin = "From the baseline" if "calibration" in atlas.pictures.result.run else "From the nearest cell"
    return [Group({"": fields}, scales.of_classes(fields, {"Observed": SERIES[0], origin: SERIES[1]}), "1")]


def _threshold_groups(atlas: Atlas, shown: Sequence[Map], step: int) -> list[Group]:
    result, fields = atlas.pictures.result, {}

    def classes(state: str, position: Map) -> np.ndarray:
        cells = atlas.pictures.sampled(position).sel(step=step)
        level, (without, controlled) = result.threshold(state, cells), (cells[of_run(state, run)] for run in RUNS)
        return (
            ((controlled > level) + 2.0 * (without > level) + 4 * without.isnull()).where(controlled.notnull()).values
        )

    for state in result.with_thresholds:
        fields[words(state)] = [classes(state, position) for position in shown]
    together = [field for own in fields.values() for field in own]
    return [Group(fields, scales.of_classes(together, _THRESHOLD_CLASSES), "1")]


def _regime_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    regimes = atlas.pictures.result.regimes
    assert regimes is not None
    stored = [atlas.pictures.sampled(position)[variables.REGIME] for position in shown]
    fields = [own.where(own >= 0).values for own in stored]
    return [Group({"": fields}, scales.of_classes(fields, regime_colours(regimes.meanings)), "1")]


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


def level_scale(result: Result, states: list[str], fields: Sequence[np.ndarray]) -> scales.Scale:
    """For the sum of `states`. Those that sources feed go by their own names."""
    if states[0] in result.fed:
        return scales.plume(fields, labelled(words(" + ".join(states)), result.unit(states[0])))
    label = labelled(words(quantity_of(result, states[0])), result.unit_label(states[0]))
    # A logarithmic scale would spend its colours on how nearly a population has died out.
    is_linear = not Terms.of(result).leads_with_total and scales.is_narrow(fields)
    return (scales.linear if is_linear else scales.logarithmic)(fields, label, cmocean.cm.haline)


def biomass_groups(atlas: Atlas, shown: Sequence[Map], states: list[str], step: int) -> list[Group]:
    unit = state_unit(atlas.pictures.result, states[0])
    runs = {
        text.capitalize(): [atlas.pictures.biomass(states, run, p, step) for p in shown] for run, text in RUNS.items()
    }
    without, controlled = runs.values()
    levels = Group(runs, level_scale(atlas.pictures.result, states, [*without, *controlled]), unit)
    label = "Change with control" if current_look().difference == "percent" else "Controlled minus uncontrolled"
    return [levels, _differences("Difference", without, controlled, label, unit)]


def _differences(
    heading: str, before: Sequence[np.ndarray], after: Sequence[np.ndarray], label: str, unit: str
) -> Group:
    """As amounts or as percentages, and between any limits, as the look asks."""
    look, fields = current_look(), [second - first for first, second in zip(before, after, strict=True)]
    if unit == "%":
        unit = "percentage points"
    elif look.difference == "percent":
        sizes = (np.where(first != 0, abs(first), np.nan) for first in before)
        fields, unit = [100 * field / size for field, size in zip(fields, sizes, strict=True)], "%"
    can_lose_no_more = unit == "%" and not any((field < -100).any() for field in fields)
    scale = scales.diverging(fields, labelled(label, unit), -100 if can_lose_no_more else -np.inf)
    return Group({heading: fields}, scale.limited(*look.difference_limits) if look.difference_limits else scale, unit)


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


def sheet(atlas: Atlas, shown: Sequence[Map], title: str, groups: list[Group], is_input: bool = False) -> Figure:
    """A page of each quantity's one map or, with a row for each, of its two maps and their change.

    A map's date is that of its input. So unless it `is_input`, it is said to start from that date.
    """
    result, all_marks = atlas.pictures.result, atlas.pictures.marks(*shown)
    labels = [result.label(position) if is_input else result.origin(position) for position in shown]
    if groups[0].scale.classes:  # every cell with a result has a class
        all_marks = replace(all_marks, rescued=np.zeros_like(all_marks.rescued))
    if limits := current_look().limits:
        groups = [replace(groups[0], scale=groups[0].scale.limited(*limits)), *groups[1:]]

    def panel(group: Group, name: str, place: int, label: str = "") -> Panel:
        overlays = [partial(overlay, position=shown[place]) for overlay in group.overlays]
        heading = f"{name}\n{label}".strip() if name else label[:1].upper() + label[1:]
        return Panel(heading, group.fields[name][place], group.scale, atlas.pictures.marks(shown[place]), overlays)

    if len(shown) == 1:
        title = ", ".join(filter(None, [title, labels[0]]))
        rows = arranged(atlas, [panel(group, name, 0) for group in groups for name in group.fields])
        return map_page(atlas, titled(result, title), rows, all_marks)
    rows, change = [], "Change\nfirst to second"
    for group in groups:
        own = [[panel(group, name, *place) for place in enumerate(labels)] for name in group.fields]
        if group.scale.label:  # classes have no difference
            firsts, seconds = zip(*group.fields.values(), strict=True)
            changes = _differences(change, firsts, seconds, "Change", group.unit)
            for row, field in zip(own, changes.fields[change], strict=True):
                row.append(Panel(change, field, changes.scale, all_marks))
        rows += own
    return map_page(atlas, titled(result, title), rows, all_marks)


def write_animation(path: Path, atlas: Atlas, position: Map, look: Look) -> None:
    """Write a GIF over the steps, without control on the left and with it on the right."""
    steps = atlas.pictures.result.steps
    with house_style(look):
        frames = _frames(atlas, position, steps[evenly_spread(len(steps), _MOST_ANIMATED_STEPS)].tolist())
        first, *rest = (frame.quantize() for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=500, loop=0)


def _frames(atlas: Atlas, position: Map, steps: Sequence[int]) -> Iterator[Image.Image]:
    pictures, result = atlas.pictures, atlas.pictures.result
    states, marks = result.biomass_states, pictures.marks(position)
    ends = [pictures.biomass(states, run, position, step) for run in RUNS for step in (steps[0], steps[-1])]
    scale, limits = level_scale(result, states, ends), current_look().limits
    scale = scale.limited(*limits) if limits else scale
    title = titled(result, ", ".join(filter(None, [words(Terms.of(result).total), result.origin(position)])))
    panels = [Panel(f"{text.capitalize()}\n{result.when(steps[-1])}", ends[0], scale) for text in RUNS.values()]
    figure = finished(map_page(atlas, title, [panels], marks))
    figure.set_dpi(180)
    for step in steps:
        for axes, (run, text) in zip(figure.axes, RUNS.items(), strict=False):
            pixels = atlas.marked(scale.paint(pictures.biomass(states, run, position, step)), marks)
            cast(PcolorImage, axes.images[0]).set_data(*atlas.pixel_edges, pixels)
            axes.title.set_text(f"{text.capitalize()}\n{result.when(step)}")
        yield rendered(figure)
