"""How far to trust a load allocation, in plain words."""

from planktide.grids.text import listing
from planktide.grids.time.dates import describe_years
from planktide.outputs.decision.advice import Advice, called
from planktide.outputs.decision.allocation import gap_sentences
from planktide.outputs.decision.evidence import evidence_sentences, forward_sentences
from planktide.outputs.decision.exchange import exchange_sentences
from planktide.outputs.decision.sentences import is_out_of_reach, reliability_in_words
from planktide.outputs.notation import fine_percent, number, roughly
from planktide.outputs.tables import cost_range_sentences
from planktide.result.calibration import ZoneResponse
from planktide.result.sources import SHARE_TREATED

_MUCH_FILLED = 0.1  # of a zone's water
_SURE = 0.95  # of the parameter draws


def trust_sentences(advice: Advice) -> list[str]:
    basis = [*_reference_period(advice), *advice.result.run.get("basis", [])]
    of_whose_load = exchange_sentences(advice.result.run.get("network"))
    return [
        *basis,
        *_gaps(advice),
        *_evidence(advice),
        *of_whose_load,
        *_ranges(advice),
        *_money(advice),
        *gap_sentences(advice),
    ]


def _reference_period(advice: Advice) -> list[str]:
    first = advice.zones_by_interest[0]
    if first["observed"] is not None and first["years"]:
        years = describe_years([year["year"] for year in first["years"]])
        level = f"{number(first['observed'])} {advice.unit}"
        return [f"The reference period is {years}, in which {called(first)} averaged {level}."]
    return []


def _gaps(advice: Advice) -> list[str]:
    worst = max(advice.targeted or advice.decision["zones"], key=lambda zone: zone["share_filled"])
    if worst["share_filled"] < _MUCH_FILLED:
        return []
    observed = advice.result.model["observed"]["name"]
    return [
        f"In {fine_percent(worst['share_filled'])} of {called(worst)}, {observed} was never observed in some or all "
        "of the months that count. Those are taken from the nearest water in which it was."
    ]


def _evidence(advice: Advice) -> list[str]:
    zones, fitted = advice.targeted or advice.decision["zones"], advice.result.run.get("calibration")
    if not (fitted and "response" in fitted):
        if "usual" not in advice.result.model.get("source", {}):
            return ["The model's response to control is assumed. It has not been tested against observations."]
        return [
            "How much the loads feed is assumed, and has not been tested here. `planktide calibrate --loads` "
            "fits it and tests it."
        ]
    if "untested" in fitted:
        return [f"The river share was fitted and tested with {fitted['untested']}, so here it counts as assumed."]
    tested: list[ZoneResponse] = [{**zone["response"], "zone": zone["zone"]} for zone in zones if zone["response"]]
    response = fitted["response"]
    sentences = [*forward_sentences(response, tested), *evidence_sentences(tested, response["has_flow"])]
    if others := [called(zone) for zone in zones if not zone["response"]]:
        sentences.append(
            f"The river share is fitted, but was not tested in {listing(others)}, so there it counts as assumed. "
            "Calibrate with the same --zones."
        )
    return sentences


def _ranges(advice: Advice) -> list[str]:
    if not (ranges := advice.decision.get("ranges")):
        return []
    draws, sentences = f"an ensemble of {ranges['members']:,} parameter draws", []
    if (chance := ranges["chance_all_met"]) is not None and not advice.decision["options"]:
        targets = "the target" if len(advice.targeted) == 1 else "every target"
        sentences.append(
            f"This plan meets {targets} on average in {fine_percent(chance)} of {draws}. That leaves out how "
            "years differ."
        )
    elif advice.decision["options"] and advice.acts:
        sentences.append(f"The chance allows for the spread of {draws}.")
    if advice.has_own_prices:
        sentences += cost_range_sentences(*ranges["cost"], has_a_budget=advice.decision["budget"] is not None)
    if (ends := ranges["least_cost"]) and advice.targeted and ends[1]:
        able = ""
        if ranges["share_reachable"] < 1:
            able = f", in the {fine_percent(ranges['share_reachable'])} in which a plan can"
            if advice.decision["budget"] is not None:
                able += " within the budget, which leaves out the dearest"
        sentences.append(
            f"The least cost of meeting {'it' if len(advice.targeted) == 1 else 'them'} runs from "
            f"{roughly(ends[0])} to {roughly(ends[1])} (10th to 90th percentile{able})."
        )
    if sure := [row["name"] for row in advice.reductions if (row.get(SHARE_TREATED) or 0) >= _SURE]:
        sentences.append(f"A reduction at {listing(sure, 5)} is part of the best plan in nearly all the draws.")
    elif advice.reductions:
        sentences.append("No one source's reduction is part of the best plan in nearly all the draws.")
    if ranges["unsolved"]:
        sentences.append(f"The best plan was not found for {ranges['unsolved']:,} of the draws.")
    return sentences


def _money(advice: Advice) -> list[str]:
    if advice.has_own_prices:
        return (
            ["Money is in the unit of the prices that you gave."] if advice.sources and not advice.in_currency else []
        )
    costs = [f"this plan costs {roughly(advice.decision['cost'])}{advice.period}"] if advice.acts else []
    if (own := advice.decision.get("planned_cost")) is not None:
        costs.append(f"your own costs {roughly(own)}")
    for option in advice.decision["options"]:
        if option["reliability"] != advice.decision["reliability"] and option["cost"] and not is_out_of_reach(option):
            aim = reliability_in_words(option) if option["reliability"] else "meeting the target on average"
            costs.append(f"{aim} costs {roughly(option['cost'])}")
    at_those = f" At those, {'; '.join(costs)}." if costs else ""
    return [
        f"Costs are illustrative: they rest on default prices.{at_those} Give your own "
        f"{' and '.join(advice.decision['default_prices'])} as columns of the table of sources, or with --set."
    ]
