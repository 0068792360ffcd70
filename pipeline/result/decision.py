"""What a load allocation does for each zone, as summary.json gives it. It is a view of `tables/allocation.py`."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict

from planktide.result.calibration import ZoneResponse
from planktide.result.tables.allocation import Curve
from planktide.result.tables.columns import YEAR, Table, or_none, varied_ranges
from planktide.result.tables.measures import MeasurePlan, measure_plan

_OPTION = ("reliability", "chance", "cost", "tonnes")
_TIE = 1e-6  # of a target. A stored observation is rounded by less


class YearLevel(TypedDict):
    """Over one season."""

    year: int  # in which the season ends
    observed: float | None  # None in format 2, whose years were simulated from their loads
    untreated: float
    level: float  # under the plan


class ZoneChance(TypedDict):
    """Of a coming year. The probabilities are that it meets the target, and None where there is none."""

    chance_met: float | None
    uncontrolled: float | None
    best: float | None  # that any plan gives
    low: float  # the 10th percentile of its level
    high: float  # the 90th


class Option(TypedDict):
    """The least-cost plan for some reliability, with no budget."""

    reliability: float | None  # None for the long-term mean
    chance: float  # the lowest among the targets
    cost: float
    tonnes: list[float]  # of each load


class ZoneRanges(TypedDict):
    """Of the plan's long-term mean, among the members."""

    chance_met: float | None  # None where there is no target
    low: float  # the 10th percentile
    high: float  # the 90th


class ZoneDecision(TypedDict):
    zone: str
    position: int | None  # among the run's zones; None for the whole sea
    area_km2: float | None  # of its water; None for a bay
    today: float  # with no reduction, and so with any growth of the loads
    growth: float  # that level over the one under the present loads
    observed: float | None  # the mean of the reference period, if that has years
    level: float  # under the plan
    target: float | None
    needs_years: bool  # for a chance, since the target is a level of what is observed
    met: bool | None  # on average, or with the reliability that was asked for
    margin: float | None  # of safety, for that reliability
    chance: ZoneChance | None  # None with too few years
    lowest_reachable: float
    shadow_price: float | None  # the cost of one more unit off its target; None where it has none that is met
    from_sources: float | None  # the share of today's level that would go if no source discharged
    share_filled: float  # of its water, where chlorophyll was not observed
    evidence: str
    response: ZoneResponse | None  # the calibration's test of this very zone
    curve: Curve  # if it alone had a target; empty for all but the zones that matter most
    uniform_curve: Curve
    years: list[YearLevel]
    planned: NotRequired[float]  # under the user's own plan
    planned_chance: NotRequired[float | None]
    ranges: NotRequired[ZoneRanges]


class Uniform(TypedDict):
    """The same load reduction everywhere that does as much for each target as the plan."""

    level: float | None  # of the control, wherever its bounds allow; None if the model has several
    cost: float


class DecisionRanges(TypedDict):
    """Each pair is a 10th and a 90th percentile among the members."""

    members: int
    varied: dict[str, tuple[float, float]]
    has_fitted_error: bool  # whether the fitted share's standard error is drawn too
    chance_all_met: float | None
    cost: tuple[float, float]  # of this plan
    share_reachable: float  # of the members in which some plan meets every target, within any budget
    least_cost: tuple[float, float] | None  # of those plans
    unsolved: int  # members whose own best plan was not found, and which are left out of the last two


class Decision(TypedDict):
    level: str  # the name of what the targets cap
    unit: str
    months: list[int]  # of the season; empty for all steps
    is_yearly: bool  # whether costs and tonnes are those of one year
    cost: float
    budget: float | None
    needed: float  # the cost with no budget
    reliability: float | None  # that was asked for
    options: list[Option]  # the first is for the long-term mean; there are none if no target has a chance
    converged: bool
    steps: int  # of the search
    uniform: Uniform | None
    default_prices: list[str]  # the inputs of the cost that some source takes from the model's own defaults
    zones: list[ZoneDecision]
    planned_cost: NotRequired[float]
    measures: NotRequired[MeasurePlan]
    ranges: NotRequired[DecisionRanges]


