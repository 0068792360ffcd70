"""How a load allocation fares in each member of an ensemble, and what the best allocation would be in each."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from planktide.errors import RunError
from planktide.execution.ensemble import replay
from planktide.execution.sea.region import WaterRegion
from planktide.execution.workers import Workers
from planktide.inputs.ensemble import Ensemble
from planktide.inputs.sea import WaterInputs
from planktide.models.declaration.estimands import RIVER_SHARE, SHARE_DEVIATION
from planktide.models.targets.compliance import Compliance
from planktide.models.targets.least_cost import LeastCost
from planktide.models.targets.plans import Planner, meets
from planktide.models.targets.selection import MeasurePlanner
from planktide.result.sources import SHARE_TREATED, SourceArrays, percentile_key
from planktide.result.tables.columns import Arrays, draw_arrays
from planktide.workflows.allocation.search import LeastCostPlan, ZoneTargets

_SETTLED = 2e-5  # of its cost and levels; a member's plan is only one of many in a percentile
_ACTS = 0.005  # of a control's range, from which a source counts as treated


def ensemble_arrays(
    ensemble: Ensemble,
    region: WaterRegion,
    wanted: ZoneTargets,
    aim: ZoneTargets,
    found: LeastCostPlan,
    planner_of: Callable[..., Planner],
    workers: Workers,
) -> tuple[Arrays, SourceArrays]:
    """Each member's draws and outcomes; and for each source, the range of the members' own best plans.

    Those plans have the `aim`, which is the `wanted` targets less any margin of safety.
    """
    schedule, prices = found.plan.outcome.schedule, found.plan.solution.prices
    planner_of = partial(planner_of, jacobian=found.planner.jacobian)
    under = partial(_under_one_member, region.inputs, wanted, aim, planner_of, schedule, prices)
    members = replay(ensemble, under, workers)
    if isinstance(found.planner, MeasurePlanner):  # whose costs are the user's own, and are not varied
        members["member_cost"] = np.full(len(ensemble), found.plan.outcome.cost)
    if not np.isfinite(members["member_level"]).all():
        raise RunError("Under some values of --vary, the plan takes a state below zero. Narrow its ranges.")

    is_solved, of_sources = members["member_converged"], {}
    controls, acts = members.pop("controls")[is_solved], members.pop("acts")[is_solved]
    if len(region.entering) and is_solved.any():
        of_sources[SHARE_TREATED] = acts.mean(axis=0)
        for name, values in zip(region.sites[1].controls, controls.swapaxes(0, 1), strict=True):
            of_sources |= {percentile_key(name, level): np.percentile(values, level, axis=0) for level in (10, 90)}
    has_fitted_error = bool(set(ensemble.draws) - set(ensemble.ranges))
    of_zones = {**draw_arrays(ensemble.draws, ensemble.ranges), **members}
    return of_zones | {"allocation_has_fitted_error": has_fitted_error}, of_sources


def member_levels(
    ensemble: Ensemble, region: WaterRegion, wanted: ZoneTargets, found: LeastCostPlan, workers: Workers
) -> np.ndarray:
    """Under the plan, along (members, zones)."""
    return replay(ensemble, partial(_levels, region.inputs, wanted, found.plan.outcome.schedule), workers)["levels"]


def _levels(water: WaterInputs, wanted: ZoneTargets, schedule: np.ndarray, draws: Mapping[str, float]) -> Arrays:
    response = water.varied(draws).load_response(wanted.zones.areas)
    return {"levels": response.under(schedule).levels}


def with_ensemble(compliance: Compliance, ensemble: Ensemble, found: LeastCostPlan, levels: ArrayLike) -> Compliance:
    """With the spread of the members' `levels`, which has the river share's error if they draw that."""
    names = found.response.dynamics.model.calibrated
    draws_the_share = any(names.get(estimand) in ensemble.draws for estimand in (RIVER_SHARE, SHARE_DEVIATION))
    return compliance.with_spread_of(np.asarray(levels), found.plan.outcome.levels, draws_the_share)


def _under_one_member(
    water: WaterInputs,
    wanted: ZoneTargets,
    aim: ZoneTargets,
    planner_of: Callable[..., Planner],
    schedule: np.ndarray,
    prices: np.ndarray,
    draws: Mapping[str, float],
) -> Arrays:
    """The run's own plan has the `schedule`, and those shadow `prices`. The member's search starts from both."""
    response = water.varied(draws).load_response(wanted.zones.areas)
    followed, targets = response.under(schedule), aim.levels_for(response)
    _, best = aim.allocate(planner_of(response, settled=_SETTLED), LeastCost(followed, prices, False, 0))
    control_space, sources = response.control_space, response.control_space.sources
    controls = control_space.split(best.outcome.schedule)[1].mean(axis=0)
    idle = control_space.split(response.cheapest.schedule)[1].mean(axis=0)
    return {
        "member_level": followed.levels,
        "member_met": meets(followed.levels, wanted.levels_for(response)),
        "member_cost": followed.cost,
        "member_converged": best.solution.converged,
        "member_reachable": (best.outcome.levels <= targets + 2 * _SETTLED * abs(targets)).all(),
        "member_least_cost": best.outcome.cost,
        "controls": controls,  # of its own best plan, along (controls, sources), as means over the steps
        "acts": (abs(controls - idle) > _ACTS * (sources.upper - sources.lower).max(axis=0)).any(axis=0),
    }
