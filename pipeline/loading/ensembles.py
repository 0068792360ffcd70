"""The Monte Carlo ensemble of --vary: its ranges, and the draws from those and from any calibration."""

from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.inputs.parameters import Parameters
from planktide.inputs.runs import Provenance
from planktide.loading.calibrations import calibrated_inputs, response_used
from planktide.loading.counts.risk import reliability_asked
from planktide.loading.waters.bays import is_bay
from planktide.models.declaration import estimands
from planktide.models.declaration.estimands import RIVER_SHARE, SHARE_DEVIATION, SHARE_ERROR
from planktide.models.declaration.inputs import check_names, plain_defaults, resolve
from planktide.models.declaration.model import Model
from planktide.models.ensemble import Ensemble, sobol_draws
from planktide.models.transport import DIFFUSIVITY, DIFFUSIVITY_FACTORS, USUAL_DIFFUSIVITY
from planktide.models.water import EXCHANGE_FACTOR, USUAL_EXCHANGE_FACTORS
from planktide.result.calibration import ASSUMED
from planktide.scenario.loading import numbers_of
from planktide.scenario.options import USUAL_MEMBERS, USUAL_RANGES, Scenario
from planktide.scenario.values import FOR_THE_MEAN

Ranges = dict[str, tuple[float, float]]


def fill_in_usual_ranges(scenario: Scenario, model: Model) -> Scenario:
    """Give a --vary that names no input the model's usual ranges. With a fit to counts it means the fit's draws."""
    if USUAL_RANGES not in scenario.vary or scenario.fit:
        return scenario
    if not model.traits.usual_ranges:
        raise RunError(f"Model '{model.name}' has no usual ranges. Give --vary one, as in --vary NAME=LOW:HIGH.")
    values = plain_defaults(model) | numbers_of(scenario)
    no_numbers = {*scenario.set, *scenario.forcing} - set(numbers_of(scenario))
    ranges = {
        name: (low * values[name], high * values[name])
        for name, (low, high) in model.traits.usual_ranges.items()
        if values[name] > 0 and name not in no_numbers
    }
    diffusivity = USUAL_DIFFUSIVITY if scenario.diffusivity is None else scenario.diffusivity
    if diffusivity and not is_bay(scenario):
        ranges[DIFFUSIVITY] = diffusivity * DIFFUSIVITY_FACTORS[0], diffusivity * DIFFUSIVITY_FACTORS[1]
    if scenario.segments:
        ranges[EXCHANGE_FACTOR] = USUAL_EXCHANGE_FACTORS
    share = model.calibrated.get(RIVER_SHARE)
    is_fitted = scenario.calibration and scenario.calibration.settings and share not in scenario.set
    if SHARE_DEVIATION in model.calibrated and not is_fitted and share not in scenario.vary:
        ranges[model.calibrated[SHARE_DEVIATION]] = estimands.share_deviation_range()
    return replace(scenario, vary=ranges | _named_ranges(scenario))


def load_ensemble(scenario: Scenario, parameters: Parameters, provenance: Provenance) -> Ensemble:
    if not scenario.vary:
        return Ensemble()
    ranges, count = _named_ranges(scenario), scenario.members or USUAL_MEMBERS
    of_the_water = {EXCHANGE_FACTOR} - set(parameters.model.inputs) if scenario.segments else set()
    if any(ranges[name][0] < 0 for name in of_the_water & set(ranges)):
        raise RunError(f"--vary {EXCHANGE_FACTOR} needs a range of 0 or more.")
    outside = _check_ranges({name: own for name, own in ranges.items() if name not in of_the_water}, parameters)
    if not parameters.problem.floors or reliability_asked(scenario, parameters) == FOR_THE_MEAN:
        provenance.add(warnings=outside)  # but floors that hold with some chance are planned for the whole range
    draws = sobol_draws(ranges, count, _fitted_errors(scenario, parameters.model))
    if not scenario.fit:
        return Ensemble(draws, ranges)

    taken = set(provenance.description["fit"]["inputs"]) - set(ranges)
    for name, values in scenario.fit.draws.items():
        if name in taken and np.ptp(values[:count]):
            draws[name] = np.resize(values, count)
    if not draws:
        raise RunError(
            "--vary has nothing to draw, since the fit is exact or all its values are replaced. Give it NAME=LOW:HIGH."
        )
    return Ensemble(draws, ranges, is_from_a_fit=True)


def _named_ranges(scenario: Scenario) -> Ranges:
    return {name: ends for name, ends in scenario.vary.items() if name != USUAL_RANGES}


def _fitted_errors(scenario: Scenario, model: Model) -> dict[str, float]:
    """The input that counts standard errors of a fitted river share, with its spread. It is drawn in any ensemble."""
    if SHARE_ERROR not in calibrated_inputs(scenario, model).values() or SHARE_DEVIATION not in model.calibrated:
        return {}
    zones = response["zones"] if (response := response_used(scenario, model)) else []
    shares = [zone["river_share"] for zone in zones]
    errors = [zone["river_share_error"] for zone in zones]
    has_skill = any(zone["evidence"] != ASSUMED for zone in zones)
    return {model.calibrated[SHARE_DEVIATION]: estimands.share_deviation_spread(shares, errors, has_skill)}


def _check_ranges(ranges: Ranges, parameters: Parameters) -> list[str]:
    """Refuse a range that cannot be replayed, and warn of one that leaves out the value that the plan is made for."""
    model, ranges, warnings = parameters.model, dict(ranges), []
    if DIFFUSIVITY in ranges and DIFFUSIVITY not in model.inputs:
        least, _ = ranges.pop(DIFFUSIVITY)
        if least < 0 or not parameters.problem.coupled:
            raise RunError(
                f"--vary {DIFFUSIVITY} needs a range of 0 or more, and a run with --currents or --diffusivity."
            )
    check_names(model, ranges)
    limits = {*model.floors, *(f"{control}_{end}" for control in model.controls for end in ("min", "max"))}
    chosen_for = parameters.uniform
    for name, (low, high) in ranges.items():
        if name in parameters.varying:
            raise RunError(
                f"--vary gives {name} one value in all cells, but it is also swept, calibrated or read from a file. "
                "Keep one."
            )
        if name in limits and name not in model.names_in_equations:
            raise RunError(
                f"--vary replays one plan, which {name} cannot change. Try each value with --set or --sweep."
            )
        resolve(model, {**parameters.numbers, name: np.array([low, high])}, unknown=parameters.varying)
        if not low <= chosen_for.get(name, low) <= high:
            warnings.append(
                f"The plan is chosen for {name} = {chosen_for[name]:g}, which is outside its range of {low:g} to "
                f"{high:g}. To plan for another value, pass --set {name}=NUMBER."
            )
    return warnings
