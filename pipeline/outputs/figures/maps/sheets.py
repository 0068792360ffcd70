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

from planktide.models.declaration.traits import Regimes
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
from planktide.outputs.terms import control_meaning, has_biomass, quantity_of, state_unit
from planktide.result import variables
from planktide.result.overview import evenly_spread
from planktide.result.reader import Map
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

Fields = dict[str, list[np.ndarray]]  # by each quantity's heading, a picture for every map that is shown


@dataclass(frozen=True)
class Group:
    """Quantities that share a scale."""

    fields: Fields
    scale: scales.Scale
    unit: str = "1"
    overlays: Sequence[Callable[..., None]] = ()  # each takes a panel, and the `position` of its map


def map_figures(atlas: Atlas) -> Makers:
    """By name, the function that makes each map that any run can have."""
    result = atlas.result
    makers: Makers = {state: partial(population_sheet, atlas, state, [state]) for state in result.model["states"]}
    if has_biomass(result):
        makers["total_biomass"] = partial(population_sheet, atlas, atlas.terms.total, result.biomass_states)
    if result.with_thresholds:
        makers["threshold"] = partial(_thresholds, atlas)
    if result.regimes:
        makers["regimes"] = partial(_regimes, atlas, result.regimes)
    if result.model["controls"]:
        makers["control"] = partial(_controls, atlas)
    if result.floors:
        makers["floor_price"] = partial(_floor_prices, atlas)
    if result.run["budget"] and result.model["controls"]:
        makers["priority"] = partial(_priorities, atlas)
    if result.ensemble:
        makers["gain_ranges"] = partial(_gain_ranges, atlas)
        makers["share_paying"] = partial(_share_paying, atlas)
    if result.has_filled_starts:
        makers["filled"] = partial(_filled, atlas)
    if (observed := result.model["observed"]["name"]) in result.data.data_vars:
        makers[observed] = partial(_observed, atlas)
    return makers


def population_sheet(atlas: Atlas, name: str, states: list[str]) -> Figure:
    """The sum of `states` without control and with it, and the difference."""
    return sheet(atlas, f"{words(name)} {atlas.result.when(atlas.step)}", biomass_groups(atlas, states))


def variable_sheet(atlas: Atlas, name: str) -> Figure:
    """Any one variable on the grid."""
    result, fields = atlas.result, atlas.fields(name)
    variable = result.data[name]
    unit = variable.attrs.get("units", "1")
    title = f"{name} {result.when(atlas.step)}" if variables.STEP in variable.dims else name
    if variables.INTERVAL in variable.dims:
        title += ", mean over the steps"
    group = Group({variable.attrs.get("long_name", ""): fields}, scales.fitting(fields, labelled(name, unit)), unit)
    return sheet(atlas, title, [group], is_input=name == result.model["observed"]["name"])


def _observed(atlas: Atlas) -> Figure:
    observed = atlas.result.model["observed"]
    fields = atlas.fields(observed["name"])
    scale = scales.logarithmic(fields, labelled(words(observed["long_name"]), observed["unit"]), cmocean.cm.algae)
    return sheet(atlas, f"Input {observed['long_name']}", [Group({"": fields}, scale, observed["unit"])], is_input=True)


def _filled(atlas: Atlas) -> Figure:
    fields = atlas.fields(variables.FILLED)
    origin = "From the baseline" if "calibration" in atlas.result.run else "From the nearest cell"
    scale = scales.of_classes(fields, {"Observed": SERIES[0], origin: SERIES[1]})
    return sheet(atlas, "Where the start is observed", [Group({"": fields}, scale)])


def _thresholds(atlas: Atlas) -> Figure:
    result, fields = atlas.result, {}

    def classes(state: str, position: Map) -> np.ndarray:
        cells = atlas.pictures.sampled(position).sel(step=atlas.step)
        level = result.threshold(state, cells)
        without, controlled = (cells[of_run(state, run)] for run in RUNS)
        places = (controlled > level) + 2.0 * (without > level) + 4 * without.isnull()  # in _THRESHOLD_CLASSES
        return places.where(controlled.notnull()).values

    for state in result.with_thresholds:
        fields[words(state)] = [classes(state, position) for position in atlas.shown]
    title = f"Where each population is above its Allee threshold {result.when(atlas.step)}"
    return sheet(atlas, title, [Group(fields, scales.of_classes(pooled(fields), _THRESHOLD_CLASSES))])


