"""Find the load allocation for a run's targets, follow it in all the water, and describe what it does for each zone."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planktide.execution.regions import Schedules, Solved, solve_region
from planktide.execution.sea.description import is_filled
from planktide.execution.sea.region import WaterRegion
from planktide.execution.targets.members import add_ranges
from planktide.execution.targets.years import observed_years
from planktide.execution.targets.zones import ZoneTargets, zone_targets
from planktide.execution.workers import Workers
from planktide.inputs.job import Job, LoadHistory, Targets
from planktide.models.declaration.inputs import plain_defaults
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import names_in
from planktide.models.targets.plans import LoadAllocation, Planner, meets
from planktide.models.targets.zones import SimulatedOutcome, ZoneLevels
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


class Allocated(NamedTuple):
    solved: Solved  # under the plan
    decision: Decision
    warnings: list[str]


class _Planned(NamedTuple):
    """A plan, with what it was found by."""

    response: ZoneLevels
    planner: Planner[SimulatedOutcome]
    lowest: np.ndarray  # that each zone can reach
    plan: LoadAllocation[SimulatedOutcome]


def solve_for_targets(
    job: Job,
    targets: Targets,
    history: LoadHistory | None,
    region: WaterRegion,
    zones: Sequence[ZoneCells],
    own_plan: Schedules | None,
    workers: Workers,
) -> Allocated:
    """With a `history` of loads, the plan is tried on its years too."""
    wanted = zone_targets(job, targets, region, zones)
    response, planner, _, plan = planned = _planned(region, wanted)
    schedules = response.control_space.split(plan.outcome.schedule)
    solved = solve_region(job.problem, region, schedules, dtype=job.dtype, in_detail=True)

    decision = _decision(job, region, wanted, planned, history)
    if own_plan is not None:
        followed = response.under(response.control_space.join(*own_plan) + 0 * plan.outcome.schedule)
        decision["planned_cost"] = followed.cost
        for zone, level in zip(decision["zones"], followed.levels.tolist(), strict=True):
            zone["planned"] = level
    if solved.sources:
        solved.sources |= _of_sources(response, plan, solved.sources)
    if job.members:
        add_ranges(job, region, wanted, planner.jacobian, plan, decision, solved.sources, workers)
    warnings = [
        *wanted.warnings,
        *_warnings(wanted, response, decision),
        *_out_of_season(job, response),
        *_free_of_cost(planner, plan),
    ]
    return Allocated(solved, decision, warnings)


def _planned(region: WaterRegion, wanted: ZoneTargets) -> _Planned:
    """An ODE's plan is made again until it is on the sub-steps that following it will take."""
    response = region.load_response(wanted.areas, wanted.season)
    while True:
        planner = Planner(response)
        lowest, plan = wanted.allocate(planner, starts=region.problem.starts)
        if (resolved := region.resolved_for(response, plan.outcome.schedule)) is response:
            return _Planned(response, planner, lowest, plan)
        response = resolved


