"""A load allocation's decision in plain words: which load reductions to make, what that gives, and what it rests on."""

import re
from collections.abc import Iterable

from planktide.grids.text import listing
from planktide.grids.time.dates import describe_years
from planktide.outputs import notation
from planktide.outputs.decision.advice import Advice, called
from planktide.outputs.decision.allocation import is_allocated, measure_sentences
from planktide.outputs.notation import fine_percent, roughly
from planktide.outputs.terms import has_calibrated_baseline
from planktide.result.decision import Decision, Option, ZoneDecision, chance_met, is_reachable, years_held
from planktide.result.sources import CONTRIBUTION, HAS_DEFAULT_BOUND, SourceRow, amounts_of

_MOST_NAMED = 3
_AS_YEARS = {66.7: "2 years in 3", 90: "9 years in 10"}  # by the percentage
_A_COMMAND = r"(?<!\S)--[a-z]|`|\b(load_change|first_price|\w+_max)\b"
_SHORT_OF = 1e-4  # a reliability


def chance_in_words(chance: float) -> str:
    """No coming year is certain."""
    return "over 99%" if chance >= 0.995 else "under 1%" if chance < 0.005 else f"{chance:.0%}"


def _best_chance(zone: ZoneDecision) -> float:
    return (zone["chance"] and zone["chance"]["best"]) or 0


def _with_its_miss(zone: ZoneDecision) -> str:
    miss = zone["level"] / zone["target"] - 1 if zone["target"] else 0
    return f"{called(zone)} by {fine_percent(miss)}" if miss > 0 else called(zone)


def without_commands(paragraphs: Iterable[str]) -> tuple[list[str], list[str]]:
    """For a reader who will never type one; and the paragraphs that name an option or an input."""
    plain, technical = [], []
    for paragraph in paragraphs:
        sentences = re.split(r"(?<=\.) (?=[A-Z`])", paragraph)
        kept = [own for own in sentences if not re.search(_A_COMMAND, own)]
        plain += [" ".join(kept)] if kept else []
        technical += [paragraph.replace("`", "")] if kept != sentences else []
    return plain, technical


def shortfall_sentences(decision: Decision) -> list[str]:
    """Why the answer is not what was asked for, if it is not."""
    unit = notation.unit(decision["unit"])
    missed = [zone for zone in decision["zones"] if zone["met"] is False]
    beyond, sentences = [zone for zone in missed if not is_reachable(zone)], []
    for zone in beyond[:_MOST_NAMED]:
        target, lowest = notation.told_apart(zone["target"], zone["lowest_reachable"])
        too_high = ""
        if zone["target"]:
            too_high = f", which is {fine_percent(zone['lowest_reachable'] / zone['target'] - 1)} too high"
        sentences.append(
            f"The target of {called(zone)}, {target} {unit}, cannot be reached: the lowest level that any plan "
            f"gives is {lowest}{too_high}."
        )
    if more := len(beyond[_MOST_NAMED:]):
        sentences.append(f"Nor can those of {more:,} more zones.")
    unreliable = [zone for zone in missed if is_reachable(zone) and _best_chance(zone) < (decision["reliability"] or 0)]
    for zone in unreliable[:_MOST_NAMED]:
        sentences.append(
            f"A chance of {chance_in_words(decision['reliability'] or 0)} cannot be reached in {called(zone)}: the "
            f"best that any plan gives is {chance_in_words(_best_chance(zone))}."
        )
    if more := len(unreliable[_MOST_NAMED:]):
        sentences.append(f"Nor can it in {more:,} more zones.")
    beyond += unreliable
    is_capped = decision["budget"] is not None and decision["needed"] > decision["budget"]
    others = listing([_with_its_miss(zone) for zone in missed if zone not in beyond])
    if missed and is_capped:
        aim = "coming as close as any plan can" if beyond else "meeting every target"
        budget, needed = notation.told_apart(decision["budget"], decision["needed"])
        sentences.append(
            f"The budget of {budget} is too small: {aim} costs {needed}. This plan comes closest for the money"
            + (f", and misses {others}." if others else ".")
        )
    elif others and decision["converged"]:
        sentences.append(
            f"No plan was found that meets all the targets at once. This one comes closest, and misses {others}."
        )
    elif beyond:
        sentences.append("This is the plan that comes closest.")
    if not decision["converged"]:
        sentences.append("The search did not settle, so a cheaper or closer plan may exist. Try --starts 8.")
    return sentences