def decision_of(table: Table, tested: Sequence[ZoneResponse]) -> Decision:
    """From an allocation's variables, and the zones that its calibration `tested`."""
    values = {key: variable.values.tolist() for key, variable in table.items()}
    uniform = Uniform(level=or_none(values["allocation_uniform_level"]), cost=values["allocation_uniform_cost"])
    decision = Decision(
        level=values["allocation_level"],
        unit=table["zone_level_controlled"].attrs["units"],
        months=[int(month) for month in values["allocation_months"].split()],
        is_yearly=bool(values["allocation_is_yearly"]),
        cost=values["allocation_cost"],
        budget=or_none(values["allocation_budget"]),
        needed=values["allocation_cost_needed"],
        reliability=or_none(values.get("allocation_reliability", math.nan)),
        options=[
            Option(reliability=or_none(reliability), chance=chance, cost=cost, tonnes=tonnes)
            for reliability, chance, cost, tonnes in zip(
                *(values.get(f"option_{key}", ()) for key in _OPTION), strict=True
            )
        ],
        converged=bool(values["allocation_converged"]),
        steps=values["allocation_steps"],
        uniform=None if math.isnan(uniform["cost"]) else uniform,
        default_prices=values["allocation_default_prices"].split(),
        zones=[_zone_of(values, zone, tested) for zone in range(len(values["zone_name"]))],
    )
    if "allocation_cost_planned" in values:
        decision["planned_cost"] = values["allocation_cost_planned"]
    if "measure_name" in values:
        decision["measures"] = measure_plan(values)
    if "allocation_members" in values:
        least_cost = values["allocation_least_cost_p10"], values["allocation_least_cost_p90"]
        decision["ranges"] = DecisionRanges(
            members=values["allocation_members"],
            varied=varied_ranges(table),
            has_fitted_error=bool(values["allocation_has_fitted_error"]),
            chance_all_met=or_none(values["allocation_chance_all_met"]),
            cost=(values["allocation_cost_p10"], values["allocation_cost_p90"]),
            share_reachable=values["allocation_share_reachable"],
            least_cost=None if math.isnan(least_cost[0]) else least_cost,
            unsolved=values["allocation_unsolved"],
        )
    return decision


def _zone_of(values: dict[str, Any], zone: int, tested: Sequence[ZoneResponse]) -> ZoneDecision:
    def at(key: str) -> Any:
        return values[key][zone]

    def if_any(key: str) -> float | None:
        return or_none(at(key)) if key in values else None

    def curve(key: str) -> Curve:
        points = zip(at(f"{key}_level"), at(f"{key}_cost"), strict=True) if f"{key}_level" in values else ()
        return [(level, cost) for level, cost in points if not math.isnan(level)]

    position, met, in_calibration = (or_none(at(f"zone_{key}")) for key in ("position", "met", "in_calibration"))
    found = ZoneDecision(
        zone=at("zone_name"),
        position=None if position is None else int(position),
        area_km2=or_none(at("zone_area_km2")),
        today=at("zone_level_uncontrolled"),
        growth=if_any("zone_growth") or 1.0,
        observed=if_any("zone_level_observed"),
        level=at("zone_level_controlled"),
        target=or_none(at("zone_target")),
        needs_years=bool(if_any("zone_needs_years")),
        met=None if met is None else bool(met),
        margin=if_any("zone_margin"),
        chance=None,
        lowest_reachable=at("zone_lowest_reachable"),
        shadow_price=or_none(at("zone_shadow_price")),
        from_sources=or_none(at("zone_share_from_sources")),
        share_filled=at("zone_share_filled"),
        evidence=at("zone_evidence"),
        response=None if in_calibration is None else tested[int(in_calibration)],
        curve=curve("curve"),
        uniform_curve=curve("uniform_curve"),
        years=[],
    )
    for i, year in enumerate(values.get(YEAR, ())):
        observed = at("year_level_observed")[i] if "year_level_observed" in values else None
        untreated = at("year_level_uncontrolled")[i]
        level = at("year_level_controlled")[i]
        if not math.isnan(level):
            found["years"].append(YearLevel(year=year, observed=observed, untreated=untreated, level=level))
    if (low := if_any("zone_level_p10")) is not None:
        found["chance"] = ZoneChance(
            chance_met=if_any("zone_chance_met"),
            uncontrolled=if_any("zone_chance_uncontrolled"),
            best=if_any("zone_best_chance"),
            low=low,
            high=at("zone_level_p90"),
        )
    if "zone_level_planned" in values:
        found["planned"] = at("zone_level_planned")
        found["planned_chance"] = if_any("zone_chance_planned")
    if "zone_draws_met" in values:
        share = if_any("zone_draws_met")
        found["ranges"] = ZoneRanges(chance_met=share, low=at("zone_draws_p10"), high=at("zone_draws_p90"))
    return found


