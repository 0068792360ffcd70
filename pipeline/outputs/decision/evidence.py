"""What observations say of a river share, in plain words."""

from collections.abc import Sequence

from planktide.grids.text import listing
from planktide.models.estimation import LEVEL, MOST_ERROR
from planktide.result.calibration import ASSUMED, FOLLOWS_CONCENTRATION, FOLLOWS_LOAD, ResponseDescription, ZoneResponse

# The legend of `tables.response_table`
CROSS_VALIDATION = (
    "Leave-one-year-out cross-validation: each year is predicted from its loads alone, by a fit to the other years. "
    "A ratio is the RMSE (root mean square error) of ln chlorophyll, divided by that of the same fit with no river "
    "share, so below 1 is better."
)

WHOLE_WATERS = ("bay", "whole sea")  # what the one zone is called, where the user gave none

_MOST_NAMED = 4
_SEEMS_SKILFUL = 0.95  # a ratio of errors


def response_sentences(response: ResponseDescription) -> list[str]:
    period = response["period"]
    return [
        *forward_sentences(response, response["zones"]),
        *evidence_sentences(response["zones"], response["has_flow"]),
        f"The river share is fitted to the loads of {period['first']} to {period['last']}.",
    ]


def forward_sentences(response: ResponseDescription, zones: Sequence[ZoneResponse]) -> list[str]:
    """What the forward test shows of some zones."""
    if "forward_from" not in response or not zones:
        return []
    tested = [zone for zone in zones if zone["forward_error"] is not None]
    if response["forward_from"] is None or not tested:
        return ["There is no forward test, which needs six years that have both loads and chlorophyll."]
    first, later, last = response["period"]["first"][:4], response["forward_from"], response["period"]["last"][:4]
    sentences = []
    for zone in tested[:_MOST_NAMED]:
        predicted, observed = (_rise_or_fall(own or 0) for own in (zone["forward_predicted"], zone["forward_observed"]))
        error, p_value = zone["forward_error"] or 0, zone["forward_p_value"]
        verdict = "which is within what chance gives" if error < 1 else "so the loads did not help"
        if p_value is not None and p_value <= LEVEL and error <= MOST_ERROR:
            verdict = "which is better than chance from year to year"
        sentences.append(
            f"{_where([zone['zone']])}it predicts {predicted}, and {observed} was seen. Its yearly error is "
            f"{error:.2f} times that of expecting no change, {verdict}."
        )
    method = f"In a forward test, a fit to {first} to {later - 1} alone predicts {later} to {last} from their loads."
    return [f"{method} {sentences[0]}", *sentences[1:]]


def _rise_or_fall(share: float) -> str:
    return "no change" if abs(share) < 0.005 else f"a {'rise' if share > 0 else 'fall'} of {abs(share):.0%}"


def evidence_sentences(zones: Sequence[ZoneResponse], has_flow: bool) -> list[str]:
    """One for each kind of evidence among some zones that were tested."""
    sentences = []
    for kind in (FOLLOWS_CONCENTRATION, FOLLOWS_LOAD, ASSUMED):
        if own := [zone for zone in zones if zone["evidence"] == kind]:
            sentences.append(f"{_where([zone['zone'] for zone in own])}{_finding(kind, own, has_flow)}")
    return sentences


def _where(names: list[str]) -> str:
    return f"In the {names[0]}, " if len(names) == 1 and names[0] in WHOLE_WATERS else f"In {listing(names)}, "


def _finding(kind: str, zones: list[ZoneResponse], has_flow: bool) -> str:
    if kind == ASSUMED:
        if all(zone["p_value"] is None for zone in zones):
            return "too few years have both loads and chlorophyll to test the river share, so it counts as assumed."
        if (least := min(zone["error_yearly"] or 1 for zone in zones)) < _SEEMS_SKILFUL:
            return (
                f"the loads lower the yearly RMSE by up to {1 - least:.0%}, but chance or a trend in both could do "
                "that. So they have no skill beyond chance in cross-validation, and the river share counts as assumed. "
                "Its value is still the one that was fitted."
            )
        return (
            "the loads have no skill beyond chance in predicting chlorophyll, so the river share counts as assumed. "
            "Its value is still the one that was fitted."
        )
    gains = [1 - error for zone in zones if (error := zone["error_yearly"]) is not None]
    skill = "the loads predict held-out months in cross-validation"
    if gains and min(gains) >= 0.005:
        ends = " to ".join(dict.fromkeys(f"{gain:.0%}" for gain in (min(gains), max(gains))))
        skill = (
            f"the loads predict held-out years in cross-validation, with an RMSE {ends} below that of the seasons alone"
        )
    if kind == FOLLOWS_CONCENTRATION:
        return (
            f"{skill}, and chlorophyll follows their concentration and not only the flow. That supports treatment, "
            "though it is an observation and not an experiment."
        )
    cause = "the data cannot tell concentration from flow" if has_flow else "no flow was given"
    return f"{skill}. But {cause}, so this may be the doing of wet years, and treatment may do less than is shown."
