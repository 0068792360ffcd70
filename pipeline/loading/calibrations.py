"""What a run takes from a calibration of chlorophyll, and where it departs from that."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from planktide.errors import RunError
from planktide.inputs.runs import Provenance
from planktide.models.builtin import CALIBRATED_MODEL
from planktide.models.declaration.estimands import BASELINE, MEAN_RATIO, RECOVERY, RIVER_SHARE, SHARE_ERROR, SPREAD
from planktide.models.declaration.inputs import plain_defaults
from planktide.models.declaration.model import Model
from planktide.models.declaration.text_form import model_as_table, model_from_table
from planktide.models.loads.monthly import MonthlyLoads, calendar_means
from planktide.models.registry import find_model
from planktide.result.calibration import FILE_SETTINGS, GIVEN_IN_PYTHON, RECORD, ResponseDescription
from planktide.scenario.loading import is_table, numbers_of
from planktide.scenario.options import Scenario, flag_name
from planktide.scenario.values import as_list, origin_of

log = logging.getLogger(__name__)

_SAME_LOAD = 0.9  # of a calibration's usual load, for loads of other years than its own


def calibrated_inputs(scenario: Scenario, model: Model) -> dict[str, str]:
    """The model's inputs that the calibration supplies, each with its estimand.

    What the scenario gives itself is left out, and so is what was estimated along with that.
    """
    if (calibration := scenario.chlorophyll_calibration) is None:
        return {}
    stated = {*scenario.set, *scenario.sweep, *scenario.forcing}
    given = {estimand for estimand, name in model.calibrated.items() if name in stated}
    gives_the_level = calibration.gives_the_level or not model.repeats
    offered = [BASELINE, RECOVERY] if gives_the_level else [RECOVERY]
    if model.repeats and gives_the_level and BASELINE not in given:
        # A target is for arithmetic means, which either of these gives.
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
    supplied = calibrated_inputs(scenario, model)
    if not supplied and (calibration.gives_the_level or scenario.input):
        raise RunError(
            f"A calibration gives {BASELINE} and {RECOVERY}, and this run of '{model.name}' has no use for either. "
            f"Use --model {CALIBRATED_MODEL} and leave them unset, or drop --calibration."
        )
    if response := response_used(scenario, model):
        _check_share_means_the_same(response, model)
    provenance.description["calibration"] = calibration.use_of(supplied)


def model_fitted(response: ResponseDescription) -> Model:
    return model_from_table(response["declaration"]) if response["declaration"] else find_model(response["model"])


def _check_share_means_the_same(response: ResponseDescription, model: Model) -> None:
    """What is declared as a river share may be any parameter of a response, such as a half-saturation constant.

    So it holds only for the equations that it was fitted in. A built-in model's is known by its name, in any model.
    """
    fitted = model_fitted(response)
    then, now = (own.calibrated[RIVER_SHARE] for own in (fitted, model))
    if then != now or (response["declaration"] and _equations(fitted) != _equations(model)):
        raise RunError(
            f"The calibration has fitted {then} in the equations of '{fitted.name}', which says nothing of {now} in "
            f"those of this run's '{model.name}'. Calibrate with this --model, or give it with --set {now}=NUMBER."
        )


def _equations(model: Model) -> list[object]:
    table = model_as_table(model)
    return [table.get(key) for key in ("step", "ode", "level", "level_state")]


def inherit_settings(scenario: Scenario, model: Model) -> Scenario:
    """Complete a scenario with the settings that its calibration's river share was fitted with."""
    if (calibration := scenario.chlorophyll_calibration) is None or not model.repeats:
        return scenario
    has_a_record = RECORD in calibration.variables or _has_a_series(scenario)
    if scenario.time and not (scenario.input or has_a_record):
        raise RunError(
            "--time picks the reference period, and this calibration does not hold its observations. Give their series "
            "beside it, or calibrate again."
        )
    calibration = replace(calibration, gives_the_level=not has_a_record)
    settings = dict(calibration.settings)
    numbers = {name: value for name, value in settings.pop("set", {}).items() if name in model.inputs}
    taken = {key: value for key, value in settings.items() if not scenario.has(key)}
    if scenario.zones:
        taken = {key: value for key, value in taken.items() if not key.startswith("zone")}
    response = response_used(scenario, model)
    if scenario.sources and response and response["model"] != model.name:  # whose loads may be of another kind
        taken.pop("loads", None)
    for key in set(FILE_SETTINGS) & set(taken):
        _check_is_still_there(key, taken[key])
    if taken:
        flags = (" ".join([flag_name(key), *map(str, as_list(value))]) for key, value in taken.items())
        log.debug("As in the calibration: %s.", "; ".join(flags))
    fixed = {name: value for name, value in numbers.items() if name not in scenario.forcing} | dict(scenario.set)
    return replace(scenario, **taken, set=fixed, calibration=calibration)


def _has_a_series(scenario: Scenario) -> bool:
    """Whether its own chlorophyll is more than one image."""
    if not scenario.input or is_table(scenario.input[0]):
        return bool(scenario.input)
    from planktide.grids.readers.files import open_stack  # the geographic libraries are slow to import

    own = {key: getattr(scenario, key) for key in ("variable", "depth", "flags", "units", "dates")}
    return len(open_stack(scenario.input, None, scenario.time, **own).times) > 1


def fitted_loads(scenario: Scenario, model: Model, listed: MonthlyLoads) -> MonthlyLoads | None:
    """Those that the run's river share is a share of, if this model's was fitted."""
    response, stored = response_used(scenario, model), scenario.calibration and scenario.calibration.loads
    if not response or response["model"] != model.name:
        return None
    if stored:
        return stored if stored.values.shape[2] == listed.values.shape[2] else None
    own, fitted = float(calendar_means(listed).mean(axis=0).sum()), response["usual_load"]
    if own < _SAME_LOAD * fitted:
        raise RunError(
            f"These sources bring {own:,.0f} t a year, and the calibration's brought {fitted:,.0f}. It is from an "
            "earlier planktide, and does not say where the rest enters. Calibrate again, or list all the sources and "
            "give an upper bound of 0 to those that cannot be cut."
        )
    return listed


def _check_is_still_there(key: str, references: object) -> None:
    for reference in as_list(references):
        if reference == GIVEN_IN_PYTHON:
            raise RunError(
                f"The calibration was made in Python and saved, so it does not say where its {key} are. Give "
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
    for estimand in (BASELINE, RECOVERY):
        if (name := model.calibrated.get(estimand)) in numbers and numbers[name] == defaults.get(name):
            yield (
                f"{name} is set to the model's default, {numbers[name]:g}, so the calibration's is not used. If that "
                "comes from an earlier run's scenario.toml, delete its line there."
            )
