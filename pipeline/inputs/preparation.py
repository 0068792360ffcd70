"""Turn a scenario into a job, checking all that can be checked without reading any cell."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from planktide.errors import RunError
from planktide.inputs.forcing import read_sequences
from planktide.inputs.job import Coupling, Job
from planktide.inputs.planning.defaults import of_other_years, over_the_calibration, unlike_the_fit, without_effect
from planktide.inputs.planning.fitted import with_fit
from planktide.inputs.planning.targets import check_can_be_planned, is_planned, with_targets
from planktide.models.builtin import CALIBRATED_MODEL, NUTRIENTS_MODEL
from planktide.models.declaration.estimands import share_deviation_spread
from planktide.models.declaration.inputs import check_may_change, check_names, resolve
from planktide.models.declaration.model import Model
from planktide.models.errors import suggest
from planktide.models.registry import check_can_be_solved, split_reference
from planktide.models.solvers.problem import Problem
from planktide.models.transport import USUAL_DIFFUSIVITY
from planktide.result.calibration import (
    ASSUMED,
    MODEL_INPUTS,
    SHARE_DEVIATION,
    SHARE_ERROR,
    CalibrationUse,
    describe_calibration,
    inputs_of_a_year,
    is_of_a_bay,
    use_of,
)
from planktide.result.variables import ENSEMBLE_VARIABLES, FILLED, planned_variables
from planktide.scenario.calibrated import fitted_model
from planktide.scenario.loading import (
    DIFFUSIVITY,
    check_needs,
    has_rasters,
    has_transport,
    layers_of,
    model_of,
    numbers_of,
)
from planktide.scenario.options import USUAL_MEMBERS, USUAL_RANGES, USUAL_REACH, Scenario


def plan(scenario: Scenario) -> Job:
    model = model_of(scenario)
    if scenario.calibration:
        describe_calibration(Path(scenario.calibration))  # if it is not there, that is the cause of all else
    problem = Problem(model, scenario.steps or model.steps, scenario.method, scenario.starts, scenario.save)
    given = {*scenario.set, *scenario.sweep, *scenario.vary, *scenario.forcing}
    check_can_be_solved(model, bool(scenario.sources or scenario.loads), given)
    problem = replace(problem, coupled=has_transport(scenario))
    problem = problem.with_floors_among([*scenario.set, *scenario.sweep])
    sweeps = {name: np.array(sweep.listed or np.linspace(*sweep.span)) for name, sweep in scenario.sweep.items()}
    _check_names(problem, scenario)
    check_needs(scenario)
    is_fitted = bool(fitted_model(scenario.calibration))
    calibration = None if is_fitted else _calibration_use(scenario, model)
    ranges = _ranges(scenario)
    varying = {*layers_of(scenario), *sweeps, *scenario.forcing, *(calibration["inputs"] if calibration else ())}
    if scenario.input:
        varying.add(model.traits.observed.name)
    varying |= set(model.source.usual.values() if model.source else ())
    job = Job(
        problem,
        numbers_of(scenario) | {name: level for name, level in scenario.plan.items() if isinstance(level, float)},
        sweeps,
        planned=tuple(scenario.plan),
        members=draw_members(ranges, scenario.members or USUAL_MEMBERS, _fitted_errors(model, calibration)),
        ranges=ranges,
        calibration=calibration,
        varying=frozenset(varying - set(scenario.plan)),
        files=_model_files(scenario),
        coupling=_coupling(scenario),
    )
    job = with_fit(job, scenario) if is_fitted else job
    _check_values(job)
    warnings = [sweep.warning(name) for name, sweep in scenario.sweep.items() if sweep.looks_like_a_list]
    job = replace(job, warnings=(*job.warnings, *warnings, *_check_ranges(job, scenario)))
    check_can_be_planned(job, scenario)
    if scenario.target and not job.coupling:  # a zone's target joins its cells into one problem, as a sea's are
        job = replace(job, problem=replace(job.problem, coupled=True, season=(0,)), coupling=Coupling(0.0))
    if model.repeats and _is_bay(scenario):
        from planktide.inputs.planning.bay import with_bay  # the readers are slow to import

        job = with_bay(job, scenario)
    elif has_rasters(scenario):
        if scenario.calibration and is_of_a_bay(Path(scenario.calibration)):
            raise RunError(
                f"The calibration is of one site, so it goes with {NUTRIENTS_MODEL} and that site's series, or none. "
                "For a map, calibrate a series of images."
            )
        from planktide.inputs.rasters import with_rasters  # the geographic libraries are slow to import

        job = with_rasters(job, scenario)

    sequences = {**job.sequences, **read_sequences(job, scenario, job.starts)}
    files = (file for sequence in sequences.values() for file in sequence.files)
    job = replace(job, sequences=sequences, files=tuple(dict.fromkeys([*job.files, *files])))
    job = replace(job, warnings=(*job.warnings, *without_effect(job, scenario), *over_the_calibration(job, scenario)))
    if not is_planned(job, scenario):
        return job
    return replace(
        with_targets(job, scenario), warnings=(*job.warnings, *unlike_the_fit(job, scenario), *of_other_years(job))
    )


def _is_bay(scenario: Scenario) -> bool:
    from planktide.inputs.planning.bay import is_bay  # the readers are slow to import

    return is_bay(scenario)


def draw_members(
    ranges: Mapping[str, tuple[float, float]], count: int, normal: Mapping[str, float] | None = None
) -> dict[str, np.ndarray]:
    """Each input's value in each member: a seeded, scrambled Sobol sequence, uniform over the ranges.

    Beside those, the `normal` inputs that have no range take a normal distribution, of mean 0 and the given spread.
    """
    if not ranges:
        return {}
    from scipy.stats import norm, qmc  # slow to import

    normal = normal or {}
    names = sorted({*ranges, *normal})
    shares = qmc.Sobol(len(names), rng=0).random_base2((count - 1).bit_length())[:count]
    columns = dict(zip(names, shares.T, strict=True))
    members = {name: low + columns[name] * (high - low) for name, (low, high) in ranges.items()}
    drawn = {name: spread * norm.ppf(columns[name].clip(1e-4, 1 - 1e-4)) for name, spread in normal.items()}
    return members | {name: values for name, values in drawn.items() if name not in ranges}


def _fitted_errors(model: Model, calibration: CalibrationUse | None) -> dict[str, float]:
    """The inputs that count standard errors of something fitted, and so are drawn whenever anything is varied.

    A share that shows skill in no zone is doubted at least as much as one that is assumed.
    """
    if not (calibration and SHARE_ERROR in calibration["inputs"] and SHARE_DEVIATION in model.inputs):
        return {}
    zones = calibration["response"]["zones"] if "response" in calibration else []
    shares, errors = [zone["river_share"] for zone in zones], [zone["river_share_error"] for zone in zones]
    has_skill = any(zone["evidence"] != ASSUMED for zone in zones)
    return {SHARE_DEVIATION: share_deviation_spread(shares, errors, has_skill)}


def _check_names(problem: Problem, scenario: Scenario) -> None:
    model = problem.model
    check_names(model, [*scenario.set, *scenario.sweep, *_varied_inputs(problem, scenario)])
    check_may_change(model, scenario.forcing)
    for name in scenario.plan:
        if name not in model.controls:
            raise RunError(f"--plan takes a control, and '{name}' is not one. {suggest(name, model.controls)}")
    added = {"plan": set(planned_variables(problem)), "vary": set(ENSEMBLE_VARIABLES), "calibration": {FILLED}}
    for option, names in added.items():
        if getattr(scenario, option) and (taken := names & {*model.controls, *scenario.sweep}):
            raise RunError(f"--{option} needs the name '{taken.pop()}' for its results. Rename that in the model.")


def _ranges(scenario: Scenario) -> dict[str, tuple[float, float]]:
    """Without the mark of a --vary that stands alone, which by now can only ask for a fit's draws."""
    return {name: ends for name, ends in scenario.vary.items() if name != USUAL_RANGES}