def decision_sentences(advice: Advice) -> list[str]:
    sentences = [_action(advice), *measure_sentences(advice), *_outcome(advice)] if advice.acts else _no_action(advice)
    sentences += [*_growth(advice), *_assumptions(advice), *_chance(advice), *_options(advice)]
    if advice.acts and "measures" not in advice.decision:
        sentences += _saving(advice)
    if (cost := advice.decision.get("planned_cost")) is not None:
        met = sum(zone["planned"] <= (zone["target"] or 0) * (1 + 1e-6) for zone in advice.targeted)
        parts = [f"costs {advice.money(cost)}{advice.period}"] if advice.has_own_prices else []
        parts += [f"meets {met:,} of the {len(advice.targeted):,} targets on average"] if advice.targeted else []
        if chances := [chance for zone in advice.targeted if (chance := zone.get("planned_chance")) is not None]:
            parts[-1] += f", with a chance of {chance_in_words(min(chances))} in any one year"
            if len(chances) > 1:
                parts[-1] += " for the least sure"
            if min(chances) < (asked := advice.decision["reliability"] or 0) - _SHORT_OF:
                parts[-1] += f", which is short of the {chance_in_words(asked)} that was asked for"
        sentences += [f"Your own plan {', and '.join(parts)}."] if parts else []
    return sentences


def _no_action(advice: Advice) -> list[str]:
    first, level = advice.zones_by_interest[0], advice.decision["level"]
    averages = f"In {called(first)}, {level} averages {roughly(first['today'])} {advice.unit} {advice.season}"
    if not advice.targeted:
        sentence = f"No target is given, so no load is reduced. {averages}"
        zone = advice.decision["zones"].index(first)
        if not (advice.sources and first["from_sources"]):
            return [f"{sentence}."]
        largest = max(advice.sources, key=lambda row: row[CONTRIBUTION][zone])
        return [
            f"{sentence}, of which the sources support {fine_percent(first['from_sources'])}.",
            f"{largest['name']} contributes most: without it, the level would be "
            f"{fine_percent(largest[CONTRIBUTION][zone] / first['today'])} lower.",
        ]
    if not all(zone["met"] for zone in advice.targeted):
        return ["No load is reduced, and nothing is spent."]
    every = "The target is" if len(advice.targeted) == 1 else "Every target is"
    purpose = "for the long-term mean" if advice.decision["reliability"] is None else "for that chance"
    return [
        f"{every} already met on average{_with_its_chance(advice)}, so no reduction is needed {purpose}.",
        f"{averages}, against a target of {roughly(first['target'] or 0)}.",
    ]


def _with_its_chance(advice: Advice) -> str:
    chances = [chance for zone in advice.targeted if (chance := chance_met(zone)) is not None]
    if len(chances) < len(advice.targeted):
        return ", though the chance in any one year is not known"
    at_least = "at least " if len(chances) > 1 and min(chances) < 0.995 else ""
    return f", with a chance of {at_least}{chance_in_words(min(chances))} in any one year"


def _at_a_cost(advice: Advice, cost: float) -> str:
    return f", at a cost of {advice.money(cost)}{advice.period}" if advice.has_own_prices else ""