def _decision(
    job: Job, region: WaterRegion, wanted: ZoneTargets, planned: _Planned, history: LoadHistory | None
) -> Decision:
    response, planner, lowest, plan = planned
    model, outcome = job.problem.model, plan.outcome
    today, targets = response.today.levels, wanted.levels_for(response)
    has_target, is_met = targets < np.inf, meets(outcome.levels, targets)
    lowest = np.minimum(lowest, outcome.levels)
    # Those that cost most at the margin come first, then any other with a target, and then those that respond most.
    order = np.lexsort((lowest / np.where(today, today, 1), ~has_target, -plan.solution.prices * abs(today)))
    curves = {zone: planner.curve(zone, lowest[zone]) for zone in order[:_MOST_CURVES].tolist()}
    uniform_curve = planner.uniform_curve()
    years = observed_years(region, response, outcome.schedule, history, wanted.months) if history else None
    without_sources = response.without_sources() if model.source else np.full(len(today), np.nan)
    gaps = region.inputs.gaps.get(BASELINE, False) | is_filled(region.inputs)
    filled, areas = response.areas @ gaps / response.areas.sum(axis=1), response.areas.sum(axis=1)

    zones = []
    for zone, position in enumerate(wanted.positions.tolist()):
        tested = _response_in(job, wanted.names[zone], position)
        is_priced = has_target[zone] and is_met[zone] and (plan.budget is None or plan.needed <= plan.budget)
        zones.append(
            ZoneDecision(
                zone=wanted.names[zone],
                position=position if job.zones else None,
                area_km2=float(areas[zone]) if job.grid else None,
                today=float(today[zone]),
                level=float(outcome.levels[zone]),
                target=float(targets[zone]) if has_target[zone] else None,
                met=bool(is_met[zone]) if has_target[zone] else None,
                lowest_reachable=float(lowest[zone]),
                shadow_price=float(plan.solution.prices[zone]) if is_priced else None,
                from_sources=_share(today[zone] - without_sources[zone], today[zone]),
                share_filled=float(filled[zone]),
                evidence=tested["evidence"] if tested else ASSUMED,
                response=tested,
                curve=curves.get(zone, []),
                uniform_curve=[(float(own.levels[zone]), own.cost) for own in uniform_curve if zone in curves],
                years=years[zone] if years else [],
            )
        )
    level, unit = variables.level_labels(model)
    return Decision(
        level=level,
        unit=unit,
        months=list(wanted.months),
        is_yearly=bool(model.drifting) and bool(np.isclose(response.dynamics.years * response.dynamics.steps, 1)),
        cost=outcome.cost,
        budget=plan.budget,
        needed=plan.needed,
        converged=plan.solution.converged,
        steps=plan.solution.steps,
        uniform=_uniform(planner, plan, model),
        default_prices=_default_prices(region),
        zones=zones,
    )


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole and np.isfinite(part) else None


def _uniform(planner: Planner[SimulatedOutcome], plan: LoadAllocation, model: Model) -> Uniform | None:
    """The uniform load reduction that does as well as the plan, if any does."""
    reached = np.maximum(plan.constraints.limits, plan.outcome.levels)
    if not (found := planner.uniform(replace(plan.constraints, limits=reached))):
        return None
    _, outcome = found
    return Uniform(level=float(outcome.schedule.max()) if len(model.controls) == 1 else None, cost=outcome.cost)


def _response_in(job: Job, name: str, position: int) -> ZoneResponse | None:
    """The calibration's test of a zone, if it had one of the same name and outline."""
    tested = job.calibration["response"]["zones"] if job.calibration and "response" in job.calibration else []
    outline = outline_of(job.zone_shapes[position] if job.zones else None)
    return next((own for own in tested if own["outline"] == outline and (outline or own["zone"] == name)), None)


def _default_prices(region: WaterRegion) -> list[str]:
    """Those that some source takes from the model. A rerun sets each default, so it is known by its value."""
    model, sources, inflows = region.problem.model, region.sites[1], region.inputs.inflows
    if not (model.source and inflows):
        return []
    defaults, is_counted = plain_defaults(model), sources.sizes > 0

    def is_default(name: str) -> np.ndarray:
        own = inflows.points.own.get(name)
        lacks_its_own = True if own is None else np.isnan(np.atleast_2d(own)[:, inflows.kept]).any(axis=0)
        return np.asarray((sources.values[name] == defaults[name]) & lacks_its_own)

    prices = [name for name in model.source.inputs if name in names_in(model.source.cost) and name in defaults]
    return [name for name in prices if np.any(is_default(name) & is_counted)]


