"""The chance that a year meets each target, and the margin of safety that a higher chance takes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.models.targets import LEAST_YEARS
from planktide.models.targets.compliance import Compliance
from planktide.models.targets.plans import meets
from planktide.result.tables.columns import YEAR, Arrays
from planktide.workflows.allocation.search import LeastCostPlan, ZoneTargets

USUAL_RELIABILITIES = (2 / 3, 0.9)  # that are costed beside a plan for the long-term mean

_ROUNDING = 1e-5  # of a chance


def check_has_years(wanted: ZoneTargets, compliance: Compliance) -> None:
    for zone in np.flatnonzero((wanted.amounts < np.inf) & (compliance.years < LEAST_YEARS))[:1]:
        raise RunError(
            f"--reliability needs {LEAST_YEARS} observed years of the level, and {wanted.zones.names[zone]} has "
            f"{compliance.years[zone]}. Give a longer series or another --time, or plan with --reliability mean."
        )


def with_margins(wanted: ZoneTargets, found: LeastCostPlan, compliance: Compliance, reliability: float) -> ZoneTargets:
    """The stricter targets for the long-term mean, at which a year meets the `wanted` ones so often."""
    targets = wanted.levels_for(found.response)
    limits = compliance.for_the_mean(targets, reliability, found.lowest)
    # The last trace of the lowest level is not worth its cost, so a target that needs it is set just beyond.
    limits = np.where((limits < targets) & meets(limits, found.lowest), 0.999 * limits, limits)
    return replace(
        wanted, amounts=wanted.amounts * np.divide(limits, targets, out=np.ones(len(limits)), where=limits < targets)
    )


def chance_arrays(
    years: Sequence[int],
    compliance: Compliance,
    wanted: ZoneTargets,
    aimed_at: ZoneTargets,
    found: LeastCostPlan,
    reliability: float | None,
) -> Arrays:
    """Of a plan that was `aimed_at` those levels in order to meet the `wanted` ones."""
    response, levels = found.response, found.plan.outcome.levels
    targets = wanted.levels_for(response)

    def of_targets(values: np.ndarray) -> np.ndarray:
        return np.where(targets < np.inf, values, np.nan)

    chance, best = compliance.chance(levels, targets), compliance.for_the_mean(targets, 1.0, found.lowest)
    is_met = meets(levels, targets) & (reliability is None or chance >= reliability - _ROUNDING)
    arrays: Arrays = {
        "zone_met": of_targets(is_met),
        "allocation_reliability": np.nan if reliability is None else reliability,
    }
    if not years:
        return arrays
    if reliability is not None:
        limits = np.maximum(aimed_at.levels_for(response), np.minimum(found.lowest, targets))
        arrays["zone_margin"] = of_targets(
            np.where(targets < np.inf, targets, 0) - np.where(limits < np.inf, limits, 0)
        )
    return arrays | {
        YEAR: years,
        "year_level_observed": compliance.yearly,
        "year_level_uncontrolled": compliance.under(response.today.levels),
        "year_level_controlled": compliance.under(levels),
        "zone_level_observed": compliance.observed,
        "zone_chance_met": of_targets(chance),
        "zone_chance_uncontrolled": of_targets(compliance.chance(response.today.levels, targets)),
        "zone_best_chance": of_targets(np.fmax(compliance.chance(np.maximum(best, found.lowest), targets), chance)),
        "zone_level_p10": compliance.percentile(levels, 10),
        "zone_level_p90": compliance.percentile(levels, 90),
    }


def option_arrays(
    compliance: Compliance, wanted: ZoneTargets, found: LeastCostPlan, reliability: float | None
) -> Arrays:
    """What it takes, with no budget, to meet the targets on average; and with the `reliability`, or the usual ones."""
    response, targets = found.response, wanted.levels_for(found.response)
    has_chance = (targets < np.inf) & (compliance.years >= LEAST_YEARS)
    if not has_chance.any():
        return {}
    unlimited = replace(wanted, budget=None)
    asked = [None, *(USUAL_RELIABILITIES if reliability is None else [reliability])]
    untreated, outcomes = response.intervention(response.today.schedule).discharge, []
    for own in asked:
        is_this_plan = own == reliability and wanted.budget is None
        aim = unlimited if own is None else with_margins(unlimited, found, compliance, own)
        outcomes.append(found.plan.outcome if is_this_plan else aim.allocate(found.planner)[1].outcome)
    removed = [untreated - response.intervention(outcome.schedule).discharge for outcome in outcomes]
    return {
        "option_reliability": np.array(asked, float),
        "option_chance": [compliance.chance(outcome.levels, targets)[has_chance].min() for outcome in outcomes],
        "option_cost": [outcome.cost for outcome in outcomes],
        "option_tonnes": [response.dynamics.years * own.sum(axis=(0, 2)) for own in removed],
    }
