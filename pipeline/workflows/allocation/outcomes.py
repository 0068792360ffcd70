"""What a load allocation does for each zone, and what each source contributes."""

from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.execution.regions import Schedules
from planktide.execution.sea.description import is_filled
from planktide.execution.sea.region import WaterRegion
from planktide.inputs.runs import AllocationInputs
from planktide.models.declaration.estimands import BASELINE
from planktide.models.declaration.inputs import plain_defaults
from planktide.models.declaration.tracing import names_in
from planktide.models.targets.compliance import Compliance
from planktide.models.targets.plans import meets
from planktide.models.targets.programme import Choice
from planktide.models.targets.selection import MeasurePlanner
from planktide.models.targets.zones import SimulatedOutcome
from planktide.result.calibration import ASSUMED
from planktide.result.sources import CONTRIBUTION, HAS_DEFAULT_BOUND, IS_BACKGROUND, IS_EXACT, SourceArrays, ranks_of
from planktide.result.tables.allocation import curve_arrays
from planktide.result.tables.columns import Arrays
from planktide.result.variables import VALUE_PER_TONNE
from planktide.workflows.allocation.search import LeastCostPlan, ZoneTargets
from planktide.workflows.allocation.years import tested_as

_MOST_CURVES = 6


def zone_arrays(inputs: AllocationInputs, region: WaterRegion, wanted: ZoneTargets, best: LeastCostPlan) -> Arrays:
    """The variables of `allocation_dataset` that every plan has."""
    response, plan, model, zones = best.response, best.plan, region.problem.model, wanted.zones
    today, levels, targets = response.today.levels, plan.outcome.levels, wanted.levels_for(response)
    has_target = targets < np.inf
    is_met = meets(levels, targets)
    lowest = np.minimum(best.lowest, levels)
    is_priced = has_target & is_met & (not inputs.measures) & (plan.budget is None or plan.needed <= plan.budget)
    nothing, areas = np.full(len(today), np.nan), response.areas.sum(axis=1)
    from_sources = nothing
    if model.source:
        background = response.dynamics.outlets.untreated * _is_background(region)
        from_sources = (today - response.levels_given(background)) / np.where(today, today, np.nan)
    is_unobserved = region.inputs.gaps.get(model.calibrated.get(BASELINE, ""), False) | is_filled(region.inputs)
    tested = tested_as(inputs, wanted)
    return {
        "zone_name": zones.names,
        "zone_position": 1.0 * zones.positions if inputs.zones else nothing,
        "zone_area_km2": areas if inputs.cells.has_areas else nothing,
        "zone_level_uncontrolled": today,
        "zone_level_controlled": levels,
        "zone_target": np.where(has_target, targets, np.nan),
        "zone_growth": wanted.growth * np.ones(len(today)),
        "zone_needs_years": has_target & ~wanted.are_shares & (inputs.record is not None),
        "zone_lowest_reachable": lowest,
        "zone_shadow_price": np.where(is_priced, plan.solution.prices, np.nan),
        "zone_share_from_sources": np.where(np.isfinite(from_sources), from_sources, np.nan),
        "zone_share_filled": response.areas @ is_unobserved / areas,
        "zone_evidence": [ASSUMED if place is None else inputs.evidence[place]["evidence"] for place in tested],
        "zone_in_calibration": np.array(tested, float),
        **_cost_curves(best, lowest, has_target),
        **_uniform_reduction(best, has_one_control=len(model.controls) == 1),
        "allocation_months": " ".join(map(str, inputs.targets.months)),
        "allocation_is_yearly": bool(model.drifting) and np.isclose(response.dynamics.years * len(response.season), 1),
        "allocation_cost": plan.outcome.cost,
        "allocation_budget": np.nan if plan.budget is None else plan.budget,
        "allocation_cost_needed": plan.needed,
        "allocation_converged": plan.solution.converged,
        "allocation_steps": plan.solution.steps,
        "allocation_default_prices": " ".join(_default_prices(region, best)),
    }


def own_outcome(inputs: AllocationInputs, best: LeastCostPlan, own_plan: Schedules) -> SimulatedOutcome:
    """Beside measures, a plan's cuts are further ones."""
    schedule = np.broadcast_to(best.response.control_space.join(*own_plan), best.outcome.schedule.shape)
    if not (inputs.measures and isinstance(best.planner, MeasurePlanner)):
        return best.response.under(schedule.copy())
    if np.ptp(schedule, axis=0).any() or np.where(best.planner.are_priced, 0, schedule[0]).any():
        raise RunError(
            "Beside --measures, your plan can cut only a source that has a price. Give it one, or list measures."
        )
    return best.planner.outcome_of(Choice(inputs.measures.own_choice, schedule[0]))


