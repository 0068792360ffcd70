"""The quantities that the report's map can show, and their colour scales, which are made as the figures' are."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NotRequired, TypedDict

import cmocean
import numpy as np
from matplotlib import ticker

from planktide.outputs import notation
from planktide.outputs.figures import scales
from planktide.outputs.figures.maps.atlas import Atlas
from planktide.outputs.figures.maps.sheets import level_scale
from planktide.outputs.terms import has_biomass, state_unit
from planktide.result import variables
from planktide.result.overview import Arrays
from planktide.result.reader import Result
from planktide.result.variables import CONTROLLED, PLANNED, UNCONTROLLED, of_run

FAILED = "failed cells"  # these and the names below hold a space, which no variable's can
GAIN, SPEED, FALL = "extra benefit", "current speed", "fall in the level"

_SHADES = 128
_MOST_TICKS = 6
_SAMPLE = 50_000  # values that a scale is fitted to, at most


class ColourScale(TypedDict):
    edges: list[float]  # between the colours
    colours: list[list[int]]
    ticks: list[tuple[float, str]]  # each with its place, from 0 to 1


class Layer(TypedDict):
    label: str
    unit: str
    kind: Literal["population", "schedule", "plain"]
    arrays: list[str]  # a population may be the sum of several
    scale: ColourScale
    difference: NotRequired[ColourScale]


def arrays_of(result: Result, cubes: Arrays) -> Arrays:
    """All that the layers read. A state has its values without control, and the difference of each other run.

    So a small difference keeps its own digits. Where there is no result without control, it is taken from zero.
    """
    arrays = {FAILED: cubes[variables.STATUS]}
    for state in result.states:
        arrays[state] = without = cubes[of_run(state, UNCONTROLLED)]
        for run in (CONTROLLED, PLANNED) if result.has_plan else (CONTROLLED,):
            arrays[f"{state} {run}"] = cubes[of_run(state, run)] - np.nan_to_num(without)
    arrays[GAIN] = variables.gain({name: cubes[name].astype(float) for name in variables.gain_variables(cubes)})
    if result.decision:
        today, with_plan = (cubes[of_run(variables.LEVEL, run)] for run in (UNCONTROLLED, CONTROLLED))
        arrays[FALL] = 100 * (today - with_plan) / np.where(today > 0, today, np.nan)
    if result.scenario.get("currents"):
        arrays[SPEED] = np.hypot(*(cubes[name] for name in variables.CURRENTS))
    return arrays | {
        name: cubes[name] for name in (*_controls(result).values(), *_plain_layers(result)) if name in cubes
    }


def _controls(result: Result) -> dict[str, str]:
    return {control: variables.control_name(control, result.data.data_vars) for control in result.model["controls"]}


def _plain_layers(result: Result) -> dict[str, tuple[str, str, Callable[[list[np.ndarray]], scales.Scale]]]:
    """Of each quantity that has no steps: its label, its unit, and what fits a scale to its values."""
    observed, per_area = result.model["observed"], "per km²"

    def share(_: list[np.ndarray]) -> scales.Scale:
        return scales.share("")

    gain = partial(scales.signed, label="", colours=cmocean.cm.speed)
    green = partial(scales.signed, label="", colours=cmocean.cm.algae)
    layers: dict[str, tuple[str, str, Callable]] = {}
    if decision := result.decision:
        what, unit = decision["level"], notation.unit(decision["unit"])
        layers[FALL] = (
            f"Fall in {what} under the plan",
            "%",
            partial(scales.linear, label="", colours=cmocean.cm.speed),
        )
        for run, when in ((UNCONTROLLED, "with no reduction"), (CONTROLLED, "under the plan")):
            layers[of_run(variables.LEVEL, run)] = f"Mean {what} {when}", unit, green
    else:
        layers[GAIN] = "Gain", per_area, gain
    if result.model["controls"]:
        layers[variables.COST] = "Cost", per_area, partial(scales.signed, label="", colours=cmocean.cm.amp)
    if not decision:
        for state in result.fed:
            label = f"Harm of a discharge of {state}" if len(result.fed) > 1 else "Harm of a discharge"
            layers[variables.value_name(result.fed, state)] = label, "per tonne", scales.harm
    if result.scenario.get("currents"):
        speed = partial(scales.linear, label="", colours=cmocean.cm.speed)
        layers[SPEED] = "Speed of the mean current", notation.unit("m s-1"), speed
    for state in result.floors:
        price = partial(scales.linear, label="", colours=cmocean.cm.amp)
        layers[variables.floor_price_name(state)] = f"Shadow price of the floor of {state}", "", price
    if result.ensemble and not decision:
        for name, level in variables.PERCENTILES.items():
            layers[name] = f"Gain, {level}th percentile", per_area, gain
        layers[variables.SHARE_PAYING] = "Share of parameter draws in which the plan pays", "", share
    if observed["name"] in result.data.data_vars:
        layers[observed["name"]] = f"Input {observed['long_name']}", notation.unit(observed["unit"]), green
    if result.has_filled_starts:
        layers[variables.FILLED] = "Share that was not observed", "", share
    return layers


def layers_of(atlas: Atlas, maps: Sequence[Arrays]) -> list[Layer]:
    """From the `arrays_of` each map, with the pixels along their last dimension. All maps share each scale."""
    stride = max(sum(arrays[FAILED].size for arrays in maps) // _SAMPLE, 1)

    def ends(name: str) -> np.ndarray:
        return np.hstack([arrays[name][[0, -1], ::stride] for arrays in maps])

    result, terms = atlas.result, atlas.terms
    has_a_total = has_biomass(result) and not result.decision
    groups = {notation.words(own.name): list(own.states) for own in terms.quantities if own.state or has_a_total}
    groups |= {notation.words(state): [state] for state in result.states}
    layers = []
    for label, states in groups.items():
        without = np.sum([ends(state) for state in states], axis=0)
        difference = np.sum([ends(f"{state} {CONTROLLED}") for state in states], axis=0)
        scale = level_scale(atlas, states, [without, np.nan_to_num(without) + difference])
        unit = state_unit(result, states[0])
        layers.append(_layer(label, notation.unit(unit), "population", states, scale))
        where_both_have_a_result = difference[-1][np.isfinite(without[-1])]
        layers[-1]["difference"] = _exported(scales.diverging([where_both_have_a_result], ""))

    for control, name in _controls(result).items():
        stored, scale = result.data[name], scales.linear([arrays[name] for arrays in maps], "")
        label = f"{control}: {stored.attrs['long_name']}" if stored.attrs["long_name"] != control else control
        layers.append(_layer(label, notation.unit(stored.attrs["units"]), "schedule", [name], scale))
    plain = [
        _layer(label, unit, "plain", [name], scale_of([ends(name)]))
        for name, (label, unit, scale_of) in _plain_layers(result).items()
    ]
    return [*plain, *layers] if result.decision else [*layers, *plain]


def _layer(
    label: str, unit: str, kind: Literal["population", "schedule", "plain"], arrays: list[str], scale: scales.Scale
) -> Layer:
    return Layer(label=label, unit=unit, kind=kind, arrays=arrays, scale=_exported(scale))


def _exported(scale: scales.Scale) -> ColourScale:
    norm, places = scale.norm, np.linspace(0, 1, _SHADES + 1)
    low, high = norm.vmin or 0.0, norm.vmax or 0.0
    ticks = (
        scale.ticks if isinstance(scale.ticks, list) else (scale.ticks or ticker.MaxNLocator(4)).tick_values(low, high)
    )
    inside = [tick for tick in ticks if low <= tick <= high]
    stride = max(math.ceil(len(inside) / _MOST_TICKS), 1)
    return ColourScale(
        edges=[float(f"{edge:.5g}") for edge in np.asarray(norm.inverse(places[1:-1]))],
        colours=np.asarray(scale.colours((places[1:] + places[:-1]) / 2, bytes=True))[:, :3].tolist(),
        ticks=[(round(float(norm(tick)), 4), f"{tick:g}") for tick in inside[::stride]],
    )