def _varied_inputs(problem: Problem, scenario: Scenario) -> dict[str, tuple[float, float]]:
    """The ranges of the model's own inputs, leaving out that of the sea's diffusivity."""
    ranges = _ranges(scenario)
    if DIFFUSIVITY not in ranges or DIFFUSIVITY in problem.model.inputs:
        return ranges
    least, _ = ranges.pop(DIFFUSIVITY)
    if least < 0 or not problem.coupled:
        raise RunError(f"--vary {DIFFUSIVITY} needs a range of 0 or more, and a run with --currents or --diffusivity.")
    return ranges


def _coupling(scenario: Scenario) -> Coupling | None:
    if not has_transport(scenario):
        return None
    return Coupling(
        USUAL_DIFFUSIVITY if scenario.diffusivity is None else scenario.diffusivity,
        reach_km=USUAL_REACH if scenario.source_reach is None else scenario.source_reach,
    )


def _calibration_use(scenario: Scenario, model: Model) -> CalibrationUse | None:
    """A calibration supplies those of its variables that the model has, and that the scenario does not give."""
    if scenario.calibration is None:
        return None
    about = describe_calibration(Path(scenario.calibration))
    given = {*scenario.set, *scenario.sweep, *scenario.forcing}
    offered = inputs_of_a_year(Path(scenario.calibration), given) if model.repeats else MODEL_INPUTS
    inputs = [name for name in offered if name in model.inputs and name not in given]
    if not inputs:
        raise RunError(
            f"A calibration gives {' and '.join(MODEL_INPUTS)}, and this run of '{model.name}' has no use for either. "
            f"Use --model {CALIBRATED_MODEL} and leave them unset, or drop --calibration."
        )
    return use_of(about, inputs)