def own_plan_arrays(own: SimulatedOutcome, compliance: Compliance, targets: np.ndarray) -> Arrays:
    chance = np.where(targets < np.inf, compliance.chance(own.levels, targets), np.nan)
    return {"allocation_cost_planned": own.cost, "zone_level_planned": own.levels, "zone_chance_planned": chance}


def _cost_curves(best: LeastCostPlan, lowest: np.ndarray, has_target: np.ndarray) -> Arrays:
    """Of the zones that cost most at the margin, then of others with a target, then of those that respond most."""
    today, zones = best.response.today.levels, range(len(lowest))
    order = np.lexsort((lowest / np.where(today, today, 1), ~has_target, -best.prices * abs(today)))
    curves = {zone: best.planner.curve(zone, lowest[zone]) for zone in order[:_MOST_CURVES].tolist()}
    uniform = best.planner.uniform_curve()
    uniform_curves = {zone: [(outcome.levels[zone], outcome.cost) for outcome in uniform] for zone in curves}
    return curve_arrays([curves.get(zone, []) for zone in zones], [uniform_curves.get(zone, []) for zone in zones])


def _uniform_reduction(best: LeastCostPlan, has_one_control: bool) -> Arrays:
    """The one that does as well as the plan, if any does."""
    constraints = best.plan.constraints
    reached = replace(constraints, limits=np.maximum(constraints.limits, best.outcome.levels))
    if not (uniform := best.planner.uniform(reached)):
        return {"allocation_uniform_level": np.nan, "allocation_uniform_cost": np.nan}
    _, outcome = uniform
    level = outcome.schedule.max() if has_one_control else np.nan
    return {"allocation_uniform_level": level, "allocation_uniform_cost": outcome.cost}


def _is_background(region: WaterRegion) -> np.ndarray:
    loads = region.inputs.periodic_loads
    return loads.is_background[region.entering] if loads else np.zeros(len(region.entering), bool)


def _takes_the_default(region: WaterRegion, name: str) -> np.ndarray:
    """For each source that a plan can act at. A rerun sets each default, so one is known by its value."""
    sources, inflows, default = region.sites[1], region.inputs.inflows, plain_defaults(region.problem.model).get(name)
    own = inflows.points.own.get(name) if inflows else None
    lacks_its_own = True if own is None else np.isnan(np.atleast_2d(own)[:, region.entering]).any(axis=0)
    can_act = (sources.sizes > 0) & np.broadcast_to(sources.upper > sources.lower, sources.shape).any(axis=(0, 1))
    return np.asarray(np.atleast_2d((sources.values[name] == default) & lacks_its_own & can_act).any(axis=0))


def _default_prices(region: WaterRegion, best: LeastCostPlan) -> list[str]:
    """Those that some source takes from the model."""
    source = region.problem.model.source
    prices = [name for name in source.inputs if name in names_in(source.cost)] if source else []
    return [name for name in prices if (_takes_the_default(region, name) & best.planner.are_priced).any()]


def source_arrays(region: WaterRegion, best: LeastCostPlan, known: SourceArrays) -> SourceArrays:
    """The source apportionment, what a tonne less at each source would save, and the sources' ranks."""
    response, plan = best.response, best.plan
    falls, is_exact = response.apportionment()
    untreated = response.dynamics.outlets.untreated
    # For one tonne over the whole run, spread over the steps and loads as the source's own are
    mix = np.where(untreated.any(axis=(0, 1)), untreated, 1)
    gradient = response.discharge_gradient(plan.outcome, plan.solution.prices)
    value = (gradient * mix).sum(axis=(0, 1)) / mix.sum(axis=(0, 1))
    shares = (falls / np.where(response.today.levels, response.today.levels, 1)[:, None]).sum(axis=0)
    # In single precision, so that equal sources keep their table's order, whatever the last bits say.
    keys = np.array([-np.arange(len(shares)), shares, known["tonnes_removed"]], np.float32)
    order = np.lexsort(keys).argsort()
    is_background, controls = _is_background(region), region.sites[1].controls
    by_default = np.any([_takes_the_default(region, f"{control}_max") for control in controls], axis=0)
    return {
        IS_BACKGROUND: 1.0 * is_background,
        HAS_DEFAULT_BOUND: 1.0 * (by_default & best.planner.are_priced),
        CONTRIBUTION: falls,
        IS_EXACT: 1.0 * is_exact,
        VALUE_PER_TONNE: value / response.dynamics.years * (np.nan if isinstance(best.planner, MeasurePlanner) else 1),
        "rank": ranks_of(1.0 * order, known["load"] * ~is_background),
    }