def _action(advice: Advice) -> str:
    cost, sources, fed = _at_a_cost(advice, advice.decision["cost"]), advice.reductions, advice.result.fed
    if not any((tonnes := amounts_of(sources, "tonnes_removed", fed)).values()):
        return f"Apply the controls that the result holds{cost}."
    sentence = f"Reduce the load by {advice.tonnes(tonnes.values())}"
    if is_allocated(advice):
        whole = sum(row["load"] for row in (*advice.sources, *advice.background))
        sentence += f" ({fine_percent(sum(tonnes.values()) / whole)})"
    if len(advice.sources) > 1 and len(fed) == 1:
        named = [
            f"{roughly(row['tonnes_removed'])} from {row['name']}"
            + (f" ({fine_percent(_share_cut(row))})" if is_allocated(advice) else "")
            for row in sources[:_MOST_NAMED]
        ]
        if rest := sources[_MOST_NAMED:]:
            whose = f"{len(rest):,} other sources" if len(rest) > 1 else rest[0]["name"]
            named.append(f"{roughly(sum(row['tonnes_removed'] for row in rest))} from {whose}")
        sentence += f": {listing(named)}"
    elif len(advice.sources) > 1:
        sentence += f" from {listing([row['name'] for row in sources], _MOST_NAMED)}"
    return f"{sentence}{cost}."


def _outcome(advice: Advice) -> list[str]:
    first, met = advice.zones_by_interest[0], sum(bool(zone["met"]) for zone in advice.targeted)
    today, level = notation.told_apart(first["today"], first["level"])
    sentence = (
        f"In {called(first)}, {advice.decision['level']} {advice.season} then goes from {today} to {level} "
        f"{advice.unit} ({notation.change(first['today'], first['level'])})"
    )
    if not met:
        return [f"{sentence}."]
    if len(advice.targeted) == 1:
        return [f"{sentence}, which meets its target on average{_with_its_chance(advice)}."]
    count = (
        "Every target is" if met == len(advice.targeted) else f"Of the {len(advice.targeted):,} targets, {met:,} are"
    )
    return [f"{sentence}.", f"{count} met on average{_with_its_chance(advice) if met == len(advice.targeted) else ''}."]


def _growth(advice: Advice) -> list[str]:
    first = advice.zones_by_interest[0]
    if first["growth"] == 1:
        return []
    today, grown = notation.told_apart(first["today"] / first["growth"], first["today"])
    return [f"That allows for changing loads, which alone would take {called(first)} from today's {today} to {grown}."]


def _assumptions(advice: Advice) -> list[str]:
    """Those that the inputs leave to a default."""
    assumed = list(advice.result.run.get("assumptions", []))
    by_default = sorted((row for row in advice.reductions if row.get(HAS_DEFAULT_BOUND)), key=_share_cut, reverse=True)
    if by_default:
        is_a_share = advice.decision["is_yearly"] and len(advice.result.fed) == 1
        cuts = [f"{row['name']} ({fine_percent(_share_cut(row))})" if is_a_share else row["name"] for row in by_default]
        assumed.insert(0, f"{listing(cuts, 5)} can be cut so far")
    sentences = [f"It is assumed that {'; that '.join(assumed)}."] if assumed else []
    if by_default:
        bounds = " and ".join(f"{control}_max" for control in advice.result.model["source"]["controls"])
        sentences[0] += f" A column {bounds} in the table of sources sets how far each can go."
    fitted = advice.result.run.get("calibration")
    period = fitted["period"] if fitted else None
    if period and advice.decision["is_yearly"] and has_calibrated_baseline(advice.result):
        sentences.append(
            f"Today's level is the mean of all of {period['first'][:4]} to {period['last'][:4]}, since the calibration "
            "does not hold its observations. For a plan from recent years, with its chance, give their series too."
        )
    return sentences


def _share_cut(row: SourceRow) -> float:
    return row["tonnes_removed"] / (row["load"] or 1)


