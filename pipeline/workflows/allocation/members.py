"""How a load allocation fares in each member of an ensemble, and what the best allocation would be in each."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from planktide.errors import RunError
from planktide.execution.ensemble import replay
from planktide.execution.sea.region import WaterRegion
from planktide.execution.workers import Workers
from planktide.inputs.sea import WaterInputs
from planktide.models.declaration.estimands import RIVER_SHARE, SHARE_DEVIATION
from planktide.models.ensemble import Ensemble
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
    ensemble: Ensemble, region: WaterRegion, wanted: ZoneTargets, best: LeastCostPlan, workers: Workers
) -> tuple[Arrays, SourceArrays]:
    """Each member's draws and outcomes; and for each source, the range of the members' own best plans."""
    planner_of = partial(best.planner_of, jacobian=best.planner.jacobian)
    under = partial(_under_one_member, region.inputs, wanted, best.aim, planner_of, best.outcome.schedule, best.prices)
    members = replay(ensemble, under, workers)
    if isinstance(best.planner, MeasurePlanner):  # whose costs are the user's own, and are not varied
        members["member_cost"] = np.full(len(ensemble), best.outcome.cost)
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


def member_levels(ensemble: Ensemble, region: WaterRegion, best: LeastCostPlan, workers: Workers) -> np.ndarray:
    """Under the plan, along (members, zones)."""
    return replay(ensemble, partial(_levels, region.inputs, best.aim, best.outcome.schedule), workers)["levels"]


def _levels(water: WaterInputs, wanted: ZoneTargets, schedule: np.ndarray, draws: Mapping[str, float]) -> Arrays:
    response = water.varied(draws).load_response(wanted.zones.areas)
    return {"levels": response.under(schedule).levels}


def with_ensemble(compliance: Compliance, ensemble: Ensemble, best: LeastCostPlan, levels: ArrayLike) -> Compliance:
    """With the spread of the members' `levels`, which has the river share's error if they draw that."""
    names = best.response.dynamics.model.calibrated
    draws_the_share = any(names.get(estimand) in ensemble.draws for estimand in (RIVER_SHARE, SHARE_DEVIATION))
    return compliance.with_spread_of(np.asarray(levels), best.outcome.levels, draws_the_share)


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
    _, own = aim.allocate(planner_of(response, settled=_SETTLED), LeastCost(followed, prices, False, 0))
    control_space, sources = response.control_space, response.control_space.sources
    controls = control_space.split(own.outcome.schedule)[1].mean(axis=0)
    idle = control_space.split(response.cheapest.schedule)[1].mean(axis=0)
    return {
        "member_level": followed.levels,
        "member_met": meets(followed.levels, wanted.levels_for(response)),
        "member_cost": followed.cost,
        "member_converged": own.solution.converged,
        "member_reachable": (own.outcome.levels <= targets + 2 * _SETTLED * abs(targets)).all(),
        "member_least_cost": own.outcome.cost,
        "controls": controls,  # of its own best plan, along (controls, sources), as means over the steps
        "acts": (abs(controls - idle) > _ACTS * (sources.upper - sources.lower).max(axis=0)).any(axis=0),
    }
