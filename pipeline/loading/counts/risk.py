"""What a run leaves to chance, and how surely its floors must hold."""

from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.inputs.parameters import Parameters
from planktide.inputs.runs import Provenance, Risks
from planktide.loading.timeline import Timeline
from planktide.models.ensemble import Ensemble
from planktide.models.risk import USUAL_RELIABILITY
from planktide.scenario.loading import has_rasters, has_transport
from planktide.scenario.options import Scenario
from planktide.scenario.values import FOR_THE_MEAN, share_of


def reliability_asked(scenario: Scenario, parameters: Parameters) -> str:
    is_at_risk = _is_uncertain(scenario) and parameters.problem.floors
    return scenario.reliability or (USUAL_RELIABILITY if is_at_risk else FOR_THE_MEAN)


def _is_uncertain(scenario: Scenario) -> bool:
    return bool(scenario.fit or scenario.process_noise)


def load_risks(scenario: Scenario, timeline: Timeline, ensemble: Ensemble, provenance: Provenance) -> Risks | None:
    """None if nothing is left to chance, or if there are several cells."""
    fit, parameters = scenario.fit, timeline.parameters
    asked = reliability_asked(scenario, parameters)
    if has_rasters(scenario) or has_transport(scenario) or scenario.sweep:
        if asked != FOR_THE_MEAN:
            raise RunError(
                "The chance that a floor holds is planned for one site at a time, and this run is a map or a sweep. "
                "Run each alone, or pass --reliability mean to keep the floors on the central path, which is half "
                "of the time or less."
            )
        return None
    if not (_is_uncertain(scenario) or (ensemble and asked != FOR_THE_MEAN)):
        if asked != FOR_THE_MEAN:
            raise RunError(
                "--reliability needs something that is left to chance. Add --process-noise SD, --vary NAME=LOW:HIGH, "
                "or a fit as --calibration."
            )
        return None

    floors = {state: parameters.numbers.get(name, 0.0) for name, state in parameters.model.floors.items()}
    risks = Risks(
        floors=np.array([floors.get(state, 0.0) for state in parameters.model.states]),
        reliability=share_of(asked) if asked != FOR_THE_MEAN and any(floors.values()) else None,
        ranges=ensemble.ranges,
        process_noise=np.array([scenario.process_noise or 0.0]),
    )
    if not fit:
        return risks
    taken = set(provenance.description["fit"]["inputs"]) - set(ensemble.ranges)
    noise = fit.process_noise
    if scenario.process_noise is not None:
        if noise.any():
            replaced = f"This run gives the process noise itself, in place of the fit's {np.median(noise):.3g}."
            provenance.warn(replaced)
        noise = np.full(len(noise), scenario.process_noise)
    draws = {name: values for name, values in fit.draws.items() if name in taken}
    return replace(risks, draws=draws, process_noise=noise, first_time=fit.last_time, stretch=fit.stretch)


def without_floors(timeline: Timeline) -> Timeline:
    """In a plan for a reliability, they bind the random paths, and not the central one."""
    parameters = timeline.parameters
    numbers = {name: value for name, value in parameters.numbers.items() if name not in parameters.model.floors}
    problem = replace(parameters.problem, floors=())
    return replace(timeline, parameters=replace(parameters, problem=problem, numbers=numbers))
