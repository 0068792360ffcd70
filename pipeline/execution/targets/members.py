"""How a load allocation fares in each member of an ensemble, and what the best allocation would be in each."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.execution.sea.region import WaterRegion
from planktide.execution.targets.zones import ZoneTargets
from planktide.execution.workers import Workers
from planktide.inputs.job import Job
from planktide.inputs.sea import WaterInputs
from planktide.models.errors import ModelError
from planktide.models.targets.least_cost import LeastCost
from planktide.models.targets.plans import LoadAllocation, Planner, meets
from planktide.models.targets.zones import SimulatedOutcome
from planktide.result.calibration import SHARE_DEVIATION
from planktide.result.decision import Decision, DecisionRanges, ZoneRanges
from planktide.result.sources import SHARE_TREATED, SourceArrays, percentile_key

_SETTLED = 2e-5  # of its cost and levels; a member's plan is only one of many in a percentile
_ACTS = 0.005  # of a control's range, from which a source counts as treated


class _MemberResult(NamedTuple):
    """Under one draw of the parameters."""

    levels: np.ndarray  # under the run's own plan
    is_met: np.ndarray
    cost: float
    converged: bool  # from here on, of the member's own best plan
    is_reachable: bool
    least_cost: float
    controls: np.ndarray  # (controls, sources), as means over the steps
    acts: np.ndarray  # at each source


def _replay(
    inputs: WaterInputs,
    zones: ZoneTargets,
    jacobian: sparse.csr_array,
    schedule: np.ndarray,
    prices: np.ndarray,
    own: Mapping[str, float],
) -> _MemberResult:
    """The run's own plan has the `schedule`, and those shadow `prices`. The member's search starts from both."""
    try:
        response = inputs.varied(own).load_response(zones.areas, zones.season)
        followed, targets = response.under(schedule), zones.levels_for(response)
        _, best = zones.allocate(Planner(response, jacobian, _SETTLED), LeastCost(followed, prices, False, 0))
    except (ModelError, RunError) as error:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in own.items())
        raise RunError(
            f"One set of values of --vary ({values}) cannot be run, so narrow its ranges. {error}"
        ) from error
    control_space, sources = response.control_space, response.control_space.sources
    controls = control_space.split(best.outcome.schedule)[1].mean(axis=0)
    idle = control_space.split(response.cheapest.schedule)[1].mean(axis=0)
    return _MemberResult(
        levels=followed.levels,
        is_met=meets(followed.levels, targets),
        cost=followed.cost,
        converged=best.solution.converged,
        is_reachable=bool((best.outcome.levels <= targets + 2 * _SETTLED * abs(targets)).all()),
        least_cost=best.outcome.cost,
        controls=controls,
        acts=(abs(controls - idle) > _ACTS * (sources.upper - sources.lower).max(axis=0)).any(axis=0),
    )


def add_ranges(
    job: Job,
    region: WaterRegion,
    zones: ZoneTargets,
    jacobian: sparse.csr_array,
    plan: LoadAllocation[SimulatedOutcome],
    decision: Decision,
    sources: SourceArrays,
    workers: Workers,
) -> None:
    """To the `decision`, and to the `sources`."""
    draws = [{name: float(values[i]) for name, values in job.members.items()} for i in range(job.member_count)]
    work = partial(_replay, region.inputs, zones, jacobian, plan.outcome.schedule, plan.solution.prices)
    members = list(workers.each(work, draws, "Replaying", "member"))
    # Both are along (members, zones).
    levels, is_met = np.array([member.levels for member in members]), np.array([member.is_met for member in members])
    if not np.isfinite(levels).all():
        raise RunError("Under some values of --vary, the plan takes a state below zero. Narrow its ranges.")

    has_target = zones.amounts < np.inf
    for position, zone in enumerate(decision["zones"]):
        low, high = _ends(levels[:, position])
        chance = float(is_met[:, position].mean()) if has_target[position] else None
        zone["ranges"] = ZoneRanges(chance_met=chance, low=low, high=high)
    solved = [member for member in members if member.converged]
    reachable = [member for member in solved if member.is_reachable]
    decision["ranges"] = DecisionRanges(
        members=job.member_count,
        varied=dict(job.ranges),
        has_fitted_error=SHARE_DEVIATION in set(job.members) - set(job.ranges),
        chance_all_met=float(is_met.all(axis=1).mean()) if has_target.any() else None,
        cost=_ends([member.cost for member in members]),
        share_reachable=len(reachable) / max(len(solved), 1),
        least_cost=_ends([member.least_cost for member in reachable]) if reachable else None,
        unsolved=len(members) - len(solved),
    )
    if sources and solved:
        sources[SHARE_TREATED] = np.mean([member.acts for member in solved], axis=0)
        for position, name in enumerate(region.sites[1].controls):
            values = [member.controls[position] for member in solved]
            sources |= {percentile_key(name, level): np.percentile(values, level, axis=0) for level in (10, 90)}


def _ends(values: np.ndarray | list[float]) -> tuple[float, float]:
    low, high = np.percentile(values, [10, 90]).tolist()
    return low, high
