"""Find the plan for a run's targets, follow it on the whole sea, and describe what it does for each zone."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planktide.execution.regions import Region, Schedules, Solved, solve_region
from planktide.execution.sea.description import is_filled
from planktide.execution.sea.region import SeaRegion
from planktide.execution.targets.members import add_ranges
from planktide.execution.targets.question import ZoneTargets, zone_targets
from planktide.execution.targets.years import observed_years
from planktide.execution.workers import Workers
from planktide.inputs.job import Job
from planktide.models.declaration.inputs import plain_defaults
from planktide.models.declaration.tracing import names_in
from planktide.models.solvers.search import search
from planktide.models.targets.plans import LoadAllocation, Planner, meets
from planktide.models.targets.zones import ZoneLevels
from planktide.models.transport.sea import Sea
from planktide.result import variables
from planktide.result.calibration import ASSUMED, BASELINE, RIVER_SHARE, ZoneResponse, outline_of
from planktide.result.decision import Decision, Uniform, ZoneDecision
from planktide.result.sources import CONTRIBUTION, IS_EXACT, SourceArrays, ranks_of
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
    question = zone_targets(job, region, zones)
    planner, lowest, plan = _planned(job, question, question.on(region.inputs))
    sea, targets = planner.sea, question.levels_for(planner.sea)
    solved = solve_region(
        job.problem, region, sea.control_space.split(plan.outcome.schedule), dtype=job.dtype, in_detail=True
    )
    assert solved.sea is not None

    decision = _decision(job, region, question, planner, lowest, plan)
    if own_plan is not None:
        followed = sea.under(sea.control_space.join(*own_plan) + 0 * plan.outcome.schedule)
        decision["planned_cost"] = followed.cost
        for zone, level in zip(decision["zones"], followed.levels.tolist(), strict=True):
            zone["planned"] = level
    if solved.sources:
        solved.sources |= _of_sources(planner, plan, solved.sources)
    if job.members:
        add_ranges(job, region, question, planner, plan, decision, solved.sources, workers)
    solved.sea["decision"] = decision
    solved.sea["warnings"] += [
        *question.warnings,
        *_warnings(question, sea, targets, decision),
        *_out_of_season(job, sea),
        *_free_of_cost(planner, plan),
    ]
    return solved


def _planned(job: Job, question: ZoneTargets, sea: ZoneLevels) -> tuple[Planner, np.ndarray, LoadAllocation]:
    """An ODE's plan is made again until it is on the sub-steps that following it will take."""
    while True:
        planner = Planner(sea)
        lowest, plan = question.answered_by(planner, starts=job.problem.starts)
        if not sea.dynamics.model.continuous:
            return planner, lowest, plan
        whole = Sea(sea.dynamics, sea.control_space)
        substeps = int(search(job.problem, whole, whole.schedule(plan.outcome.schedule[..., None]), {}).substeps[0])
        if substeps == whole.substeps:
            return planner, lowest, plan
        sea = ZoneLevels(sea.dynamics.with_substeps(substeps), sea.control_space, sea.areas, sea.season)


def _decision(
    job: Job, region: SeaRegion, question: ZoneTargets, planner: Planner, lowest: np.ndarray, plan: LoadAllocation
) -> Decision:
    sea, model, outcome = planner.sea, job.problem.model, plan.outcome
    today, targets = sea.today.levels, question.levels_for(sea)
    has_target, is_met = targets < np.inf, meets(outcome.levels, targets)
    lowest = np.minimum(lowest, outcome.levels)
    # Those that cost most at the margin come first, then any other with a target, and then those that respond most.
    order = np.lexsort((lowest / np.where(today, today, 1), ~has_target, -plan.found.prices * abs(today)))
    curves = {zone: planner.curve(zone, lowest[zone]) for zone in order[:_MOST_CURVES].tolist()}
    uniform_curve, years = planner.uniform_curve(), observed_years(job, region, sea, outcome)
    without_sources = sea.without_any() if model.source else None
    gaps = region.inputs.gaps.get(BASELINE, False) | is_filled(region.inputs)
    filled, areas = sea.areas @ gaps / sea.areas.sum(axis=1), sea.areas.sum(axis=1)

    zones = []
    for zone, position in enumerate(question.positions.tolist()):
        response = _response_in(job, question.names[zone], position)
        is_priced = has_target[zone] and is_met[zone] and (plan.budget is None or plan.needed <= plan.budget)
        zones.append(
            ZoneDecision(
                zone=question.names[zone],
                position=position if job.zones else None,
                area_km2=float(areas[zone]) if job.grid else None,
                today=float(today[zone]),
                level=float(outcome.levels[zone]),
                target=float(targets[zone]) if has_target[zone] else None,
                met=bool(is_met[zone]) if has_target[zone] else None,
                lowest_reachable=float(lowest[zone]),
                shadow_price=float(plan.found.prices[zone]) if is_priced else None,
                from_sources=None
                if without_sources is None
                else _share(today[zone] - without_sources[zone], today[zone]),
                share_filled=float(filled[zone]),
                evidence=response["evidence"] if response else ASSUMED,
                response=response,
                curve=curves.get(zone, []),
                uniform_curve=[(float(own.levels[zone]), own.cost) for own in uniform_curve if zone in curves],
                years=years[zone],
            )
        )
    level, unit = variables.level_labels(model)
    return Decision(
        level=level,
        unit=unit,
        months=list(question.months),
        is_yearly=bool(model.drifting) and bool(np.isclose(sea.dynamics.years * sea.dynamics.steps, 1)),
        cost=outcome.cost,
        budget=plan.budget,
        needed=plan.needed,
        converged=plan.found.converged,
        steps=plan.found.steps,
        uniform=_uniform(planner, plan),
        default_prices=_default_prices(job, region, sea),
        zones=zones,
    )


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole and np.isfinite(part) else None


