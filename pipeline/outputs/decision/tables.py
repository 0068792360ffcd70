"""The tables of a load allocation, and of the cross-validation of a response to loads."""

from collections.abc import Sequence

from planktide.outputs.decision.advice import Advice
from planktide.outputs.decision.sentences import chance_in_words
from planktide.outputs.notation import TextTable, change, fine_percent, number, optional
from planktide.result.calibration import ZoneResponse
from planktide.result.decision import ZoneDecision, chance_met, years_held
from planktide.result.sources import SHARE_TREATED, SourceRow, amounts_of, percentile_key
from planktide.result.variables import mean_name

_TARGETS = {None: "none", True: "{}, met on average", False: "{}, MISSED"}  # by whether it is met


def reductions_table(advice: Advice) -> TextTable:
    """The sources at which the plan acts."""

    def row(source: SourceRow) -> dict[str, str]:
        controls = advice.result.model["source"]["controls"]
        cells, fed = {"Source": source["name"]}, advice.result.fed
        loads, removed = (amounts_of([source], key, fed) for key in ("load", "tonnes_removed"))
        for state in fed:
            of_which = f" of {state}" if len(fed) > 1 else ""
            cells[f"Load{of_which} in t a year"] = number(loads[state], 3)
            if advice.decision["is_yearly"]:
                cells[f"Reduction{of_which}"] = fine_percent(removed[state] / (loads[state] or 1))
            cells[f"Tonnes{of_which} removed{advice.period}"] = number(removed[state], 3)
        cells[advice.cost_heading] = number(source["cost"], 3)
        if len(controls) > 1:
            cells |= {f"Mean {name}": number(source[mean_name(name)], 2) for name in controls}
        if SHARE_TREATED in source:
            for name in controls:
                low = source[percentile_key(name, 10)]
                high = source[percentile_key(name, 90)]
                cells[f"Range of {name}" if len(controls) > 1 else "Range of its cut"] = (
                    f"{number(low, 2)} to {number(high, 2)}"
                )
            cells["In the best plan"] = fine_percent(source[SHARE_TREATED])
        return cells

    return TextTable.of(map(row, advice.reductions))


def zones_table(advice: Advice) -> TextTable:
    """Each zone's level, today and with the plan, beside its target."""
    zones, acts, has_targets = advice.zones_by_interest, advice.acts, bool(advice.targeted)
    has_shadow_prices = advice.has_own_prices and any(zone["shadow_price"] for zone in zones)
    has_years = any(years_held(zone, "observed") is not None for zone in zones)

    def row(zone: ZoneDecision) -> dict[str, str]:
        cells = {"Zone": zone["zone"], "Today": number(zone["today"] / zone["growth"])}
        if any(own["growth"] != 1 for own in zones):
            cells["With growth"] = number(zone["today"])
        if acts:
            cells["With the plan"] = f"{number(zone['level'])} ({change(zone['today'], zone['level'])})"
        if "planned_cost" in advice.decision:
            cells["With yours"] = number(zone["planned"])
        if has_targets:
            cells["Target"] = _TARGETS[zone["met"]].format(number(zone["target"]))
            if zone["met"] is False and zone["level"] <= (zone["target"] or 0):
                cells["Target"] += " too often"
        cells["Lowest reachable"] = number(zone["lowest_reachable"])
        if has_shadow_prices:
            per_unit = zone["shadow_price"]
            cells["Cost of 1% more"] = "n/a" if per_unit is None else number(per_unit * zone["today"] / 100, 3)
        if has_years:
            met, held = years_held(zone, "observed"), years_held(zone)
            with_plan = f", then {held}" if acts else ""
            cells["Years met"] = "n/a" if met is None else f"{met} of {len(zone['years'])}{with_plan}"
        if any(chance_met(own) is not None for own in zones):
            chance = chance_met(zone)
            cells["Chance"] = "n/a" if chance is None else chance_in_words(chance)
        elif ranges := zone.get("ranges"):
            cells["Range of the mean"] = f"{number(ranges['low'], 3)} to {number(ranges['high'], 3)}"
        return cells | {"Evidence": _in_brief(zone["evidence"])}

    return TextTable.of(map(row, zones))


def response_table(zones: Sequence[ZoneResponse]) -> TextTable:
    """Each zone's river share, and how it fared in leave-one-year-out cross-validation."""

    def row(zone: ZoneResponse) -> dict[str, str]:
        effect = optional(zone["concentration_effect"], ".2f")
        if zone["concentration_effect"] is not None:
            low = optional(zone["concentration_low"], ".2f")
            high = optional(zone["concentration_high"], ".2f")
            effect += f" ({low} to {high})"
        return {
            "Zone": zone["zone"],
            "River share": f"{optional(zone['river_share'], '.2f')} +/- {optional(zone['river_share_error'], '.2f')}",
            "RMSE ratio, monthly": optional(zone["error_monthly"], ".2f"),
            "RMSE ratio, yearly": optional(zone["error_yearly"], ".2f"),
            "Effect of concentration (90%)": effect,
            "Evidence": _in_brief(zone["evidence"]),
        }

    return TextTable.of(map(row, zones))


def _in_brief(evidence: str) -> str:
    return evidence.partition(",")[0]
