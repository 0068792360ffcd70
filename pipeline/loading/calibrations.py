"""What a run takes from a calibration of chlorophyll, and where it departs from that."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from planktide.errors import RunError
from planktide.inputs.runs import Provenance
from planktide.inputs.waters import Bay, SeaMaps
from planktide.loading.timeline import LoadedWater
from planktide.models.builtin import CALIBRATED_MODEL
from planktide.models.declaration.estimands import BASELINE, MEAN_RATIO, RECOVERY, RIVER_SHARE, SHARE_ERROR, SPREAD
from planktide.models.declaration.inputs import plain_defaults
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import names_in
from planktide.models.transport import DIFFUSIVITY, USUAL_DIFFUSIVITY
from planktide.result.calibration import FILE_SETTINGS, GIVEN_IN_PYTHON, ResponseDescription
from planktide.scenario.loading import numbers_of
from planktide.scenario.options import Scenario, flag_name
from planktide.scenario.values import as_list, origin_of

log = logging.getLogger(__name__)

_SAME_LOAD, _SAME_YEARS = 0.05, 0.1  # shares of the usual load


def calibrated_inputs(scenario: Scenario, model: Model) -> dict[str, str]:
    """The model's inputs that the calibration supplies, each with its estimand.

    What the scenario gives itself is left out, and so is what was estimated along with that.
    """
    calibration = scenario.calibration
    if calibration is None or calibration.fit:
        return {}
    is_given = {*scenario.set, *scenario.sweep, *scenario.forcing}.__contains__
    given = {estimand for estimand, name in model.calibrated.items() if is_given(name)}
    offered = [BASELINE, RECOVERY]
    if model.repeats and BASELINE not in given:  # a target is for arithmetic means, which either of these gives
        offered.append(MEAN_RATIO if MEAN_RATIO in calibration.variables and SPREAD not in given else SPREAD)
    if model.repeats and RIVER_SHARE not in given:
        offered += [RIVER_SHARE, SHARE_ERROR]
    taken = set(model.calibrated) & set(calibration.variables) - given
    return {model.calibrated[estimand]: estimand for estimand in offered if estimand in taken}


def baseline_to_be_observed(scenario: Scenario, model: Model) -> str | None:
    """The input that is the baseline of a periodic year, if it is to be the calendar means of the run's chlorophyll."""
    name = model.calibrated.get(BASELINE)
    is_given = name in {*calibrated_inputs(scenario, model), *scenario.set, *scenario.forcing}
    return name if model.repeats and not is_given else None


def response_used(scenario: Scenario, model: Model) -> ResponseDescription | None:
    """The cross-validation of the calibration's river share, if the run takes that share."""
    description = scenario.calibration and scenario.calibration.description
    is_taken = RIVER_SHARE in calibrated_inputs(scenario, model).values()
    return description.get("response") if description and is_taken else None


def record_use(scenario: Scenario, model: Model, provenance: Provenance) -> None:
    if (calibration := scenario.calibration) is None:
        return
    provenance.add(files=[calibration.origin])
    if calibration.fit:
        return
    if not (estimands := list(calibrated_inputs(scenario, model).values())):
        raise RunError(
            f"A calibration gives {BASELINE} and {RECOVERY}, and this run of '{model.name}' has no use for either. "
            f"Use --model {CALIBRATED_MODEL} and leave them unset, or drop --calibration."
        )
    provenance.description["calibration"] = calibration.use_of(estimands)