def _uniform(planner: Planner, plan: LoadAllocation) -> Uniform | None:
    aims = replace(plan.aims, levels=np.maximum(plan.aims.levels, plan.outcome.levels))
    found = planner.uniform(aims)
    if not found:
        return None
    schedule, controls = found[1].schedule, planner.sea.dynamics.model.controls
    return Uniform(level=float(schedule.max()) if len(controls) == 1 else None, cost=found[1].cost)


def _response_in(job: Job, name: str, position: int) -> ZoneResponse | None:
    """The calibration's test of a zone, if it had one of the same name and outline."""
    tested = job.calibration["response"]["zones"] if job.calibration and "response" in job.calibration else []
    outline = outline_of(job.zone_shapes[position] if job.zones else None)
    return next((own for own in tested if own["outline"] == outline and (outline or own["zone"] == name)), None)


def _default_prices(job: Job, region: SeaRegion, sea: ZoneLevels) -> list[str]:
    """Those that some source takes from the model. A rerun sets each default, so it is known by its value."""
    model, sources, placed = job.problem.model, sea.control_space.sources, region.inputs.placed
    if not (model.source and placed):
        return []
    defaults, is_counted = plain_defaults(model), sources.sizes > 0

    def is_default(name: str) -> np.ndarray:
        own = placed.points.own.get(name)
        lacks_its_own = True if own is None else np.isnan(np.atleast_2d(own)[:, placed.kept]).any(axis=0)
        return np.asarray((sources.values[name] == defaults[name]) & lacks_its_own)

    prices = [name for name in model.source.inputs if name in names_in(model.source.cost) and name in defaults]
    return [name for name in prices if np.any(is_default(name) & is_counted)]


def _of_sources(planner: Planner, plan: LoadAllocation, known: SourceArrays) -> SourceArrays:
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


def _free_of_cost(planner: Planner, plan: LoadAllocation) -> list[str]:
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


def _warnings(question: ZoneTargets, sea: ZoneLevels, targets: np.ndarray, decision: Decision) -> list[str]:
    warnings = []
    with np.errstate(all="ignore"):
        ratios = targets / sea.today.levels
    odd = np.flatnonzero(~question.are_shares & (ratios < np.inf) & ((ratios > _UNLIKELY) | (ratios < 1 / _UNLIKELY)))
    for zone in odd[:3]:
        warnings.append(
            f"The target of {question.names[zone]}, {targets[zone]:g} {decision['unit']}, is {ratios[zone]:.2g} times "
            "today's level. Check its unit. A share of today's level is written with a per cent sign, as in 85%."
        )
    if (
        question.are_shares
        & (question.amounts < 0.5)
        & ~meets(np.array([z["lowest_reachable"] for z in decision["zones"]]), targets)
    ).any():
        warnings.append("A target of 15% means 15% of today's level. For a cut of 15%, write 85%.")
    if sea.dynamics.model.source and any(zone["today"] and zone["from_sources"] is None for zone in decision["zones"]):
        warnings.append(
            "With no discharge at all, a state falls below zero or a level is not finite, so the share that the "
            "sources support is not given. Where that also happens without one source, its contribution is of first "
            "order. Check the model's rates."
        )
    if sea.control_space.has_threshold.any():
        warnings.append(
            "Starting to treat a source has a cost of its own here, so many plans are each the cheapest among their "
            "neighbours. This one may not be the cheapest of all; --starts tries more."
        )
    return warnings
