"""Find the plan for a run's targets, follow it on the whole sea, and describe what it does for each zone."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planktide.execution.regions import Plan as Schedules
from planktide.execution.regions import Region, Solved, solve_region
from planktide.execution.sea.description import is_filled
from planktide.execution.sea.region import SeaRegion
from planktide.execution.targets.members import add_ranges
from planktide.execution.targets.question import Question, question_of
from planktide.execution.targets.years import observed_years
from planktide.execution.workers import Workers
from planktide.inputs.job import Job
from planktide.models.declaration.inputs import plain_defaults
from planktide.models.declaration.tracing import names_in
from planktide.models.solvers.search import search
from planktide.models.targets.plans import Plan, Planner, meets
from planktide.models.targets.zones import ZoneLevels
from planktide.models.transport.sea import Sea
from planktide.result import variables
from planktide.result.calibration import ASSUMED, BASELINE, RIVER_SHARE, outline_of
from planktide.result.sources import CONTRIBUTION, IS_EXACT, SourceArrays, ranks_of
from planktide.result.tables.allocation import curve_arrays
from planktide.result.tables.columns import Arrays
from planktide.result.totals import ZoneCells

log = logging.getLogger(__name__)

_MOST_CURVES = 6
_LITTLE_LEFT = 0.2
_AT_A_BOUND = 1e-4  # of a control's range, or of a zone's level
_UNLIKELY = 5.0  # times today's level, above or below; such a target is probably in another unit


def solve_for_targets(
    job: Job, region: Region, zones: Sequence[ZoneCells], own_plan: Schedules | None, workers: Workers
) -> Solved:
    assert isinstance(region, SeaRegion)
    question = question_of(job, region, zones)
    planner, lowest, plan = _planned(job, question, question.on(region.inputs))
    sea, targets = planner.sea, question.levels_for(planner.sea)
    solved = solve_region(
        job.problem, region, sea.choices.split(plan.outcome.schedule), dtype=job.dtype, in_detail=True
    )
    assert solved.sea is not None

    allocation = solved.allocation = _allocation(job, region, question, planner, lowest, plan)
    if own_plan is not None:
        followed = sea.under(sea.choices.join(*own_plan) + 0 * plan.outcome.schedule)
        allocation |= {"allocation_cost_planned": followed.cost, "zone_level_planned": followed.levels}
    if solved.sources:
        solved.sources |= _of_sources(planner, plan, solved.sources)
    if job.members:
        add_ranges(job, region, question, planner, plan, allocation, solved.sources, workers)
    solved.sea["warnings"] += [
        *question.warnings,
        *_warnings(question, sea, targets, allocation),
        *_out_of_season(job, sea),
        *_free_of_cost(planner, plan),
    ]
    return solved


def _planned(job: Job, question: Question, sea: ZoneLevels) -> tuple[Planner, np.ndarray, Plan]:
    """An ODE's plan is made again until it is on the sub-steps that following it will take."""
    while True:
        planner = Planner(sea)
        lowest, plan = question.answered_by(planner, starts=job.problem.starts)
        if not sea.dynamics.model.continuous:
            return planner, lowest, plan
        whole = Sea(sea.dynamics, sea.choices)
        substeps = int(search(job.problem, whole, whole.schedule(plan.outcome.schedule[..., None]), {}).substeps[0])
        if substeps == whole.substeps:
            return planner, lowest, plan
        sea = ZoneLevels(sea.dynamics.with_substeps(substeps), sea.choices, sea.areas, sea.season)


