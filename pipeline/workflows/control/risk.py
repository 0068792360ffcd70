"""The random paths of a single cell, and what they show of each plan."""

from collections.abc import Mapping

import numpy as np

from planktide.execution.regions import CellRegion
from planktide.inputs.runs import Risks
from planktide.models.declaration.inputs import resolve
from planktide.models.risk.paths import Margins, RandomPaths
from planktide.models.solvers.domain import below
from planktide.result.tables.columns import Arrays
from planktide.result.tables.risk import ABOVE_FLOOR, PERCENTILES
from planktide.result.variables import CONTROLLED

_MOST_PATHS, _LEAST_PATHS, _MOST_STATES = 2**16, 2**10, 2**23  # the last is of all steps and paths
_SEARCHED = 4  # times as many paths judge a plan as chose it
_SAFETY = 3  # standard errors of the two samples, by which the search aims above a reliability


def _fresh_count(region: CellRegion) -> int:
    states = (region.problem.steps + 1) * len(region.problem.model.states)
    return int(np.clip(2 ** int(np.log2(_MOST_STATES / states)), _LEAST_PATHS, _MOST_PATHS))


def _random_paths(region: CellRegion, risks: Risks, count: int, seed: int) -> RandomPaths:
    model, steps, random = region.problem.model, region.problem.steps, np.random.default_rng(seed)
    drawn = np.resize(random.permutation(len(risks.process_noise)), count)
    own = {name: values[drawn] for name, values in risks.draws.items()}
    own |= {name: random.uniform(*ends, count) for name, ends in risks.ranges.items()}
    # A plan's bounds are those of the central path, whatever their defaults follow.
    bounds = {f"{control}_{end}" for control in model.controls for end in ("min", "max")} - model.names_in_equations
    given = {name: value for name, value in region.values.items() if name in {*region.given, *bounds}}
    values = resolve(model, given | own, steps=steps)
    normals = random.standard_normal((steps, len(model.states), count))
    return RandomPaths.of(model, values, steps, risks.process_noise[drawn], normals)


def searched_margins(region: CellRegion, risks: Risks, *plans: np.ndarray) -> Margins:
    """Those that a plan is chosen on, on sub-steps that are fine enough for some `plans`."""
    paths = _random_paths(region, risks, _fresh_count(region) // _SEARCHED, seed=0)
    return Margins(paths.fine_enough_for(*plans), risks.floors)


def risk_aimed_at(region: CellRegion, reliability: float) -> float:
    """A little under what is allowed, so that paths which the search has not seen bear the plan out."""
    error = np.sqrt(reliability * (1 - reliability) * (1 + _SEARCHED) / _fresh_count(region))
    return float(max(1 - reliability - _SAFETY * error, (1 - reliability) / 4))


def risk_arrays(region: CellRegion, risks: Risks, schedules: Mapping[str, np.ndarray]) -> Arrays:
    """For `risk_dataset`, from the schedule of each run. All follow the same paths, which no search has seen."""
    (sites,), model, count = region.sites, region.problem.model, _fresh_count(region)
    plans = [np.broadcast_to(schedule, sites.shape).ravel() for schedule in schedules.values()]
    paths, has_floor = _random_paths(region, risks, count, seed=1).fine_enough_for(*plans), risks.floors > 0
    percentiles, by_step, throughout = [], [], []
    for plan in plans:
        percentiles.append(np.percentile(paths.populations(plan), list(PERCENTILES.values()), axis=-1).swapaxes(1, 2))
        holds = ~below(risks.floors[:, None], paths.states(plan))
        holds[0] = True  # a floor binds from step 1 on
        holds = np.logical_and.accumulate(holds)
        by_step.append(holds.mean(axis=-1).T)
        throughout.append(holds[-1, has_floor].all(axis=0).mean())

    lengths = np.broadcast_to(np.atleast_2d(region.values.get("dt", 1.0))[: sites.steps, 0], sites.steps)
    times = risks.first_time + risks.stretch * np.append(0, lengths.cumsum())
    asked, chance = risks.reliability or 0.0, throughout[list(schedules).index(CONTROLLED)]
    arrays: Arrays = {
        "risk_run_name": list(schedules),
        "risk_state_name": list(model.states),
        "risk_time": times.round(9),
        **{f"risk_{key}": values for key, values in zip(PERCENTILES, np.swapaxes(percentiles, 0, 1), strict=True)},
        f"risk_{ABOVE_FLOOR}": by_step,
        "risk_floor": risks.floors,
        "risk_chance": throughout,
        "risk_cost": [sites.costs(plan.reshape(sites.shape))[0] for plan in plans],
        "risk_reliability": risks.reliability or np.nan,
        "risk_met": chance >= asked - np.sqrt(asked * (1 - asked) / count),
        "risk_process_noise": np.median(risks.process_noise),
        "risk_paths": count,
    }
    return {key: np.asarray(values).tolist() for key, values in arrays.items()}  # as a checkpoint can hold them
