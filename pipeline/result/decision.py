"""What a plan for targets does for each zone. It is stored among the result's attributes."""

from typing import NotRequired, TypedDict

from planktide.result.calibration import ZoneResponse

Curve = list[tuple[float, float]]  # a zone's level, and the cost of it

_SAME_YEAR = (
    1e-5  # a year that has the usual loads is simulated apart from the repeating one, and agrees with it so far
)


class YearLevel(TypedDict):
    """Over one season, under the loads that were observed."""

    year: int  # in which the season ends
    untreated: float
    level: float  # under the plan


class ZoneRanges(TypedDict):
    """Of the plan's level, among the members."""

    chance_met: float | None  # None where there is no target
    low: float  # the 10th percentile
    high: float  # the 90th


class ZoneDecision(TypedDict):
    zone: str
    position: int | None  # among the run's zones; None for the whole sea
    area_km2: float | None  # of its water; None for a bay
    today: float
    level: float  # under the plan
    target: float | None
    met: bool | None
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
    ranges: NotRequired[ZoneRanges]


class Uniform(TypedDict):
    """The same cut everywhere that does as much for each target as the plan."""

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
    converged: bool
    steps: int  # of the search
    uniform: Uniform | None
    default_prices: list[str]  # the inputs of the cost that some source takes from the model's own defaults
    zones: list[ZoneDecision]
    planned_cost: NotRequired[float]
    ranges: NotRequired[DecisionRanges]


def is_answered(decision: Decision) -> bool:
    """Whether every target is met, at a cost that passed the test for a minimum."""
    return decision["converged"] and all(zone["met"] is not False for zone in decision["zones"])


def is_reachable(zone: ZoneDecision) -> bool:
    return zone["target"] is None or bool(zone["met"]) or zone["lowest_reachable"] <= zone["target"]


def years_held(zone: ZoneDecision, run: str = "level") -> int | None:
    """In how many of the observed years' loads the zone meets its target: under the plan, or "untreated"."""
    if (target := zone["target"]) is None or not zone["years"]:
        return None
    levels = (year["level"] if run == "level" else year["untreated"] for year in zone["years"])
    return sum(level <= target * (1 + _SAME_YEAR) for level in levels)


def zone_rows(decision: Decision) -> list[dict[str, object]]:
    """Those of zones.csv."""
    name, rows = decision["level"], []
    for zone in decision["zones"]:
        row = {"zone": zone["zone"], f"{name}_uncontrolled": zone["today"], f"{name}_controlled": zone["level"]}
        row |= {"target": zone["target"], "lowest_reachable": zone["lowest_reachable"]}
        row |= {"shadow_price": zone["shadow_price"], "met": zone["met"], "evidence": zone["evidence"]}
        row |= {"share_from_sources": zone["from_sources"], "area_km2": zone["area_km2"]}
        row["share_filled"] = zone["share_filled"]
        if any(own["years"] for own in decision["zones"]):
            row |= {"years_held": years_held(zone), "years_observed": len(zone["years"])}
        if "planned" in zone:
            row[f"{name}_planned"] = zone["planned"]
        if ranges := zone.get("ranges"):
            row |= {"chance_met": ranges["chance_met"], f"{name}_p10": ranges["low"], f"{name}_p90": ranges["high"]}
        rows.append(row)
    return rows