def _regimes(atlas: Atlas, regimes: Regimes) -> Figure:
    stored = [atlas.pictures.sampled(position)[variables.REGIME] for position in atlas.shown]
    fields = [own.where(own >= 0).values for own in stored]
    scale = scales.of_classes(fields, regime_colours(regimes.meanings))
    return sheet(atlas, regimes.title, [Group({"": fields}, scale)])


def _gain_ranges(atlas: Atlas) -> Figure:
    gains = {f"{level}th percentile": atlas.fields(name) for name, level in variables.PERCENTILES.items()}
    scale = scales.signed(pooled(gains), "Benefit units per km²", cmocean.cm.speed)
    return sheet(atlas, "The gain over the ensemble", [Group(gains, scale, "benefit units per km2")])


def _share_paying(atlas: Atlas) -> Figure:
    scale = scales.share("Share of parameter draws in which gain exceeds cost")
    return sheet(atlas, "Where the plan pays", [Group({"": atlas.fields(variables.SHARE_PAYING)}, scale)])


def _controls(atlas: Atlas) -> Figure:
    result, groups = atlas.result, []
    for control in result.model["controls"]:
        name = variables.control_name(control, result.data.data_vars)
        fields, unit = atlas.fields(name), result.data[name].attrs["units"]
        scale = scales.linear(fields, labelled(f"Mean {control}", unit))
        groups.append(Group({f"{control}: {control_meaning(result, control)}": fields}, scale, unit))
    return sheet(atlas, "Mean control effort", groups)


def _floor_prices(atlas: Atlas) -> Figure:
    groups = []
    for state in atlas.result.floors:
        fields = atlas.fields(variables.floor_price_name(state))
        scale = scales.linear(fields, "Objective lost for each unit of floor", cmocean.cm.amp)
        groups.append(Group({f"Floor of {state}": fields}, scale, "objective per unit"))
    return sheet(atlas, "The shadow price of each floor", groups)


def _priorities(atlas: Atlas) -> Figure:
    names = variables.gain_variables(atlas.result.data)
    gains = [variables.gain({name: atlas.pictures.of(name, position) for name in names}) for position in atlas.shown]
    costs = atlas.fields(variables.COST)
    cost_scale = scales.logarithmic(costs, "Cost units per km²", cmocean.cm.amp)
    gain_scale = scales.logarithmic(gains, "Benefit units per km²", cmocean.cm.speed)
    groups = [
        Group({"Priority: spending": costs}, cost_scale, "cost units per km2"),
        Group({"What it gains": gains}, gain_scale, "benefit units per km2"),
    ]
    return sheet(atlas, "Where the budget does most good", groups)


def pooled(fields: Fields) -> list[np.ndarray]:
    """Those of all the quantities, for a scale that they share."""
    return [field for own in fields.values() for field in own]


def level_scale(atlas: Atlas, states: list[str], fields: Sequence[np.ndarray]) -> scales.Scale:
    """For the sum of `states`. Those that sources feed go by their own names."""
    result = atlas.result
    if states[0] in result.fed:
        return scales.plume(fields, labelled(words(" + ".join(states)), result.unit(states[0])))
    label = labelled(words(quantity_of(result, states[0])), result.unit_label(states[0]))
    # A logarithmic scale would spend its colours on how nearly a population has died out.
    is_linear = not atlas.terms.leads_with_total and scales.is_narrow(fields)
    return (scales.linear if is_linear else scales.logarithmic)(fields, label, cmocean.cm.haline)


def biomass_groups(atlas: Atlas, states: list[str]) -> list[Group]:
    """The sum of `states` in the two runs, and their difference."""
    unit = state_unit(atlas.result, states[0])
    runs = {text.capitalize(): atlas.sums(states, run) for run, text in RUNS.items()}
    without, controlled = runs.values()
    levels = Group(runs, level_scale(atlas, states, pooled(runs)), unit)
    label = "Change with control" if current_look().difference == "percent" else "Controlled minus uncontrolled"
    return [levels, _differences("Difference", without, controlled, label, unit)]