def _chance(advice: Advice) -> list[str]:
    """What the observed years show, for the zone that is least sure."""
    if not (zones := [zone for zone in advice.targeted if years_held(zone, "observed") is not None]):
        return []
    worst = min(zones, key=lambda zone: (chance_met(zone) or 0, years_held(zone)))
    years, whose = [year["year"] for year in worst["years"]], "The target"
    if len(advice.targeted) > 1:
        whose = f"The least sure target, that of {called(worst)},"
    met = years_held(worst, "observed")
    sentence = f"{whose} was met in {met} of the {len(years)} observed years, {describe_years(years)}"
    if worst["level"] != worst["observed"]:
        sentence += (
            f", and would have been in {years_held(worst)} with {'this plan' if advice.acts else 'the coming loads'}"
        )
    if not (chance := worst["chance"]):
        return [f"{sentence}. With under five years, no chance is given."]
    if worst["met"] and not advice.acts:
        return [f"{sentence}."]
    with_plan, without = (chance_in_words(own or 0) for own in (chance["chance_met"], chance["uncontrolled"]))
    compared = f" with the plan, and {without} without" if advice.acts else ""
    return [f"{sentence}. Its chance in a coming year is {with_plan}{compared}."]


def reliability_in_words(option: Option) -> str:
    percent = round(100 * (option["reliability"] or 0), 1)
    return _AS_YEARS.get(percent, f"{percent:g}% of years")


def is_out_of_reach(option: Option) -> bool:
    return option["chance"] < (option["reliability"] or 0) - _SHORT_OF


def _takes(advice: Advice, tonnes: list[float], cost: float) -> str:
    return f"{advice.tonnes(tonnes)}{_at_a_cost(advice, cost)}"


def _options(advice: Advice) -> list[str]:
    """What a surer plan would take or, in a plan for some reliability, its margin of safety."""
    if not advice.decision["options"] or not all(map(is_reachable, advice.targeted)):
        return []
    for_the_mean, *surer = advice.decision["options"]
    if advice.decision["reliability"] is not None:
        if not advice.acts or is_out_of_reach(surer[0]):
            return []
        widest = max(advice.targeted, key=lambda zone: (zone["margin"] or 0) / (zone["target"] or 1))
        more = [own - mean for own, mean in zip(surer[0]["tonnes"], for_the_mean["tonnes"], strict=True)]
        return [
            f"The margin of safety is {roughly(widest['margin'] or 0)} {advice.unit} in {called(widest)}. Beyond "
            f"meeting the target on average, it takes {_takes(advice, more, surer[0]['cost'] - for_the_mean['cost'])}."
        ]
    parts = []
    for option in surer:
        if is_out_of_reach(option):
            best = min(_best_chance(zone) for zone in advice.targeted if zone["chance"])
            parts.append(
                f"{reliability_in_words(option)} cannot be reached: the best chance is {chance_in_words(best)}"
            )
            break
        takes = _takes(advice, option["tonnes"], option["cost"]) if any(option["tonnes"]) else "no reduction"
        parts.append(f"{reliability_in_words(option)} takes {takes}")
    if not any(surer[-1]["tonnes"]) and not is_out_of_reach(surer[-1]):
        return []
    if is_out_of_reach(surer[0]):
        return [f"A reliability of {parts[0]}."]
    return [f"For a surer plan, {'; '.join(parts)}. Pass --reliability to make it."]


def _saving(advice: Advice) -> list[str]:
    uniform, cost = advice.decision["uniform"], advice.decision["cost"]
    if len(advice.sources) == 1 and not advice.result.model["controls"]:
        return []
    if uniform is None:
        return ["No uniform reduction, the same at every source, does as much."]
    if uniform["cost"] <= 1.001 * cost:
        return ["A uniform reduction at every source would cost about as much."]
    level = uniform["level"]
    amount = "" if level is None else f" ({fine_percent(level) if 0 <= level <= 1 else roughly(level)}, or its limit)"
    saved = fine_percent(1 - cost / uniform["cost"])
    if not advice.has_own_prices:
        return [
            f"At the default prices, this plan costs {saved} less than a uniform reduction at every source{amount}."
        ]
    return [
        f"A uniform reduction at every source{amount} would cost {advice.money(uniform['cost'])}, so this plan saves "
        f"{advice.money(uniform['cost'] - cost)} ({saved})."
    ]
