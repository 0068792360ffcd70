"""Turn a scenario into a job, checking all that can be checked without reading any cell."""

from pathlib import Path

import numpy as np

from planktide.errors import RunError
from planktide.execution.job import Job
from planktide.models.inputs import resolve
from planktide.models.registry import split_reference
from planktide.models.solvers.problem import Problem
from planktide.scenario.loading import check_needs, has_rasters, layers_of, model_of, numbers_of
from planktide.scenario.options import Scenario


def plan(scenario: Scenario) -> Job:
    model = model_of(scenario)
    problem = Problem(model, scenario.steps or model.steps, scenario.method, scenario.starts, scenario.save)
    problem = problem.with_floors_among([*scenario.set, *scenario.sweep])
    sweeps = {name: np.array(sweep.listed or np.linspace(*sweep.span)) for name, sweep in scenario.sweep.items()}
    warnings = tuple(sweep.warning(name) for name, sweep in scenario.sweep.items() if sweep.looks_like_a_list)
    job = Job(problem, numbers_of(scenario), sweeps, files=_model_files(scenario), warnings=warnings)
    _check_values(job, scenario)
    check_needs(scenario)
    if not has_rasters(scenario):
        return job
    from planktide.execution.rasters import with_rasters  # the geographic libraries are slow to import

    return with_rasters(job, scenario)


def _model_files(scenario: Scenario) -> tuple[Path, ...]:
    file = split_reference(scenario.model)[0] if isinstance(scenario.model, str) else ""
    return (Path(file),) if file else ()


def _check_values(job: Job, scenario: Scenario) -> None:
    """Check the numbers together, and then with each sweep in turn. Rasters are checked as they are read."""
    model = job.problem.model
    varying = {*layers_of(scenario), *job.sweeps}
    if scenario.input:
        varying.add(job.observed)
    resolve(model, job.numbers, unknown=varying)
    for name, values in job.sweeps.items():
        resolve(model, {**job.numbers, name: values}, unknown=varying - {name})
    if job.observed in {*job.numbers, *job.sweeps} and job.observed not in model.inputs:
        raise RunError(f"Model '{model.name}' does not use {job.observed}. Set one of its own inputs.")