def inherit_settings(scenario: Scenario, model: Model) -> Scenario:
    """Complete a scenario with the settings that its calibration's river share was fitted with."""
    if scenario.calibration is None or scenario.calibration.fit or not model.repeats:
        return scenario
    if scenario.time and not scenario.input:
        raise RunError(
            "--time picks dates of chlorophyll, and this run has only a calibration. Give it to `calibrate`."
        )
    settings = dict(scenario.calibration.settings)
    numbers = {name: value for name, value in settings.pop("set", {}).items() if name in model.inputs}
    taken = {key: value for key, value in settings.items() if getattr(scenario, key) in (None, (), [])}
    if scenario.zones:
        taken = {key: value for key, value in taken.items() if not key.startswith("zone")}
    for key in set(FILE_SETTINGS) & set(taken):
        _check_is_still_there(key, taken[key])
    if taken:
        flags = (" ".join([flag_name(key), *map(str, as_list(value))]) for key, value in taken.items())
        log.debug("As in the calibration: %s.", "; ".join(flags))
    fixed = {name: value for name, value in numbers.items() if name not in scenario.forcing} | dict(scenario.set)
    return replace(scenario, **taken, set=fixed)


def _check_is_still_there(key: str, references: object) -> None:
    for reference in as_list(references):
        if reference == GIVEN_IN_PYTHON:
            raise RunError(
                f"The calibration was fitted with {key} that were given in Python, and are not stored with it. Give "
                f"them again, with {flag_name(key)} or {key}=."
            )
        if isinstance(reference, str) and not Path(str(origin_of(reference)[0])).exists():
            raise RunError(
                f"The calibration was fitted with {flag_name(key)} {reference}, which is no longer there. Say where it "
                f"is now, with {flag_name(key)}."
            )


def overruled(scenario: Scenario, model: Model) -> Iterator[str]:
    """Warnings, where a default that an earlier run wrote out takes the place of what was fitted."""
    if not calibrated_inputs(scenario, model):
        return
    numbers, defaults = numbers_of(scenario), plain_defaults(model)
    for estimand in (BASELINE, RECOVERY, SPREAD) if model.repeats else (BASELINE, RECOVERY):
        if (name := model.calibrated.get(estimand)) in numbers and numbers[name] == defaults.get(name):
            yield (
                f"{name} is set to the model's default, {numbers[name]:g}, so the calibration's is not used. If that "
                "comes from an earlier run's scenario.toml, delete its line there."
            )


def other_years(scenario: Scenario, water: LoadedWater) -> Iterator[str]:
    """A warning, if the chlorophyll is of years whose loads were not the usual ones."""
    history, years = water.history, water.years
    description = scenario.calibration and scenario.calibration.description
    if description and BASELINE in calibrated_inputs(scenario, water.cells.problem.model).values():
        years = list(range(int(description["period"]["first"][:4]), int(description["period"]["last"][:4]) + 1))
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


def unlike_the_fit(scenario: Scenario, cells: SeaMaps | Bay) -> Iterator[str]:
    """Warnings, where the run's sea or loads are not those that its river share was fitted with."""
    model = cells.problem.model
    if not (scenario.calibration and model.source and (response := response_used(scenario, model))):
        return
    fitted, own = response["usual_load"], float(cells.sources[0].total_loads.sum())
    if abs(own - fitted) > _SAME_LOAD * fitted:
        yield (
            f"These sources bring {own:,.0f} t a year, and those of the calibration brought {fitted:,.0f}. The run "
            "takes its own loads for the usual ones, which give the calibrated chlorophyll and its whole river share. "
            "If they are only some of the sources, or a scenario, the plan is wrong: calibrate with all the loads, and "
            "plan with the same."
        )
    settings = scenario.calibration.settings
    then, now = plain_defaults(model) | settings.get("set", {}), plain_defaults(model) | numbers_of(scenario)
    changed = [name for name in sorted(names_in(*model.source.decay.values())) if then.get(name) != now.get(name)]
    if isinstance(cells, SeaMaps) and cells.diffusivity != settings.get(DIFFUSIVITY, USUAL_DIFFUSIVITY):
        changed.append(DIFFUSIVITY)
    earlier = settings.get("currents", [])
    names_then, names_now = ([origin_of(own)[0].name for own in currents] for currents in (earlier, scenario.currents))
    if names_then != names_now and GIVEN_IN_PYTHON not in earlier:
        changed.append("currents")
    if changed:
        yield f"The river share was fitted with other {' and '.join(changed)} than this run has."
