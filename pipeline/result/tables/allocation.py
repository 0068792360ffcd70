"""The variables of a load allocation: each zone's levels, the observed years, cost curves, and any ensemble."""

from collections.abc import Container, Sequence

import numpy as np
import xarray as xr

from planktide.models.declaration.model import Model
from planktide.result.sources import ZONE
from planktide.result.tables.columns import (
    DRAWS,
    MEMBER,
    OPTION,
    POINT,
    SUBSTANCE,
    UNIFORM_POINT,
    YEAR,
    ZONE_NAME,
    Arrays,
    Column,
    names_taken_by,
    table_dataset,
)
from planktide.result.tables.measures import MEASURES, TRIAL
from planktide.result.variables import level_labels

ALLOCATION = "allocation"

Curve = list[tuple[float, float]]  # a zone's level, and the cost of it

_OF_THE_LEVEL = "the level's unit"
_ZONES = {
    **ZONE_NAME,
    "zone_position": Column((ZONE,), "position among the run's zones, from 0; NaN for a whole sea or a bay"),
    "zone_area_km2": Column((ZONE,), "area of its water; NaN for a bay", "km2"),
    "zone_level_uncontrolled": Column((ZONE,), "level with no reduction, mean over the season", _OF_THE_LEVEL),
    "zone_growth": Column((ZONE,), "that level over today's; 1 unless a source has a load_change"),
    "zone_level_controlled": Column((ZONE,), "level under the plan", _OF_THE_LEVEL),
    "zone_level_planned": Column((ZONE,), "level under the given plan", _OF_THE_LEVEL),
    "zone_chance_planned": Column((ZONE,), "probability that a coming year meets the target, with the given plan"),
    "zone_target": Column((ZONE,), "highest level allowed; NaN where there is no target", _OF_THE_LEVEL),
    "zone_needs_years": Column((ZONE,), "1 where the target is a level of what is observed, and no share of today's"),
    "zone_met": Column((ZONE,), "1 where the target is met, 0 where it is not, and NaN where there is none"),
    "zone_lowest_reachable": Column((ZONE,), "lowest level that any plan reaches", _OF_THE_LEVEL),
    "zone_shadow_price": Column((ZONE,), "cost of one more unit off its target; NaN where it has none that is met"),
    "zone_share_from_sources": Column((ZONE,), "share of today's level that would go if no listed source discharged"),
    "zone_share_filled": Column((ZONE,), "share of its water in which chlorophyll was not observed"),
    "zone_evidence": Column((ZONE,), "what the observations show of its response to loads", None),
    "zone_in_calibration": Column((ZONE,), "position among the calibration's zones, from 0; NaN if it is not one"),
}
_YEARS = {  # a season counts in the year in which it ends. NaN where a zone's year was not observed
    "year_level_observed": Column((ZONE, YEAR), "level as it was observed", _OF_THE_LEVEL),
    "year_level_uncontrolled": Column((ZONE, YEAR), "that year's level with no reduction", _OF_THE_LEVEL),
    "year_level_controlled": Column((ZONE, YEAR), "that year's level with the plan", _OF_THE_LEVEL),
    "zone_level_observed": Column((ZONE,), "observed mean of the reference period", _OF_THE_LEVEL),
}
_CHANCES = {  # NaN with too few years
    "zone_chance_met": Column((ZONE,), "probability that a coming year meets the target, with the plan"),
    "zone_chance_uncontrolled": Column((ZONE,), "that probability with no reduction"),
    "zone_best_chance": Column((ZONE,), "highest such probability that any plan gives"),
    "zone_level_p10": Column((ZONE,), "10th percentile of a coming year's level, with the plan", _OF_THE_LEVEL),
    "zone_level_p90": Column((ZONE,), "90th percentile of a coming year's level, with the plan", _OF_THE_LEVEL),
    "zone_margin": Column((ZONE,), "margin of safety: the target less the mean that is aimed at", _OF_THE_LEVEL),
    "allocation_reliability": Column((), "least probability that was asked for; NaN for the long-term mean"),
    "option_reliability": Column((OPTION,), "least probability that is costed, with no budget; NaN for the mean"),
    "option_chance": Column((OPTION,), "lowest probability among the targets, with that option's plan"),
    "option_cost": Column((OPTION,), "cost of that plan"),
    "option_tonnes": Column((OPTION, SUBSTANCE), "load that it removes", "t year-1"),
}
_CURVES = {  # NaN beyond a curve's end, and for all but the zones that matter most
    "curve_level": Column((ZONE, POINT), "level, if this zone alone had a target", _OF_THE_LEVEL),
    "curve_cost": Column((ZONE, POINT), "least cost of that level"),
    "uniform_curve_level": Column((ZONE, UNIFORM_POINT), "level under the same reduction everywhere", _OF_THE_LEVEL),
    "uniform_curve_cost": Column((ZONE, UNIFORM_POINT), "cost of that reduction"),
}
_SCALARS = {
    "allocation_level": Column((), "name of what the targets cap", None),
    "allocation_months": Column((), "months of the season, with spaces between; empty for all steps", None),
    "allocation_is_yearly": Column((), "1 if costs and tonnes are those of one year"),
    "allocation_cost": Column((), "cost of the plan"),
    "allocation_cost_planned": Column((), "cost of the given plan"),
    "allocation_cost_needed": Column((), "cost of the plan with no budget"),
    "allocation_budget": Column((), "the budget; NaN if there is none"),
    "allocation_converged": Column((), "1 if the plan passed the test for a minimum"),
    "allocation_steps": Column((), "steps of the search"),
    "allocation_uniform_cost": Column((), "cost of the uniform reduction that does as much for each target, if any"),
    "allocation_uniform_level": Column((), "level of the control in that reduction; NaN if the model has several"),
    "allocation_default_prices": Column((), "inputs of the cost that are the model's defaults, with spaces", None),
}
_MEMBERS = {
    **DRAWS,
    "member_level": Column((MEMBER, ZONE), "level under the plan, in this member", _OF_THE_LEVEL),
    "member_met": Column((MEMBER, ZONE), "0 where that level misses a target, and otherwise 1"),
    "member_cost": Column((MEMBER,), "cost of the plan, in this member"),
    "member_least_cost": Column((MEMBER,), "cost of the member's own best plan"),
    "member_converged": Column((MEMBER,), "1 if that plan passed the test for a minimum"),
    "member_reachable": Column((MEMBER,), "1 if that plan meets every target, with any margin of safety"),
    "allocation_has_fitted_error": Column((), "1 if the members draw a fitted share's standard error too"),
}
_RANGES = {  # which follow from the members
    "zone_draws_met": Column((ZONE,), "share of the members in which the plan's mean level meets its target"),
    "zone_draws_p10": Column((ZONE,), "10th percentile of the plan's level among the members", _OF_THE_LEVEL),
    "zone_draws_p90": Column((ZONE,), "90th percentile of the plan's level among the members", _OF_THE_LEVEL),
    "allocation_members": Column((), "number of members"),
    "allocation_unsolved": Column((), "number of members whose own best plan was not found"),
    "allocation_chance_all_met": Column((), "share of the members in which the plan meets every target"),
    "allocation_share_reachable": Column((), "share of the solved members in which some plan meets every target"),
    "allocation_cost_p10": Column((), "10th percentile of the plan's cost among the members"),
    "allocation_cost_p90": Column((), "90th percentile of the plan's cost among the members"),
    "allocation_least_cost_p10": Column((), "10th percentile of the least cost that meets every target"),
    "allocation_least_cost_p90": Column((), "90th percentile of the least cost that meets every target"),
}
COLUMNS = _ZONES | _YEARS | _CHANCES | _CURVES | _SCALARS | _MEMBERS | _RANGES | MEASURES | TRIAL


