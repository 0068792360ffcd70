"""A load allocation in plain words: which load reductions to make, what that gives, and how far to trust it."""

from __future__ import annotations

import statistics
from dataclasses import dataclass

from planktide.grids.time.dates import MONTH_NAMES
from planktide.outputs import notation
from planktide.outputs.decision.evidence import evidence_sentences, listing
from planktide.outputs.notation import fine_percent, roughly
from planktide.outputs.terms import has_calibrated_baseline
from planktide.result.calibration import ZoneResponse
from planktide.result.decision import Decision, ZoneDecision, is_reachable, years_held
from planktide.result.reader import Result
from planktide.result.sources import CONTRIBUTION, SHARE_TREATED, SourceRow, ranked

_MOST_NAMED = 3
_MUCH_FILLED = 0.1  # of a zone's water
_SURE = 0.95  # of the parameter draws
_RECENT_YEARS, _DRIFTED = 5, 0.1


def called(zone: ZoneDecision) -> str:
    return zone["zone"] if zone["position"] is not None else f"the {zone['zone']}"


def shortfall_sentences(decision: Decision) -> list[str]:
    """Why the answer is not what was asked for, if it is not."""
    unit, missed = notation.unit(decision["unit"]), [zone for zone in decision["zones"] if zone["met"] is False]
    beyond, sentences = [zone for zone in missed if not is_reachable(zone)], []
    for zone in beyond[:_MOST_NAMED]:
        target, lowest = notation.told_apart(zone["target"], zone["lowest_reachable"])
        sentences.append(
            f"The target of {called(zone)}, {target} {unit}, cannot be reached: the lowest level that any plan "
            f"gives is {lowest}."
        )
    if more := len(beyond[_MOST_NAMED:]):
        sentences.append(f"Nor can those of {more:,} more zones.")
    is_capped = decision["budget"] is not None and decision["needed"] > decision["budget"]
    others = listing([called(zone) for zone in missed if is_reachable(zone)])
    if missed and is_capped:
        aim = "coming as close as any plan can" if beyond else "meeting every target"
        budget, needed = notation.told_apart(decision["budget"], decision["needed"])
        sentences.append(
            f"The budget of {budget} is too small: {aim} costs {needed}. This plan comes closest for the money."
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


@dataclass(frozen=True)
class Advice:
    """A plan for targets, with what its sentences, tables and figures ask of it."""

    result: Result
    decision: Decision
    sources: list[SourceRow]  # by rank

    @classmethod
    def of(cls, result: Result) -> Advice | None:
        """None, if the result is not a plan for targets."""
        return cls(result, result.decision, ranked(result.seas[0]["sources"])) if result.decision else None

    @property
    def unit(self) -> str:
        return notation.unit(self.decision["unit"])

    @property
    def period(self) -> str:
        """Of costs and tonnes."""
        return " a year" if self.decision["is_yearly"] else " over the run"

    @property
    def season(self) -> str:
        if len(months := self.decision["months"]) in (0, 12):
            return "over the year" if self.decision["is_yearly"] else "over the run"
        first, last = MONTH_NAMES[months[0] - 1], MONTH_NAMES[months[-1] - 1]
        return f"in {first}" if first == last else f"from {first} to {last}"

    @property
    def targeted(self) -> list[ZoneDecision]:
        return [zone for zone in self.decision["zones"] if zone["target"] is not None]

    @property
    def zones_by_interest(self) -> list[ZoneDecision]:
        """Those that miss their targets, those that cost most at the margin, others with targets, and then the rest."""
        return sorted(
            self.decision["zones"],
            key=lambda zone: (
                zone["met"] is not False,
                -(zone["shadow_price"] or 0) * zone["today"],
                zone["target"] is None,
                -(zone["from_sources"] or 0),
            ),
        )

    @property
    def reductions(self) -> list[SourceRow]:
        """The sources at which the plan acts."""
        return [row for row in self.sources if row["tonnes_removed"] or row["cost"]]

    @property
    def acts(self) -> bool:
        """Whether the plan removes, spends or changes anything."""
        changes_a_level = any(zone["level"] != zone["today"] for zone in self.decision["zones"])
        return bool(self.reductions or self.decision["cost"] or changes_a_level)

    def shortfalls(self) -> list[str]:
        return shortfall_sentences(self.decision)

    def decision_sentences(self) -> list[str]:
        sentences = [*self._action(), *self._outcome(), *self._saving()] if self.acts else self._no_action()
        if (cost := self.decision.get("planned_cost")) is not None:
            met = sum(zone["planned"] <= (zone["target"] or 0) * (1 + 1e-6) for zone in self.targeted)
            targets = f", and meets {met:,} of the {len(self.targeted):,} targets" if self.targeted else ""
            sentences.append(f"Your own plan costs {roughly(cost)}{self.period}{targets}.")
        return sentences

    def _no_action(self) -> list[str]:
        first, level = self.zones_by_interest[0], self.decision["level"]
        averages = f"In {called(first)}, {level} averages {roughly(first['today'])} {self.unit} {self.season}"
        if not self.targeted:
            sentence = f"No target is given, so no load is reduced. {averages}"
            zone = self.decision["zones"].index(first)
            if not (self.sources and first["from_sources"]):
                return [f"{sentence}."]
            largest = max(self.sources, key=lambda row: row[CONTRIBUTION][zone])
            return [
                f"{sentence}, of which the sources support {fine_percent(first['from_sources'])}.",
                f"{largest['name']} contributes most: without it, the level would be "
                f"{fine_percent(largest[CONTRIBUTION][zone] / first['today'])} lower.",
            ]
        if not all(zone["met"] for zone in self.targeted):
            return ["No load is reduced, and nothing is spent."]
        target = roughly(first["target"] or 0)
        every = "The target is" if len(self.targeted) == 1 else "Every target is"
        return [
            f"{every} already met under the usual loads, so no reduction is needed.",
            f"{averages}, against a target of {target}.",
        ]

    def _action(self) -> list[str]:
        cost, sources = f"at a cost of {roughly(self.decision['cost'])}{self.period}", self.reductions
        if not (tonnes := sum(row["tonnes_removed"] for row in sources)):
            return [f"Apply the controls that the result holds, {cost}."]
        named = [f"{roughly(row['tonnes_removed'])} from {row['name']}" for row in sources[:_MOST_NAMED]]
        if rest := sources[_MOST_NAMED:]:
            whose = f"{len(rest):,} other sources" if len(rest) > 1 else rest[0]["name"]
            named.append(f"{roughly(sum(row['tonnes_removed'] for row in rest))} from {whose}")
        sentence = f"Reduce the load by {roughly(tonnes)} tonnes of {' and '.join(self.result.fed)}{self.period}"
        if len(sources) > 1:
            sentence += f": {listing(named)}"
        elif len(self.sources) > 1:
            sentence += f" from {sources[0]['name']}"
        return [f"{sentence}, {cost}."]

    def _outcome(self) -> list[str]:
        first, met = self.zones_by_interest[0], sum(bool(zone["met"]) for zone in self.targeted)
        today, level = notation.told_apart(first["today"], first["level"])
        sentence = (
            f"In {called(first)}, {self.decision['level']} {self.season} then goes from {today} to {level} {self.unit} "
            f"({notation.change(first['today'], first['level'])})"
        )
        if len(self.targeted) > 1:
            count = f"It meets {met:,} of the {len(self.targeted):,} targets."
            return [f"{sentence}.", "Every target is met." if met == len(self.targeted) else count]
        return [f"{sentence}, which meets its target." if met else f"{sentence}."]

    def _saving(self) -> list[str]:
        uniform, cost = self.decision["uniform"], self.decision["cost"]
        if len(self.sources) == 1 and not self.result.model["controls"]:
            return []
        if uniform is None:
            return ["No uniform reduction, the same at every source, does as much."]
        if uniform["cost"] <= 1.001 * cost:
            return ["A uniform reduction at every source would cost about as much."]
        level = uniform["level"]
        amount = "" if level is None else f" ({fine_percent(level) if 0 <= level <= 1 else roughly(level)})"
        return [
            f"A uniform reduction at every source{amount} would cost {roughly(uniform['cost'])}, so this "
            f"plan saves {roughly(uniform['cost'] - cost)} ({fine_percent(1 - cost / uniform['cost'])})."
        ]

    def trust_sentences(self) -> list[str]:
        return [*self._evidence(), *self._gaps(), *self._drift(), *self._years(), *self._ranges(), *self._money()]

    def _evidence(self) -> list[str]:
        zones, fitted = self.targeted or self.decision["zones"], self.result.run.get("calibration")
        if not (fitted and "response" in fitted):
            if "usual" not in self.result.model.get("source", {}):
                return ["The model's response to control is assumed. It has not been tested against observations."]
            return [
                "How much the loads feed is assumed, and has not been tested here. `planktide calibrate --loads` "
                "fits it and tests it."
            ]
        tested: list[ZoneResponse] = [{**zone["response"], "zone": zone["zone"]} for zone in zones if zone["response"]]
        sentences = evidence_sentences(tested, fitted["response"]["has_flow"])
        if others := [called(zone) for zone in zones if not zone["response"]]:
            sentences.append(
                f"The river share is fitted, but was not tested in {listing(others)}, so there it counts as assumed. "
                "Calibrate with the same --zones."
            )
        return sentences

    def _gaps(self) -> list[str]:
        worst = max(self.targeted or self.decision["zones"], key=lambda zone: zone["share_filled"])
        if worst["share_filled"] < _MUCH_FILLED:
            return []
        observed = self.result.model["observed"]["name"]
        return [
            f"In {fine_percent(worst['share_filled'])} of {called(worst)}, {observed} was not observed and is that of "
            "the nearest water that was."
        ]

    def _drift(self) -> list[str]:
        """Today's level is a mean over the fitted years, which the latest ones may have left behind."""
        first, fitted = self.zones_by_interest[0], self.result.run.get("calibration")
        if not (fitted and (period := fitted["period"]) and has_calibrated_baseline(self.result)):
            return []
        sentence = f"Today's level is the mean of {period['first'][:4]} to {period['last'][:4]}"
        sentence += ", as it would have been under the usual loads." if "response" in fitted else "."
        if len(years := first["response"]["years"] if first["response"] else []) < 2 * _RECENT_YEARS:
            return [sentence]
        recent = years[-_RECENT_YEARS:]
        ratio = statistics.geometric_mean(year["observed"] / year["predicted"] for year in recent)
        if abs(ratio - 1) < _DRIFTED:
            return [sentence]
        return [
            f"{sentence} In {recent[0]['year']} to {recent[-1]['year']}, {called(first)} ran "
            f"{fine_percent(abs(ratio - 1))} {'above' if ratio > 1 else 'below'} what its loads predict."
        ]

    def _years(self) -> list[str]:
        if not (zones := [zone for zone in self.targeted if zone["years"]]):
            return []
        worst = min(zones, key=lambda zone: years_held(zone) or 0)
        years, whose = worst["years"], "the target" if len(zones) == 1 else f"the target of {called(worst)}"
        sentence = (
            f"Under the loads of {years[0]['year']} to {years[-1]['year']}, {whose} would have held in "
            f"{years_held(worst)} of {len(years)} years"
        )
        if self.acts:
            sentence += f" with the plan, and in {years_held(worst, 'untreated')} without it"
        sentence += "; no zone's holds less often." if len(zones) > 1 else "."
        if worst["response"] and (spread := worst["response"]["yearly_spread"]):
            sentence += (
                f" Causes other than the loads move a year's mean by about {fine_percent(spread)} more, either way."
            )
        return [sentence]

    def _ranges(self) -> list[str]:
        if not (ranges := self.decision.get("ranges")):
            return []
        draws, sentences = f"an ensemble of {ranges['members']:,} parameter draws", []
        if (chance := ranges["chance_all_met"]) is not None:
            targets = "the target" if len(self.targeted) == 1 else "every target"
            sentences.append(f"This plan meets {targets} in {fine_percent(chance)} of {draws}.")
        if (ends := ranges["least_cost"]) and self.targeted and ends[1]:
            able = ""
            if ranges["share_reachable"] < 1:
                able = f", in the {fine_percent(ranges['share_reachable'])} in which a plan can"
                if self.decision["budget"] is not None:
                    able += " within the budget, which leaves out the dearest"
            sentences.append(
                f"The least cost of meeting {'it' if len(self.targeted) == 1 else 'them'} runs from "
                f"{roughly(ends[0])} to {roughly(ends[1])} (10th to 90th percentile{able})."
            )
        if sure := [row["name"] for row in self.reductions if (row.get(SHARE_TREATED) or 0) >= _SURE]:
            sentences.append(f"A reduction at {listing(sure, 5)} is part of the best plan in nearly all the draws.")
        elif self.reductions:
            sentences.append("No one source's reduction is part of the best plan in nearly all the draws.")
        if ranges["unsolved"]:
            sentences.append(f"The best plan was not found for {ranges['unsolved']:,} of the draws.")
        return sentences

    def _money(self) -> list[str]:
        if not (prices := self.decision["default_prices"]):
            return ["Money is in the unit of the prices that you gave."] if self.sources else []
        return [
            f"Costs are illustrative: they rest on the default {' and '.join(prices)}. Give your own as columns of the "
            "table of sources, or with --set."
        ]