def _allocation(
    job: Job, region: SeaRegion, question: Question, planner: Planner, lowest: np.ndarray, plan: Plan
) -> Arrays:
    sea, model, outcome = planner.sea, job.problem.model, plan.outcome
    today, targets = sea.today.levels, question.levels_for(sea)
    has_target, is_met = targets < np.inf, meets(outcome.levels, targets)
    lowest = np.minimum(lowest, outcome.levels)
    # Those that cost most at the margin come first, then any other with a target, and then those that respond most.
    order = np.lexsort((lowest / np.where(today, today, 1), ~has_target, -plan.found.prices * abs(today)))
    curves = {zone: planner.curve(zone, lowest[zone]) for zone in order[:_MOST_CURVES].tolist()}
    uniform_curve, years = planner.uniform_curve(), observed_years(job, region, sea, outcome)
    without_sources = sea.without_any() if model.source else np.nan
    gaps = region.inputs.gaps.get(BASELINE, False) | is_filled(region.inputs)
    filled, areas = sea.areas @ gaps / sea.areas.sum(axis=1), sea.areas.sum(axis=1)

    uniform_curves = [
        [(own.levels[zone], own.cost) for own in uniform_curve] if zone in curves else [] for zone in range(len(today))
    ]
    tested = job.calibration["response"]["zones"] if job.calibration and "response" in job.calibration else []
    in_calibration = [_in_calibration(job, *zone) for zone in zip(question.names, question.positions, strict=True)]
    is_priced = has_target & is_met & (plan.budget is None or plan.needed <= plan.budget)
    from_sources = (today - without_sources) / np.where(today, today, np.nan)
    nothing = np.full(len(today), np.nan)
    return {
        "zone_name": list(question.names),
        "zone_position": 1.0 * question.positions if job.zones else nothing,
        "zone_area_km2": areas if job.grid else nothing,
        "zone_level_uncontrolled": today,
        "zone_level_controlled": outcome.levels,
        "zone_target": np.where(has_target, targets, np.nan),
        "zone_met": np.where(has_target, is_met, np.nan),
        "zone_lowest_reachable": lowest,
        "zone_shadow_price": np.where(is_priced, plan.found.prices, np.nan),
        "zone_share_from_sources": np.where(np.isfinite(from_sources), from_sources, np.nan),
        "zone_share_filled": filled,
        "zone_evidence": [ASSUMED if own is None else tested[own]["evidence"] for own in in_calibration],
        "zone_in_calibration": np.array(in_calibration, float),
        **years,
        **curve_arrays([curves.get(zone, []) for zone in range(len(today))], uniform_curves),
        "allocation_months": " ".join(map(str, question.months)),
        "allocation_is_yearly": bool(model.drifting) and bool(np.isclose(sea.dynamics.years * sea.dynamics.steps, 1)),
        "allocation_cost": outcome.cost,
        "allocation_budget": np.nan if plan.budget is None else plan.budget,
        "allocation_cost_needed": plan.needed,
        "allocation_converged": plan.found.converged,
        "allocation_steps": plan.found.steps,
        **_uniform(planner, plan),
        "allocation_default_prices": " ".join(_default_prices(job, region, sea)),
    }


def _uniform(planner: Planner, plan: Plan) -> Arrays:
    aims = replace(plan.aims, levels=np.maximum(plan.aims.levels, plan.outcome.levels))
    found, has_one_control = planner.uniform(aims), len(planner.sea.dynamics.model.controls) == 1
    return {
        "allocation_uniform_level": found[1].schedule.max() if found and has_one_control else np.nan,
        "allocation_uniform_cost": found[1].cost if found else np.nan,
    }


def _in_calibration(job: Job, name: str, position: int) -> int | None:
    """Which of the calibration's zones it is, if that had one of the same name and outline."""
    tested = job.calibration["response"]["zones"] if job.calibration and "response" in job.calibration else []
    outline = outline_of(job.zone_shapes[position] if job.zones else None)
    same = (i for i, own in enumerate(tested) if own["outline"] == outline and (outline or own["zone"] == name))
    return next(same, None)


def _default_prices(job: Job, region: SeaRegion, sea: ZoneLevels) -> list[str]:
    """Those that some source takes from the model. A rerun sets each default, so it is known by its value."""
    model, sources, placed = job.problem.model, sea.choices.sources, region.inputs.placed
    if not (model.source and placed):
        return []
    defaults, is_counted = plain_defaults(model), sources.sizes > 0

    def is_default(name: str) -> np.ndarray:
        own = placed.points.own.get(name)
        lacks_its_own = True if own is None else np.isnan(np.atleast_2d(own)[:, placed.kept]).any(axis=0)
        return np.asarray((sources.values[name] == defaults[name]) & lacks_its_own)

    prices = [name for name in model.source.inputs if name in names_in(model.source.cost) and name in defaults]
    return [name for name in prices if np.any(is_default(name) & is_counted)]