def _of_sources(response: ZoneLevels, plan: LoadAllocation, known: SourceArrays) -> SourceArrays:
    falls, is_exact = response.apportionment()
    untreated = response.dynamics.outlets.untreated
    # For one tonne over the whole run, spread over the steps and loads as the source's own are
    mix = np.where(untreated.any(axis=(0, 1)), untreated, 1)
    value = (response.discharge_gradient(plan.outcome, plan.solution.prices) * mix).sum(axis=(0, 1)) / mix.sum(
        axis=(0, 1)
    )
    shares = (falls / np.where(response.today.levels, response.today.levels, 1)[:, None]).sum(axis=0)
    order = np.lexsort((shares, known["tonnes_removed"])).argsort()
    return {
        CONTRIBUTION: falls,
        IS_EXACT: 1.0 * is_exact,
        variables.VALUE_PER_TONNE: value / response.dynamics.years,
        "rank": ranks_of(1.0 * order, known["load"]),
    }


def _out_of_season(job: Job, response: ZoneLevels) -> list[str]:
    """A river share that is one number for all months holds even when next to none of the load is left."""
    source, values = job.problem.model.source, response.dynamics.values
    if not (source and (job.is_bay or RIVER_SHARE in {*job.numbers, *job.varying})):
        return []
    for state, name in source.usual.items():
        by_month = np.broadcast_to(values[name], (len(response.season) + 1, response.areas.shape[1]))[:-1]
        in_zones = by_month @ response.areas.sum(axis=0)
        if (left := response.season @ in_zones) < _LITTLE_LEFT * in_zones.mean():
            return [
                f"In this season, the sources' {state} is only {left / in_zones.mean():.1%} of its mean over the year, "
                "but it is taken to support the same share of the chlorophyll. So the plan probably does less than is "
                "shown."
            ]
    return []


def _free_of_cost(planner: Planner, plan: LoadAllocation) -> list[str]:
    """A warning, if the plan uses a control that costs nothing, and has no need of all of it."""
    response, outcome, reach = planner.response, plan.outcome, abs(planner.jacobian)
    at = outcome.decisions
    is_used = (abs(at - response.cheapest.decisions) > _AT_A_BOUND) & (reach.sum(axis=0) > 0)
    binds = outcome.levels >= plan.constraints.limits - _AT_A_BOUND * plan.constraints.sizes
    is_all_needed = (np.minimum(at, 1 - at) < _AT_A_BOUND) & (1.0 * binds @ reach > 0)
    if not (response.is_free_of_cost & is_used & ~is_all_needed).any():
        return []
    return [
        "This plan uses a control that costs nothing, so other plans may do as well at the same cost, and this one "
        "may cut more than is needed. Give it the price that it really has."
    ]


def _warnings(wanted: ZoneTargets, response: ZoneLevels, decision: Decision) -> list[str]:
    warnings, targets = [], wanted.levels_for(response)
    with np.errstate(all="ignore"):
        ratios = targets / response.today.levels
    odd = np.flatnonzero(~wanted.are_shares & (ratios < np.inf) & ((ratios > _UNLIKELY) | (ratios < 1 / _UNLIKELY)))
    for zone in odd[:3]:
        warnings.append(
            f"The target of {wanted.names[zone]}, {targets[zone]:g} {decision['unit']}, is {ratios[zone]:.2g} times "
            "today's level. Check its unit. A share of today's level is written with a per cent sign, as in 85%."
        )
    is_reachable = meets(np.array([zone["lowest_reachable"] for zone in decision["zones"]]), targets)
    looks_like_a_reduction = wanted.are_shares & (wanted.amounts < 0.5)
    if (looks_like_a_reduction & ~is_reachable).any():
        warnings.append("A target of 15% means 15% of today's level. For a cut of 15%, write 85%.")
    if response.dynamics.model.source and any(
        zone["today"] and zone["from_sources"] is None for zone in decision["zones"]
    ):
        warnings.append(
            "With no discharge at all, a state falls below zero or a level is not finite, so the share that the "
            "sources support is not given. Where that also happens without one source, its contribution is of first "
            "order. Check the model's rates."
        )
    if response.control_space.has_threshold.any():
        warnings.append(
            "Starting to treat a source has a cost of its own here, so many plans are each the cheapest among their "
            "neighbours. This one may not be the cheapest of all; --starts tries more."
        )
    return warnings