def allocation_dataset(model: Model, arrays: Arrays) -> xr.Dataset:
    """The variables of a load allocation, to be merged with those of its cells and its sources.

    `arrays` has the keys of `_ZONES` and `_SCALARS`, less the level's name and what needs a plan of the user's own. It
    may have `YEAR` with `_YEARS` and `_CHANCES`, the `curve_arrays`, and `_MEMBERS`, whose ranges are added here.
    """
    level, unit = level_labels(model)
    ranges = _ranges({key: np.asarray(values) for key, values in arrays.items()}) if "member_level" in arrays else {}
    return allocation_table({**arrays, **ranges, "allocation_level": level}, unit, names_taken_by(model))


def allocation_table(arrays: Arrays, unit: str, taken: Container[object]) -> xr.Dataset:
    """The `arrays` as they are. `unit` is the level's."""
    of_levels = {key: own._replace(units=unit) for key, own in COLUMNS.items() if own.units == _OF_THE_LEVEL}
    return table_dataset(ALLOCATION, COLUMNS | of_levels, arrays, taken)


def curve_arrays(curves: Sequence[Curve], uniform_curves: Sequence[Curve]) -> Arrays:
    """The `_CURVES`, from each zone's two, which may be empty."""
    arrays: Arrays = {}
    for key, by_zone in (("curve", curves), ("uniform_curve", uniform_curves)):
        points = np.full((len(by_zone), max(map(len, by_zone)), 2), np.nan)
        for zone, curve in enumerate(by_zone):
            points[zone, : len(curve)] = np.reshape(curve, (-1, 2))
        arrays[f"{key}_level"], arrays[f"{key}_cost"] = points[..., 0], points[..., 1]
    return arrays


def _ranges(arrays: dict[str, np.ndarray]) -> Arrays:
    has_target = ~np.isnan(arrays["zone_target"])
    is_met, is_solved = arrays["member_met"], arrays["member_converged"]
    is_reachable = is_solved & arrays["member_reachable"]
    ranges: Arrays = {
        "zone_draws_met": np.where(has_target, is_met.mean(axis=0), np.nan),
        "allocation_members": len(is_solved),
        "allocation_unsolved": (~is_solved).sum(),
        "allocation_chance_all_met": is_met.all(axis=1).mean() if has_target.any() else np.nan,
        "allocation_share_reachable": is_reachable.sum() / max(is_solved.sum(), 1),
    }
    least_costs = arrays["member_least_cost"][is_reachable] if is_reachable.any() else np.array([np.nan])
    for key, values in (
        ("zone_draws", arrays["member_level"]),
        ("allocation_cost", arrays["member_cost"]),
        ("allocation_least_cost", least_costs),
    ):
        ranges[f"{key}_p10"], ranges[f"{key}_p90"] = np.percentile(values, [10, 90], axis=0)
    return ranges