def _differences(
    heading: str, before: Sequence[np.ndarray], after: Sequence[np.ndarray], label: str, unit: str
) -> Group:
    """As amounts or as percentages, and between any limits, as the look asks."""
    look = current_look()
    fields = [second - first for first, second in zip(before, after, strict=True)]
    if unit == "%":
        unit = "percentage points"
    elif look.difference == "percent":
        sizes = (np.where(first != 0, abs(first), np.nan) for first in before)
        fields, unit = [100 * field / size for field, size in zip(fields, sizes, strict=True)], "%"
    can_lose_no_more = unit == "%" and not any((field < -100).any() for field in fields)
    scale = scales.diverging(fields, labelled(label, unit), -100 if can_lose_no_more else -np.inf)
    return Group({heading: fields}, scale.limited(look.difference_limits), unit)


def sheet(atlas: Atlas, title: str, groups: list[Group], is_input: bool = False) -> Figure:
    """A page of each quantity's one map or, with a row for each, of its two maps and their change.

    A map's date is that of its input. So unless it `is_input`, it is said to start from that date.
    """
    result, shown, all_marks = atlas.result, atlas.shown, atlas.pictures.marks(*atlas.shown)
    labels = [result.label(position) if is_input else result.origin(position) for position in shown]
    if groups[0].scale.classes:  # every cell with a result has a class
        all_marks = replace(all_marks, rescued=np.zeros_like(all_marks.rescued))
    groups = [replace(groups[0], scale=groups[0].scale.limited(current_look().limits)), *groups[1:]]

    def panel(group: Group, name: str, place: int, label: str = "") -> Panel:
        overlays = [partial(overlay, position=shown[place]) for overlay in group.overlays]
        heading = f"{name}\n{label}".strip() if name else label[:1].upper() + label[1:]
        return Panel(heading, group.fields[name][place], group.scale, atlas.pictures.marks(shown[place]), overlays)

    if len(shown) == 1:
        rows = arranged(atlas, [panel(group, name, 0) for group in groups for name in group.fields])
        return map_page(atlas, titled(result, title, labels[0]), rows, all_marks)
    rows, change = [], "Change\nfirst to second"
    for group in groups:
        own = [[panel(group, name, 0, labels[0]), panel(group, name, 1, labels[1])] for name in group.fields]
        if group.scale.label:  # classes have no difference
            firsts, seconds = zip(*group.fields.values(), strict=True)
            changes = _differences(change, firsts, seconds, "Change", group.unit)
            for row, field in zip(own, changes.fields[change], strict=True):
                row.append(Panel(change, field, changes.scale, all_marks))
        rows += own
    return map_page(atlas, titled(result, title), rows, all_marks)


def write_animation(path: Path, atlas: Atlas, look: Look) -> None:
    """Write a GIF of the first map over the steps, without control on the left and with it on the right."""
    steps = atlas.result.steps
    with house_style(look):
        frames = _frames(atlas, atlas.shown[0], steps[evenly_spread(len(steps), _MOST_ANIMATED_STEPS)].tolist())
        first, *rest = (frame.quantize() for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=500, loop=0)


def _frames(atlas: Atlas, position: Map, steps: Sequence[int]) -> Iterator[Image.Image]:
    pictures, result = atlas.pictures, atlas.result
    states, marks = result.biomass_states, pictures.marks(position)
    ends = [pictures.total(states, run, position, step) for run in RUNS for step in (steps[0], steps[-1])]
    scale = level_scale(atlas, states, ends).limited(current_look().limits)
    title = titled(result, words(atlas.terms.total), result.origin(position))
    panels = [Panel(f"{text.capitalize()}\n{result.when(steps[-1])}", ends[0], scale) for text in RUNS.values()]
    figure = finished(map_page(atlas, title, [panels], marks))
    figure.set_dpi(180)
    for step in steps:
        for axes, (run, text) in zip(figure.axes, RUNS.items(), strict=False):
            pixels = atlas.marked(scale.paint(pictures.total(states, run, position, step)), marks)
            cast(PcolorImage, axes.images[0]).set_data(*atlas.pixel_edges, pixels)
            axes.title.set_text(f"{text.capitalize()}\n{result.when(step)}")
        yield rendered(figure)