def _of_sources(planner: Planner, plan: Plan, known: SourceArrays) -> SourceArrays:
    sea, (falls, is_exact) = planner.sea, planner.contributions()
    untreated = sea.dynamics.outlets.untreated
    # For one tonne over the whole run, spread over the steps and loads as the source's own are
    mix = np.where(untreated.any(axis=(0, 1)), untreated, 1)
    value = (sea.gradient(plan.outcome, plan.found.prices)[1] * mix).sum(axis=(0, 1)) / mix.sum(axis=(0, 1))
    shares = (falls / np.where(sea.today.levels, sea.today.levels, 1)[:, None]).sum(axis=0)
    order = np.lexsort((shares, known["tonnes_removed"])).argsort()
    return {
        CONTRIBUTION: falls,
        IS_EXACT: 1.0 * is_exact,
        variables.VALUE_PER_TONNE: value / sea.dynamics.years,
        "rank": ranks_of(1.0 * order, known["load"]),
    }


def _out_of_season(job: Job, sea: ZoneLevels) -> list[str]:
    """A river share that is one number for all months holds even when next to none of the load is left."""
    source, values = job.problem.model.source, sea.dynamics.values
    if not (source and (job.is_bay or RIVER_SHARE in {*job.numbers, *job.varying})):
        return []
    for state, name in source.usual.items():
        by_month = np.broadcast_to(values[name], (len(sea.season) + 1, sea.areas.shape[1]))[:-1]
        in_zones = by_month @ sea.areas.sum(axis=0)
        if (left := sea.season @ in_zones) < _LITTLE_LEFT * in_zones.mean():
            return [
                f"In this season, the sources' {state} is only {left / in_zones.mean():.1%} of its mean over the year, "
                "but it is taken to support the same share of the chlorophyll. So the plan probably does less than is "
                "shown."
            ]
    return []


def _free_of_cost(planner: Planner, plan: Plan) -> list[str]:
    """A warning, if the plan uses a control that costs nothing, and has no need of all of it."""
    sea, outcome, reach = planner.sea, plan.outcome, abs(planner.jacobian)
    at = outcome.decisions
    is_used = (abs(at - sea.cheapest.decisions) > _AT_A_BOUND) & (reach.sum(axis=0) > 0)
    binds = outcome.levels >= plan.aims.levels - _AT_A_BOUND * plan.aims.sizes
    is_all_needed = (np.minimum(at, 1 - at) < _AT_A_BOUND) & (1.0 * binds @ reach > 0)
    if not (sea.is_free_of_cost & is_used & ~is_all_needed).any():
        return []
    return [
        "This plan uses a control that costs nothing, so other plans may do as well at the same cost, and this one "
        "may cut more than is needed. Give it the price that it really has."
    ]


def _warnings(question: Question, sea: ZoneLevels, targets: np.ndarray, allocation: Arrays) -> list[str]:
    warnings, (_, unit) = [], variables.level_labels(sea.dynamics.model)
    lowest, from_sources = (np.asarray(allocation[f"zone_{key}"]) for key in ("lowest_reachable", "share_from_sources"))
    with np.errstate(all="ignore"):
        ratios = targets / sea.today.levels
    odd = np.flatnonzero(~question.are_shares & (ratios < np.inf) & ((ratios > _UNLIKELY) | (ratios < 1 / _UNLIKELY)))
    for zone in odd[:3]:
        warnings.append(
            f"The target of {question.names[zone]}, {targets[zone]:g} {unit}, is {ratios[zone]:.2g} times "
            "today's level. Check its unit. A share of today's level is written with a per cent sign, as in 85%."
        )
    if (question.are_shares & (question.amounts < 0.5) & ~meets(lowest, targets)).any():
        warnings.append("A target of 15% means 15% of today's level. For a cut of 15%, write 85%.")
    if sea.dynamics.model.source and np.isnan(from_sources[sea.today.levels != 0]).any():
        warnings.append(
            "With no discharge at all, a state falls below zero or a level is not finite, so the share that the "
            "sources support is not given. Where that also happens without one source, its contribution is of first "
            "order. Check the model's rates."
        )
    if sea.choices.has_threshold.any():
        warnings.append(
            "Starting to treat a source has a cost of its own here, so many plans are each the cheapest among their "
            "neighbours. This one may not be the cheapest of all; --starts tries more."
        )
    return warnings