def is_answered(decision: Decision) -> bool:
    """Whether every target is met, at a cost that passed the test for a minimum."""
    return decision["converged"] and all(zone["met"] is not False for zone in decision["zones"])


def is_reachable(zone: ZoneDecision) -> bool:
    """Whether some plan meets its target on average."""
    return zone["target"] is None or bool(zone["met"]) or zone["lowest_reachable"] <= zone["target"]


def chance_met(zone: ZoneDecision) -> float | None:
    return zone["chance"] and zone["chance"]["chance_met"]


def years_held(zone: ZoneDecision, run: Literal["observed", "untreated", "level"] = "level") -> int | None:
    """In how many of its years the zone meets its target: as observed, with no reduction, or under the plan."""
    levels = [level for year in zone["years"] if (level := year[run]) is not None]
    if (target := zone["target"]) is None or not levels:
        return None
    return sum(level <= target * (1 + _TIE) for level in levels)


def zone_rows(decision: Decision) -> list[dict[str, object]]:
    """Those of zones.csv."""
    name, rows = decision["level"], []
    for zone in decision["zones"]:
        years = [year["year"] for year in zone["years"]]
        row = {"zone": zone["zone"], f"{name}_uncontrolled": zone["today"], f"{name}_controlled": zone["level"]}
        row |= {"target": zone["target"], "lowest_reachable": zone["lowest_reachable"]}
        row |= {"shadow_price": zone["shadow_price"], "met": zone["met"], "evidence": zone["evidence"]}
        row |= {"share_from_sources": zone["from_sources"], "area_km2": zone["area_km2"]}
        row |= {"share_filled": zone["share_filled"], "years_held": years_held(zone), "years_observed": len(years)}
        if "planned" in zone:
            row[f"{name}_planned"] = zone["planned"]
        row |= dict(zip(("chance_met", f"{name}_p10", f"{name}_p90"), _chance_and_range(zone), strict=True))
        row |= {"first_year": min(years, default=None), "last_year": max(years, default=None)}
        row |= {"years_met": years_held(zone, "observed"), f"{name}_observed": zone["observed"]}
        if decision["reliability"] is not None:
            row["margin_of_safety"] = zone["margin"]
        if "planned_chance" in zone:
            row["chance_planned"] = zone["planned_chance"]
        rows.append(row)
    return rows


def _chance_and_range(zone: ZoneDecision) -> tuple[float | None, float | None, float | None]:
    """With no years, a target for a model's own state or for a share of today's level rests on the parameters alone."""
    if chance := zone["chance"]:
        return chance["chance_met"], chance["low"], chance["high"]
    if (ranges := zone.get("ranges")) and zone["observed"] is None and not zone["needs_years"]:
        return ranges["chance_met"], ranges["low"], ranges["high"]
    return None, None, None


def year_rows(decision: Decision) -> list[dict[str, object]]:
    """Those of years.csv."""
    return [
        {
            "zone": zone["zone"],
            "year": year["year"],
            "observed": year["observed"],
            "with_plan": year["level"],
            "target": zone["target"],
        }
        for zone in decision["zones"]
        for year in zone["years"]
    ]