def _model_files(scenario: Scenario) -> tuple[Path, ...]:
    file = split_reference(scenario.model)[0] if isinstance(scenario.model, str) else ""
    return (Path(file),) if file else ()


def _check_values(job: Job) -> None:
    """Check the numbers together, and then with each sweep in turn. Rasters are checked as they are read."""
    model, numbers = job.problem.model, job.input_numbers
    resolve(model, numbers, unknown=job.varying)
    for name, values in job.sweeps.items():
        resolve(model, {**numbers, name: values}, unknown=job.varying - {name})
    if job.observed in {*numbers, *job.sweeps, *job.members} and job.observed not in model.inputs:
        raise RunError(f"Model '{model.name}' does not use {job.observed}. Set one of its own inputs.")


def _check_ranges(job: Job, scenario: Scenario) -> list[str]:
    """Refuse a range that cannot be replayed, and warn of one that leaves out the value that the plan is made for."""
    model, warnings = job.problem.model, []
    chosen_for = resolve(model, job.input_numbers, unknown=job.varying)
    limits = {*model.floors, *(f"{control}_{end}" for control in model.controls for end in ("min", "max"))}
    for name, (low, high) in _varied_inputs(job.problem, scenario).items():
        if name in job.varying:
            raise RunError(
                f"--vary gives {name} one value in all cells, but it is also swept, calibrated or read from a file. "
                "Keep one."
            )
        if name in limits and name not in model.names_in_equations:
            raise RunError(
                f"--vary replays one plan, which {name} cannot change. Try each value with --set or --sweep."
            )
        resolve(model, {**job.input_numbers, name: np.array([low, high])}, unknown=job.varying)
        if not low <= chosen_for.get(name, low) <= high:
            warnings.append(
                f"The plan is chosen for {name} = {chosen_for[name]:g}, which is outside its range of {low:g} to "
                f"{high:g}. To plan for another value, pass --set {name}=NUMBER."
            )
    return warnings
