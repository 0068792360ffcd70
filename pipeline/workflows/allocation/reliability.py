"""The chance that a year meets each target, and the margin of safety that a higher chance takes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.execution.sea.region import WaterRegion
from planktide.execution.workers import Workers
from planktide.models.ensemble import Ensemble
from planktide.models.targets import LEAST_YEARS, USUAL_RELIABILITIES
from planktide.models.targets.compliance import Compliance
from planktide.models.targets.plans import meets
from planktide.result.tables.columns import YEAR, Arrays
from planktide.workflows.allocation.members import member_levels, with_ensemble
from planktide.workflows.allocation.search import LeastCostPlan, ZoneTargets

_ROUNDING = 1e-5  # of a chance


def reliable_plan(
    ensemble: Ensemble,
    region: WaterRegion,
    for_the_mean: LeastCostPlan,
    compliance: Compliance,
    reliability: float,
    workers: Workers,
) -> tuple[LeastCostPlan, Compliance]:
    """The plan for the targets less their margins. An ensemble's spread is measured on a first such plan."""
    wanted = for_the_mean.aim
    if (too_short := (wanted.amounts < np.inf) & (compliance.years < LEAST_YEARS)).any():
        zone = too_short.argmax()
        raise RunError(
            f"--reliability needs {LEAST_YEARS} observed years of the level, and {wanted.zones.names[zone]} has "
            f"{compliance.years[zone]}. Give a longer series or another --time, or plan with --reliability mean."
        )
    if ensemble:
        first = for_the_mean.aimed_at(_with_margins(wanted, for_the_mean, compliance, reliability))
        compliance = with_ensemble(compliance, ensemble, first, member_levels(ensemble, region, first, workers))
    aim = _with_margins(wanted, for_the_mean, compliance, reliability)
    return for_the_mean.aimed_at(aim, region.problem.starts), compliance


def _with_margins(wanted: ZoneTargets, best: LeastCostPlan, compliance: Compliance, reliability: float) -> ZoneTargets:
    """The stricter targets for the long-term mean, at which a year meets the `wanted` ones so often."""
    targets = wanted.levels_for(best.response)
    limits = compliance.for_the_mean(targets, reliability, best.lowest)
    # The last trace of the lowest level is not worth its cost, so a target that needs it is set just beyond.
    limits = np.where((limits < targets) & meets(limits, best.lowest), 0.999 * limits, limits)
    return replace(
        wanted, amounts=wanted.amounts * np.divide(limits, targets, out=np.ones(len(limits)), where=limits < targets)
    )


def chance_arrays(years: Sequence[int], compliance: Compliance, wanted: ZoneTargets, best: LeastCostPlan) -> Arrays:
    """Whether each target is met and, if any `years` were observed, how surely."""
    response, levels = best.response, best.outcome.levels
    targets, reliability = wanted.levels_for(response), wanted.reliability

    def of_targets(values: np.ndarray) -> np.ndarray:
        return np.where(targets < np.inf, values, np.nan)

    chance = compliance.chance(levels, targets)
    surest = compliance.for_the_mean(targets, 1.0, best.lowest)
    is_met = meets(levels, targets) & (reliability is None or chance >= reliability - _ROUNDING)
    arrays: Arrays = {
        "zone_met": of_targets(is_met),
        "allocation_reliability": np.nan if reliability is None else reliability,
    }
    if not years:
        return arrays
    if reliability is not None:
        limits = np.maximum(best.aim.levels_for(response), np.minimum(best.lowest, targets))
        arrays["zone_margin"] = of_targets(targets) - np.where(limits < np.inf, limits, 0)
    return arrays | {
        YEAR: years,
        "year_level_observed": compliance.yearly,
        "year_level_uncontrolled": compliance.under(response.today.levels),
        "year_level_controlled": compliance.under(levels),
        "zone_level_observed": compliance.observed,
        "zone_chance_met": of_targets(chance),
        "zone_chance_uncontrolled": of_targets(compliance.chance(response.today.levels, targets)),
        "zone_best_chance": of_targets(np.fmax(compliance.chance(np.maximum(surest, best.lowest), targets), chance)),
        "zone_level_p10": compliance.percentile(levels, 10),
        "zone_level_p90": compliance.percentile(levels, 90),
    }


def option_arrays(compliance: Compliance, wanted: ZoneTargets, best: LeastCostPlan) -> Arrays:
    """What it takes, with no budget, to meet the targets on average; and with their reliability, or the usual ones."""
    response, targets = best.response, wanted.levels_for(best.response)
    has_chance = (targets < np.inf) & (compliance.years >= LEAST_YEARS)
    if not has_chance.any():
        return {}
    unlimited, reliability = replace(wanted, budget=None), wanted.reliability
    asked = [None, *(USUAL_RELIABILITIES if reliability is None else [reliability])]
    untreated, outcomes = response.intervention(response.today.schedule).discharge, []
    for own in asked:
        is_this_plan = own == reliability and wanted.budget is None
        aim = unlimited if own is None else _with_margins(unlimited, best, compliance, own)
        outcomes.append(best.outcome if is_this_plan else aim.allocate(best.planner)[1].outcome)
    removed = [untreated - response.intervention(outcome.schedule).discharge for outcome in outcomes]
    return {
        "option_reliability": np.array(asked, float),
        "option_chance": [compliance.chance(outcome.levels, targets)[has_chance].min() for outcome in outcomes],
        "option_cost": [outcome.cost for outcome in outcomes],
        "option_tonnes": [response.dynamics.years * own.sum(axis=(0, 2)) for own in removed],
    }
