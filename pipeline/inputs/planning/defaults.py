"""What a scenario takes from its calibration or its model, and where it departs from the calibration."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from planktide.errors import RunError
from planktide.inputs.job import Job
from planktide.models.declaration.estimands import share_deviation_range
from planktide.models.declaration.inputs import overruled_inputs, plain_defaults
from planktide.models.declaration.model import Model
from planktide.models.registry import find_model
from planktide.models.transport import USUAL_DIFFUSIVITY
from planktide.result.calibration import BASELINE, MODEL_INPUTS, RIVER_SHARE, SHARE_DEVIATION, SPREAD
from planktide.scenario.calibrated import fitted_model, fitted_with
from planktide.scenario.loading import DIFFUSIVITY, numbers_of
from planktide.scenario.options import USUAL_RANGES, Scenario, flag_name
from planktide.scenario.values import split_layer

log = logging.getLogger(__name__)

_FILES = ("sources", "loads", "currents", "zones")
_SAME_LOAD, _SAME_YEARS = 0.05, 0.1  # shares of the usual load


def completed(scenario: Scenario) -> Scenario:
    """With the settings that its river share was fitted with, and with the ranges of a --vary that names none."""
    if (scenario.calibration is None and USUAL_RANGES not in scenario.vary) or fitted_model(scenario.calibration):
        return scenario
    model = find_model(scenario.model)
    if scenario.calibration and model.repeats:
        scenario = _with_the_calibrations_settings(scenario, model)
    return _with_usual_ranges(scenario, model) if USUAL_RANGES in scenario.vary else scenario


def _with_the_calibrations_settings(scenario: Scenario, model: Model) -> Scenario:
    file, settings = fitted_with(str(scenario.calibration))
    if scenario.time and not scenario.input:
        raise RunError(
            "--time picks dates of chlorophyll, and this run has only a calibration. Give it to `calibrate`."
        )
    numbers = {name: value for name, value in settings.pop("set", {}).items() if name in model.inputs}
    taken = {key: value for key, value in settings.items() if getattr(scenario, key) in (None, (), [])}
    if scenario.zones:
        taken = {key: value for key, value in taken.items() if not key.startswith("zone")}
    for key in _FILES:
        for reference in _listed(taken.get(key)):
            if not Path(split_layer(reference)[0]).exists():
                raise RunError(
                    f"The calibration was fitted with {flag_name(key)} {reference}, which is no longer there. Say "
                    f"where it is now, with {flag_name(key)}."
                )
    if taken:
        log.debug(
            "As in the calibration: %s.", "; ".join(f"{flag_name(k)} {' '.join(_listed(v))}" for k, v in taken.items())
        )
    given = {name: value for name, value in numbers.items() if name not in scenario.forcing} | dict(scenario.set)
    return replace(scenario, **taken, set=given, input=scenario.input or [str(file)])


def _listed(value: object) -> list[str]:
    return [] if value is None else list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]


def _with_usual_ranges(scenario: Scenario, model: Model) -> Scenario:
    from planktide.inputs.planning.bay import is_bay  # the readers are slow to import

    if not model.traits.usual_ranges:
        raise RunError(f"Model '{model.name}' has no usual ranges. Give --vary one, as in --vary NAME=LOW:HIGH.")
    values = plain_defaults(model) | numbers_of(scenario)
    ranges = {
        name: (low * values[name], high * values[name])
        for name, (low, high) in model.traits.usual_ranges.items()
        if values[name] > 0 and not isinstance(scenario.set.get(name), str) and name not in scenario.forcing
    }
    if (diffusivity := USUAL_DIFFUSIVITY if scenario.diffusivity is None else scenario.diffusivity) and not is_bay(
        scenario
    ):
        ranges[DIFFUSIVITY] = diffusivity / 2, diffusivity * 2
    is_fitted = scenario.calibration and fitted_with(scenario.calibration)[1] and RIVER_SHARE not in scenario.set
    if SHARE_DEVIATION in model.inputs and not is_fitted and RIVER_SHARE not in scenario.vary:
        ranges[SHARE_DEVIATION] = share_deviation_range()
    return replace(scenario, vary=ranges | {name: own for name, own in scenario.vary.items() if name != USUAL_RANGES})


def without_effect(job: Job, scenario: Scenario) -> Iterator[str]:
    """Warnings, for the inputs that the user changes to no effect."""
    model, fitted = job.problem.model, fitted_with(scenario.calibration)[1] if scenario.calibration else {}
    unchanged = plain_defaults(model) | fitted.get("set", {})  # a rerun sets all of those
    changed = {*scenario.sweep, *scenario.vary, *scenario.forcing}
    changed |= {name for name, value in scenario.set.items() if value != unchanged.get(name)}
    changed -= {job.observed} & set(job.rasters)  # which also says where there is water
    own = job.coupling.points.own if job.coupling and job.coupling.points else {}
    at_every_source = {name for name, values in own.items() if not np.isnan(values).any()}
    overruled = overruled_inputs(model, {*changed, *at_every_source, *job.numbers, *job.varying})
    for name in sorted(changed):
        if name in at_every_source:
            yield f"Every source has its own {name}, so changing the model's has no effect on them."
        elif name in overruled:
            by = " and ".join(overruled[name])
            yield f"{name} has no effect here, since it only makes the default of {by}, which is not used. Drop {name}."


def over_the_calibration(job: Job, scenario: Scenario) -> Iterator[str]:
    """Warnings, where a default that an earlier run wrote out takes the place of what was fitted."""
    model, numbers = job.problem.model, numbers_of(scenario)
    for name in (*MODEL_INPUTS, *[SPREAD] * model.repeats) if job.calibration else ():
        if name in numbers and numbers[name] == plain_defaults(model).get(name):
            yield (
                f"{name} is set to the model's default, {numbers[name]:g}, so the calibration's is not used. If that "
                "comes from an earlier run's scenario.toml, delete its line there."
            )


def of_other_years(job: Job) -> Iterator[str]:
    """A warning, if the chlorophyll is of years whose loads were not the usual ones."""
    history, years = job.coupling.history if job.coupling else None, list(job.observed_years)
    if job.calibration and BASELINE in job.calibrated and (period := job.calibration["period"]):
        years = list(range(int(period["first"][:4]), int(period["last"][:4]) + 1))
    if history is None or not years:
        return
    of_loads = (history.first_year + np.arange(len(history.observed)) // 12)[history.observed]
    totals = np.sum([loads.sum(axis=1) for loads in history.loads.values()], axis=0)[history.observed]
    spans = f"The loads are of {of_loads[0]} to {of_loads[-1]}, and the chlorophyll of {years[0]} to {years[-1]}."
    if not (is_shared := np.isin(of_loads, years)).any():
        yield (
            f"{spans} They share no year, so this chlorophyll may not be what these loads feed. Give both for the same "
            "years."
        )
    elif abs((own := totals[is_shared].mean()) - (usual := totals.mean())) > _SAME_YEARS * usual:
        yield (
            f"{spans} The plan takes the mean of all the loads as usual, {usual:,.0f} t a year, but in the "
            f"chlorophyll's years they were {own:,.0f}. So its tonnes and costs are not those of these years. To plan "
            "for them, keep only their loads."
        )


def unlike_the_fit(job: Job, scenario: Scenario) -> Iterator[str]:
    """Warnings, where the run's sea or loads are not those that its river share was fitted with."""
    if not (job.calibration and (response := job.calibration.get("response")) and job.coupling and job.coupling.points):
        return
    fitted, own = response["usual_load"], float(job.coupling.points.total_loads.sum())
    if abs(own - fitted) > _SAME_LOAD * fitted:
        yield (
            f"These sources bring {own:,.0f} t a year, and those of the calibration brought {fitted:,.0f}. The run "
            "takes its own loads for the usual ones, which give the calibrated chlorophyll and its whole river share. "
            "If they are only some of the sources, or a scenario, the plan is wrong: calibrate with all the loads, and "
            "plan with the same."
        )
    settings, model = fitted_with(str(scenario.calibration))[1], job.problem.model
    then, now = (plain_defaults(model) | numbers for numbers in (settings.get("set", {}), numbers_of(scenario)))
    rates = (
        {name for rate in model.source.decay.values() for name in map(str, rate.free_symbols)}
        if model.source
        else set()
    )
    changed = [name for name in sorted(rates) if then.get(name) != now.get(name)]
    if job.grid and job.coupling.diffusivity != settings.get(DIFFUSIVITY, USUAL_DIFFUSIVITY):
        changed.append(DIFFUSIVITY)
    if [Path(file).name for file in scenario.currents] != [Path(file).name for file in settings.get("currents", ())]:
        changed.append("currents")
    if changed:
        yield f"The river share was fitted with other {' and '.join(changed)} than this run has."
