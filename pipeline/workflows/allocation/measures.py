"""A plan of measures: what each does, what leaving it out would cost, and the next best plans."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from planktide.errors import RunError
from planktide.execution.sea.region import WaterRegion
from planktide.inputs.runs import GivenMeasures
from planktide.models.declaration.tracing import names_in
from planktide.models.targets.measures import IN
from planktide.models.targets.plans import Planner, meets
from planktide.models.targets.selection import ChosenOutcome, MeasurePlanner
from planktide.models.targets.zones import SimulatedOutcome, ZoneLevels
from planktide.result.tables.columns import Arrays
from planktide.workflows.allocation.search import LeastCostPlan

_NEXT_BEST = 3
_MOST_LEFT_OUT = 4000  # the chosen measures that are each tried without, times all the measures


def is_a_share_removed(region: WaterRegion, response: ZoneLevels) -> bool:
    """Whether the model's one control is the steady share of a source's one load that is removed."""
    model, sources = region.problem.model, region.sites[1]
    if not (model.source and len(model.controls) == len(sources.steady) == len(model.source.loads) == 1):
        return False
    untreated, cut = (response.control_space.discharge(np.full(sources.shape, share)) for share in (0.0, 0.3))
    return bool(np.allclose(cut, 0.7 * untreated) and not np.any(sources.lower))


def planner_for(given: GivenMeasures | None, region: WaterRegion, response: ZoneLevels) -> Callable[..., Planner]:
    """With measures, a source is cut beyond them only if the user gave it a price."""
    if given is None:
        return Planner
    source, inflows = region.problem.model.source, region.inputs.inflows
    if not (source and inflows and is_a_share_removed(region, response)):
        raise RunError(
            "--measures needs a control that is the share of a load that is removed, with a lower bound of 0."
        )
    measures, names = given.measures, inflows.points.names
    most = dict(zip(region.entering.tolist(), region.sites[1].most, strict=True))
    for name, own, lock in zip(measures.names, measures.sources.tolist(), measures.locked, strict=True):
        if own not in most or (lock == IN and not most[own]):
            fault = "does not enter this water" if own not in most else "cannot be cut, and yet it is locked in"
            raise RunError(f"The measure '{name}' is at {names[own]}, which {fault}. Remove it, or correct its source.")
    are_priced = np.zeros(len(region.entering), bool)
    for price in set(source.inputs) & names_in(source.cost):
        own_prices = np.atleast_2d(inflows.points.own.get(price, np.full(len(names), np.nan)))[0]
        are_priced |= (price in given.set_inputs) | ~np.isnan(own_prices[region.entering])
    entering = replace(measures, sources=np.searchsorted(region.entering, measures.sources))
    return partial(MeasurePlanner, measures=entering, are_priced=are_priced)


def at_its_own_cost(region: WaterRegion, outcome: SimulatedOutcome) -> WaterRegion:
    """Under a plan of measures, each source costs what its own and its further cut do."""
    if not isinstance(outcome, ChosenOutcome):
        return region
    rates = np.divide(outcome.costs, outcome.cuts, out=np.zeros(len(outcome.cuts)), where=outcome.cuts > 0)
    priced = copy(region)
    priced.inputs = region.inputs.at_rates(rates)
    return priced


def measure_arrays(region: WaterRegion, best: LeastCostPlan) -> Arrays:
    """It is empty for a plan that is not of measures."""
    planner, outcome = best.planner, best.outcome
    if not (isinstance(planner, MeasurePlanner) and isinstance(outcome, ChosenOutcome)):
        return {}
    measures, chosen, loads = planner.measures, outcome.choice.chosen, planner.loads
    shares = measures.shares(chosen, loads)
    within_bounds = np.minimum(outcome.cuts / np.maximum(measures.by_source(shares, len(loads)), 1e-300), 1)
    alone = measures.removes + measures.efficiency * loads[measures.sources]

    limits = np.minimum(best.plan.constraints.limits, best.aim.levels_for(best.response))
    # Other plans are sought only if this one is within its limits.
    could_go = (chosen > 0) & (measures.locked != IN) & meets(outcome.levels, limits).all()
    without = _extra_costs_without(np.flatnonzero(could_go), planner, outcome, limits)
    others = _next_best(planner, outcome, limits) if could_go.any() else []
    names = np.array(region.inputs.inflows.points.names if region.inputs.inflows else ())[region.entering]
    return {
        "measure_name": measures.names,
        "measure_source": names[measures.sources],
        "measure_source_position": measures.sources,
        "measure_group": measures.groups,
        "measure_removes": measures.removes,
        "measure_efficiency": measures.efficiency,
        "measure_is_divisible": measures.is_divisible,
        "measure_locked": measures.locked,
        "measure_full_cost": measures.cost,
        "measure_potential": np.minimum(alone, (loads * planner.most)[measures.sources]),
        "measure_chosen": chosen,
        "measure_tonnes_removed": shares * (within_bounds * loads)[measures.sources],
        "measure_cost_without": np.where(np.isinf(without), np.nan, without),
        "measure_is_needed": np.isinf(without),
        "alternative_cost": [other.cost for other in others],
        "alternative_chosen": [other.choice.chosen for other in others],
        "allocation_gap": planner.gap_of(outcome),
    }


def _extra_costs_without(
    candidates: np.ndarray, planner: MeasurePlanner, outcome: ChosenOutcome, limits: np.ndarray
) -> np.ndarray:
    """For each measure: infinite if no plan can do without it, and NaN if that was not tried."""
    measures = planner.measures
    spent = (outcome.choice.chosen * measures.cost)[candidates]
    dearest_first = candidates[np.argsort(-spent, kind="stable")]
    extra = np.full(len(measures), np.nan)
    for measure in dearest_first[: max(_MOST_LEFT_OUT // len(measures), 1)]:
        other = planner.cheapest_within(limits, outcome, [np.array([measure])], afresh=False)
        extra[measure] = max(other.cost - outcome.cost, 0) if other else np.inf
    return extra


def _next_best(planner: MeasurePlanner, outcome: ChosenOutcome, limits: np.ndarray) -> list[ChosenOutcome]:
    """The cheapest first. Each lacks some measure of every plan before it."""
    others: list[ChosenOutcome] = []
    while len(others) < _NEXT_BEST:
        unlike = [np.flatnonzero(own.choice.chosen == 1) for own in (outcome, *others)]
        if not all(map(len, unlike)) or not (other := planner.cheapest_within(limits, outcome, unlike, afresh=False)):
            break
        others.append(other)
    return sorted(others, key=lambda other: other.cost)
