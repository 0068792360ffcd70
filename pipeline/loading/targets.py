"""A scenario's targets and season, matched to its zones and steps."""

import math

import numpy as np

from planktide.errors import RunError
from planktide.inputs.cells import CellInputs
from planktide.inputs.parameters import Parameters
from planktide.inputs.runs import GriddedZones, Targets
from planktide.loading.timeline import Timeline
from planktide.models.declaration.model import Model
from planktide.models.errors import suggest
from planktide.result import variables
from planktide.scenario.options import Scenario
from planktide.scenario.values import FOR_THE_MEAN, Target, months_of_season, share_of, split_target


def check_can_be_allocated(scenario: Scenario, parameters: Parameters) -> None:
    """Refuse what a plan for targets cannot be combined with, before any file is read."""
    model, floors = parameters.model, parameters.problem.floors
    if scenario.sweep:
        raise RunError("A plan for targets is made for one set of values. Use --vary in place of --sweep.")
    if floors:
        raise RunError(f"A plan for targets cannot keep a floor too. Drop {floors[0]}_floor.")
    if scenario.method != "fbsm":
        raise RunError("A plan for targets has one method. Drop --method.")
    needed = {variables.LEVEL, *([] if model.level_state else [parameters.observed])}
    if taken := needed & set(model.states):
        raise RunError(f"A plan for targets needs the name '{min(taken)}' for its results. Rename that state.")


def load_targets(scenario: Scenario, cells: CellInputs, zones: GriddedZones) -> Targets:
    if math.prod(cells.maps) > 1:
        raise RunError(
            f"A plan for targets is made for one map, and this run has {math.prod(cells.maps):,} dates. Choose one "
            "with --time, or average them with --composite."
        )
    names = zones.names_in(cells)
    amounts = np.full(len(names), np.inf)
    are_shares = np.zeros(len(names), bool)
    are_named = np.zeros(len(names), bool)
    targets = [split_target(text) for text in scenario.target]
    if sum(not target.zone for target in targets) > 1:
        raise RunError("Two targets are given for every zone. Keep one, or name their zones, as in ZONE=LEVEL.")
    for target in sorted(targets, key=lambda target: bool(target.zone)):  # a zone's own overrides that of all
        _check_unit(cells.problem.model, target)
        chosen = _zones_called(target.zone, names, bool(zones)) if target.zone else np.ones(len(names), bool)
        if (are_named & chosen).any():
            raise RunError(f"The zone '{target.zone}' has two targets. Keep one.")
        is_share = target.unit == "%"
        amounts[chosen], are_shares[chosen] = target.amount / (100 if is_share else 1), is_share
        are_named[chosen] = bool(target.zone)
    months, asked = months_of_season(scenario.season) if scenario.season else (), scenario.reliability or FOR_THE_MEAN
    reliability = None if asked == FOR_THE_MEAN else share_of(asked)
    wanted, model = Targets(amounts, are_shares, are_named, months, reliability), cells.problem.model
    if wanted.has_a_level and zones and (scenario.coarsen or 1) > 1 and model.repeats and not model.level_state:
        raise RunError(
            "--coarsen mixes water across a zone's edge, so today's level would not be the observed one. Drop it, or "
            "give each --target as a share of today's level, such as 85%."
        )
    return wanted


def _zones_called(name: str, names: tuple[str, ...], has_zones: bool) -> np.ndarray:
    for spelling in (str, str.casefold):
        if (found := np.array([spelling(own.strip()) == spelling(name) for own in names])).any():
            return found
    advice = suggest(name, names) if has_zones else "This run has no --zones. Give some, or leave the name off."
    raise RunError(f"There is no zone '{name}' to have a target. {advice}")


def _check_unit(model: Model, target: Target) -> None:
    from planktide.grids.units import UnclearUnit, converter, parse_unit  # pint is slow to import

    name, unit = variables.level_labels(model)
    if target.unit in ("", "%", unit):
        return
    try:
        convert = converter(parse_unit(target.unit), parse_unit(unit))
    except UnclearUnit:
        convert = None
    amount = float(convert(np.array([target.amount]))[0]) if convert else None
    if amount is not None and math.isclose(amount, target.amount):
        return
    advice = "" if amount is None else f" That would be {amount:g}; if it is meant, write that number."
    raise RunError(
        f"The target {target.amount:g} is in '{target.unit}', but a target is a level of {name} in {unit}, or a "
        f"percentage of today's level.{advice}"
    )


def steps_in_season(timeline: Timeline, months: tuple[int, ...]) -> tuple[int, ...]:
    steps, (start,) = range(timeline.steps), timeline.starts
    if len(months) in (0, 12):
        return tuple(steps)
    if start is None or start.month is None:
        raise RunError("--season needs to know the month in which the run starts. Give a dated image, or drop it.")
    clock = timeline.clock([start])
    if (clock.length, clock.unit) != (1, "month"):
        raise RunError("--season needs a model whose steps are months. Drop it, and all steps count.")
    if not (counted := tuple(step for step in steps if (start.month - 1 + step) % 12 + 1 in months)):
        raise RunError(
            f"None of the run's {len(steps)} steps lies in the season. Give more --steps, or another season."
        )
    return counted
