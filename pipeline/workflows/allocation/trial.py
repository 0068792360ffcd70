"""What a report needs to give the level, the chance and the cost of any cuts at once, without running the model.

A zone's level is read from the curve of a uniform cut, at the cut that does as much to first order. That is checked
against the model on some plans.
"""

import numpy as np

from planktide.execution.sea.region import WaterRegion
from planktide.models.targets.compliance import Compliance
from planktide.models.targets.selection import ChosenOutcome
from planktide.result.tables.columns import Arrays
from planktide.workflows.allocation.measures import is_a_share_removed
from planktide.workflows.allocation.search import LeastCostPlan

_POINTS = 11  # from no cut to all
_MOST_SOURCES = 1000
_CHECKS = 3  # seeded plans, beside the best one


def trial_arrays(region: WaterRegion, best: LeastCostPlan, compliance: Compliance) -> Arrays:
    """It is empty unless the model's one control is the share of a load that is removed, or if a deep cut fails."""
    response, sites, outcome = best.response, best.response.control_space.sources, best.outcome
    if len(sites) > _MOST_SOURCES or not (region.problem.model.repeats and is_a_share_removed(region, response)):
        return {}
    most, shares = sites.most, np.linspace(0, 1, _POINTS)
    tried = most * (np.random.default_rng(0).random((_CHECKS, len(most))) < 0.5)
    levels = response.levels_under_cuts([*(np.full(len(most), share) for share in shares[1:]), *tried])
    curves, supported = np.column_stack([response.today.levels, levels[:, : _POINTS - 1]]), response.supported
    if not np.isfinite(levels).all():
        return {}
    weights = supported / np.where(totals := supported.sum(axis=1, keepdims=True), totals, 1)
    as_uniform = weights @ np.array([*tried, outcome.schedule[0]]).T
    read = np.array([np.interp(own, shares, curve) for own, curve in zip(as_uniform, curves, strict=True)])
    true = np.column_stack([levels[:, _POINTS - 1 :], outcome.levels])

    is_free = best.planner.are_priced
    costs = [
        sites.costs(np.broadcast_to(share * most * is_free, sites.shape))
        for share in np.linspace(0, 1, 2 * _POINTS - 1)
    ]
    return {
        "trial_weight": weights,
        "trial_level": curves,
        "trial_most": most,
        "trial_is_free": is_free & (most > 0),
        "trial_cost": (np.array(costs) - costs[0] * isinstance(outcome, ChosenOutcome)).T,
        "trial_cut": outcome.choice.further if isinstance(outcome, ChosenOutcome) else outcome.schedule[0],
        "trial_response_error": compliance.response_error,
        "trial_error": abs(read / np.where(true, true, 1) - 1)[true != 0].max(initial=0),
    }
