"""How a plan for targets fares under other values of what is uncertain, and what the best plan would be under each."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.execution.sea.region import SeaRegion
from planktide.execution.targets.question import ZoneTargets
from planktide.execution.workers import Workers
from planktide.inputs.job import Job
from planktide.inputs.sea import SeaInputs
from planktide.models.errors import ModelError
from planktide.models.targets.least_cost import LeastCost
from planktide.models.targets.plans import LoadAllocation, Planner, meets
from planktide.result.calibration import SHARE_DEVIATION
from planktide.result.decision import Decision, DecisionRanges, ZoneRanges
from planktide.result.sources import SHARE_TREATED, SourceArrays, percentile_key

_SETTLED = 2e-5  # of its cost and levels; a member's plan is only one of many in a percentile
_ACTS = 0.005  # of a control's range, from which a source counts as treated


class _Member(NamedTuple):
    levels: np.ndarray  # under the run's own plan
    is_met: np.ndarray
    cost: float
    converged: bool  # from here on, of the member's own best plan
    is_reachable: bool
    least_cost: float
    controls: np.ndarray  # (controls, sources), as means over the steps
    acts: np.ndarray  # at each source


def _member(
    inputs: SeaInputs, question: ZoneTargets, jacobian: sparse.csr_array, plan: LoadAllocation, own: Mapping[str, float]
) -> _Member:
    try:
        sea = question.on(inputs.varied(own))
        followed, targets = sea.under(plan.outcome.schedule), question.levels_for(sea)
        planner = Planner(sea, jacobian, _SETTLED)
        _, best = question.answered_by(planner, LeastCost(followed, plan.found.prices, False, 0))
    except (ModelError, RunError) as error:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in own.items())
        raise RunError(
            f"One set of values of --vary ({values}) cannot be run, so narrow its ranges. {error}"
        ) from error
    sources = sea.control_space.sources
    controls, idle = (
        sea.control_space.split(outcome.schedule)[1].mean(axis=0) for outcome in (best.outcome, sea.cheapest)
    )
    acts = (abs(controls - idle) > _ACTS * (sources.upper - sources.lower).max(axis=0)).any(axis=0)
    is_reachable = bool((best.outcome.levels <= targets + 2 * _SETTLED * abs(targets)).all())
    own_best = best.found.converged, is_reachable, best.outcome.cost, controls, acts
    return _Member(followed.levels, meets(followed.levels, targets), followed.cost, *own_best)


def add_ranges(
    job: Job,
    region: SeaRegion,
    question: ZoneTargets,
    planner: Planner,
    plan: LoadAllocation,
    decision: Decision,
    sources: SourceArrays,
    workers: Workers,
) -> None:
    """To the `decision`, and to the `sources`."""
    sets = [{name: float(values[i]) for name, values in job.members.items()} for i in range(job.member_count)]
    work = partial(_member, region.inputs, question, planner.jacobian, plan)
    # From here on, each field is an array along the members.
    members = _Member(*map(np.array, zip(*workers.each(work, sets, "Replaying", "member"), strict=True)))  # type: ignore[arg-type]
    if not np.isfinite(members.levels).all():
        raise RunError("Under some values of --vary, the plan takes a state below zero. Narrow its ranges.")

    has_target = question.amounts < np.inf
    for zone, levels, is_met, has_one in zip(
        decision["zones"], members.levels.T, members.is_met.T, has_target, strict=True
    ):
        low, high = _ends(levels)
        zone["ranges"] = ZoneRanges(chance_met=float(is_met.mean()) if has_one else None, low=low, high=high)
    solved = np.asarray(members.converged)
    reachable = solved & members.is_reachable
    decision["ranges"] = DecisionRanges(
        members=job.member_count,
        varied=dict(job.ranges),
        has_fitted_error=SHARE_DEVIATION in set(job.members) - set(job.ranges),
        chance_all_met=float(members.is_met.all(axis=1).mean()) if has_target.any() else None,
        cost=_ends(np.asarray(members.cost)),
        share_reachable=float(reachable.sum() / max(solved.sum(), 1)),
        least_cost=_ends(np.asarray(members.least_cost)[reachable]) if reachable.any() else None,
        unsolved=int((~solved).sum()),
    )
    if sources and solved.any():
        sources[SHARE_TREATED] = members.acts[solved].mean(axis=0)
        for name, values in zip(
            planner.sea.control_space.sources.controls, members.controls[solved].swapaxes(0, 1), strict=True
        ):
            sources |= {percentile_key(name, level): np.percentile(values, level, axis=0) for level in (10, 90)}


def _ends(values: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(values, [10, 90]).tolist()
    return low, high
