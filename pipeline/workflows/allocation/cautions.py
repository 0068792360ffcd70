"""Warnings about a load allocation: targets that look mistaken, and plans that may not do what is shown."""

from collections.abc import Iterator

import numpy as np

from planktide.inputs.cells import CellInputs
from planktide.models.declaration.estimands import RIVER_SHARE
from planktide.models.targets.plans import meets
from planktide.models.targets.selection import MeasurePlanner
from planktide.models.targets.zones import ZoneLevels
from planktide.result.tables.columns import Arrays
from planktide.result.variables import level_labels
from planktide.workflows.allocation.search import LeastCostPlan, ZoneTargets

_LITTLE_LEFT = 0.2  # of a load's mean concentration over the year
_AT_A_BOUND = 1e-4  # of a control's range, or of a zone's level
_UNLIKELY = 5.0  # times today's level, above or below; such a target is probably in another unit


def cautions(cells: CellInputs, wanted: ZoneTargets, best: LeastCostPlan, zones: Arrays) -> Iterator[str]:
    response, model = best.response, cells.problem.model
    yield from _of_the_targets(wanted, response, np.asarray(zones["zone_lowest_reachable"]), level_labels(model)[1])
    if model.source and np.isnan(np.asarray(zones["zone_share_from_sources"])[response.today.levels != 0]).any():
        yield (
            "With no discharge at all, a state falls below zero or a level is not finite, so the share that the "
            "sources support is not given. Where that also happens without one source, its contribution is of first "
            "order. Check the model's rates."
        )
    if response.control_space.has_threshold.any():
        yield (
            "Starting to treat a source has a cost of its own here, so many plans are each the cheapest among their "
            "neighbours. This one may not be the cheapest of all; --starts tries more."
        )
    yield from _out_of_season(cells, response)
    if not isinstance(best.planner, MeasurePlanner):
        yield from _free_of_cost(best)


def _of_the_targets(wanted: ZoneTargets, response: ZoneLevels, lowest: np.ndarray, unit: str) -> Iterator[str]:
    targets = wanted.levels_for(response)
    with np.errstate(all="ignore"):
        ratios = targets / response.today.levels
    is_far_from_today = (ratios < np.inf) & ((ratios > _UNLIKELY) | (ratios < 1 / _UNLIKELY))
    for zone in np.flatnonzero(~wanted.are_shares & is_far_from_today)[:3]:
        yield (
            f"The target of {wanted.zones.names[zone]}, {targets[zone]:g} {unit}, is {ratios[zone]:.2g} times "
            "today's level. Check its unit. A share of today's level is written with a per cent sign, as in 85%."
        )
    looks_like_a_reduction = wanted.are_shares & (wanted.amounts < 0.5)
    if (looks_like_a_reduction & ~meets(lowest, targets)).any():
        yield "A target of 15% means 15% of today's level. For a cut of 15%, write 85%."


def _out_of_season(cells: CellInputs, response: ZoneLevels) -> Iterator[str]:
    """A river share that is one number for all months holds even when next to none of the load is left."""
    model, parameters = cells.problem.model, cells.parameters
    is_one_share = not cells.grid or model.calibrated.get(RIVER_SHARE) in {*parameters.numbers, *parameters.varying}
    if not (model.source and is_one_share):
        return
    for state, name in model.source.usual.items():
        by_month = np.broadcast_to(response.dynamics.values[name], (len(response.season) + 1, response.areas.shape[1]))
        in_zones = by_month[:-1] @ response.areas.sum(axis=0)
        if (left := response.season @ in_zones) < _LITTLE_LEFT * in_zones.mean():
            yield (
                f"In this season, the sources' {state} is only {left / in_zones.mean():.1%} of its mean over the year, "
                "but it is taken to support the same share of the chlorophyll. So the plan probably does less than is "
                "shown."
            )
            return


def _free_of_cost(best: LeastCostPlan) -> Iterator[str]:
    """If the plan uses a control that costs nothing, and has no need of all of it."""
    response, plan, reach = best.response, best.plan, abs(best.planner.jacobian)
    decisions = plan.outcome.decisions
    is_used = (abs(decisions - response.cheapest.decisions) > _AT_A_BOUND) & (reach.sum(axis=0) > 0)
    binds = plan.outcome.levels >= plan.constraints.limits - _AT_A_BOUND * plan.constraints.sizes
    is_all_needed = (np.minimum(decisions, 1 - decisions) < _AT_A_BOUND) & (1.0 * binds @ reach > 0)
    if (response.is_free_of_cost & is_used & ~is_all_needed).any():
        yield (
            "This plan uses a control that costs nothing, so other plans may do as well at the same cost, and this one "
            "may cut more than is needed. Give it the price that it really has."
        )
