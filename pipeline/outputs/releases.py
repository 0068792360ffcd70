"""The plan of a single cell under chance, in words and tables: what to do, what that risks, and what is left out."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from planktide.outputs.calendar import Calendar
from planktide.outputs.notation import TextTable, number, percent, unit, words
from planktide.result.reader import Result
from planktide.result.tables.columns import table_in
from planktide.result.tables.risk import ABOVE_FLOOR, RISK, Risk, risk_of, series_of
from planktide.result.variables import CONTROLLED, INTERVAL, PLANNED, UNCONTROLLED, control_name

LEFT_OUT = (
    "Left out: age structure, inbreeding, luck among a few individuals, and catastrophes that the counts never saw. "
    "Each adds to the true risk."
)
_RELEASES = r"releas|stock(ed|ing)|augment|transloc|introduc"
_MOST_NAMED = 10  # times, in a sentence
_MOST_ROWS = 40


@dataclass(frozen=True)
class ReleasePlan:
    result: Result
    risk: Risk
    series: xr.Dataset

    @classmethod
    def of(cls, result: Result) -> ReleasePlan | None:
        table = table_in(result.whole, RISK)
        return cls(result, risk_of(table), series_of(table)) if table else None

    @property
    def time_label(self) -> str:
        fit = self.result.run.get("fit")
        return fit["time_label"] if fit else self.result.model["time_unit"]

    @property
    def times(self) -> np.ndarray:
        return self.series["time"].values

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.times, self.time_label, self.result.run.get("fit"))

    @cached_property
    def schedules(self) -> dict[str, np.ndarray]:
        """By control. There are none if the result keeps only their means."""
        data, found = self.result.data, {}
        if INTERVAL not in data.dims:
            return {}
        for control in self.result.model["controls"]:
            values, most = data[control_name(control, data)].values, self.result.model["inputs"][f"{control}_max"]
            # What is left of a control at the solver's tolerance is no advice.
            found[control] = np.where(
                abs(values) > 1e-5 * max(abs(values).max(), abs(most["value"] or 0) / 10), values, 0
            )
        return found

    @property
    def acts(self) -> bool:
        return any(values.any() for values in self.schedules.values()) or not self.schedules

    @property
    def run_names(self) -> dict[str, str]:
        is_release = all(re.search(_RELEASES, control, re.IGNORECASE) for control in self.result.model["controls"])
        names = {
            CONTROLLED: "this plan",
            UNCONTROLLED: "no release" if is_release else "no control",
            PLANNED: "your plan",
        }
        return {run: name for run, name in names.items() if run in self.series["run"]}

    @property
    def at_stake(self) -> list[str]:
        return list(self.risk["floors"]) or self.result.model["states"]


def decision_sentences(plan: ReleasePlan) -> list[str]:
    risk, nothing = plan.risk, plan.run_names[UNCONTROLLED]
    chance, cost, end = risk["chance"], risk["cost"], plan.calendar.times[-1]
    action = (
        f"{_action(plan)}, at a cost of {number(cost[CONTROLLED], 3)}." if plan.acts else f"The best plan is {nothing}."
    )
    sentences = [action]
    if floors := " and ".join(f"{state} at {number(floor)} or more" for state, floor in risk["floors"].items()):
        against = f", against {percent(chance[UNCONTROLLED])} with {nothing}" if plan.acts else ""
        sentences.append(
            f"The chance of keeping {floors} through {end} is then {percent(chance[CONTROLLED])}{against}."
        )
    if PLANNED in cost:
        its_chance = f", and its chance is {percent(chance[PLANNED])}" if chance else ""
        sentences.append(f"Your plan costs {number(cost[PLANNED], 3)}{its_chance}.")
    for state in plan.at_stake:
        last = plan.series.sel(state=state).isel(time=-1)
        without = f", against {_spread(last.sel(run=UNCONTROLLED))} with {nothing}" if plan.acts else ""
        sentences.append(
            f"{plan.calendar.at.capitalize()} {end}, expect {state} at {_spread(last.sel(run=CONTROLLED))}{without}."
        )
    if not floors:
        sentences.append(f"To plan against a risk, set a floor, as in --set {plan.at_stake[0]}_floor=NUMBER.")
    elif risk["reliability"] is None:
        sentences.append("This plan keeps only the central path above the floor. --reliability 90% plans for a chance.")
    return [*shortfall_sentences(risk), *sentences]


def shortfall_sentences(risk: Risk) -> list[str]:
    if risk["met"] or risk["reliability"] is None:
        return []
    return [
        f"No plan was found that reaches {100 * risk['reliability']:g}% within the limits that were set. This one "
        f"has the best chance, {risk['chance'][CONTROLLED]:.1%}."
    ]


def _action(plan: ReleasePlan) -> str:
    model, calendar, parts = plan.result.model, plan.calendar, []
    is_a_rate = model.get("continuous", False)
    step = model["inputs"]["dt"]["value"] if "dt" in model["inputs"] else 1
    for control, values in plan.schedules.items():
        steps, amounts = [calendar.steps[step] for step in np.flatnonzero(values)], values[values != 0]
        if not steps:
            continue
        period = f"from {steps[0]} to {calendar.end_of(int(np.flatnonzero(values)[-1]))}"
        if len(steps) == len(values) > 1 and not np.ptp(amounts):
            what = f"{number(amounts[0], 3)} throughout, {period}"
        elif len(steps) > _MOST_NAMED:
            what = f"{number(amounts.min(), 3)} to {number(amounts.max(), 3)} at a time, {period}"
        else:
            *first, last = (
                f"{number(amount, 3)} {calendar.during} {name}" for amount, name in zip(amounts, steps, strict=True)
            )
            what = " and ".join(filter(None, [", ".join(first), last]))
        is_release = re.fullmatch("release[ds]?", control, re.IGNORECASE)
        verb = "Release" if is_release else f"Set {control} to"
        if is_release and is_a_rate and step != 1:
            verb += f", as a rate per {model['time_unit']},"
        is_counted = len(steps) > 1 and not (amounts % 1).any() and step and (is_a_rate or step == 1)
        parts.append(f"{verb} {what}" + (f" ({number(amounts.sum() * (step or 1))} in all)" if is_counted else ""))
    return ". ".join(parts) or "Follow the plan"


def _spread(own: xr.Dataset) -> str:
    low, middle, high = (number(own[key].item(), 3) for key in ("p10", "median", "p90"))
    return f"{middle} ({low} to {high})"


def yearly_table(plan: ReleasePlan) -> TextTable:
    """The controls, and each run's chance so far or, with no floors, its population. A long plan has only some rows."""
    calendar, rows = plan.calendar, range(len(plan.times))

    def row(place: int) -> dict[str, str]:
        time, step = plan.times[place], place - calendar.are_ends
        cells = {words(calendar.heading): calendar.short[place]}
        for name, values in plan.schedules.items():
            heading = words(name) + (" after it" if calendar.during == "after" else "")
            cells[heading] = number(values[step], 3) if 0 <= step < len(values) else ""
        for state in plan.at_stake:
            own = plan.series.sel(state=state, time=time)
            label = unit(plan.result.unit(state))
            cells[f"{words(state)} ({label})" if label else words(state)] = _spread(own.sel(run=CONTROLLED))
            of_which = f" for {state}" if len(plan.at_stake) > 1 else ""
            if plan.risk["floors"]:
                for run, name in plan.run_names.items():
                    chance = percent(own[ABOVE_FLOOR].sel(run=run).item())
                    cells[f"Chance{of_which}, {name}"] = "" if time == plan.times[0] else chance
        return cells

    return TextTable.of(map(row, rows[:: -(-len(rows) // _MOST_ROWS)]))


def trust_sentences(plan: ReleasePlan) -> list[str]:
    """What the chance rests on."""
    result, risk, fit = plan.result, plan.risk, plan.result.run.get("fit")
    has_own_noise = "process_noise" in result.scenario or not (fit and "sampling" in fit)
    origin = (
        "assumed" if has_own_noise or (fit and fit["sampling"]["process_noise"]["verdict"] == "given") else "fitted"
    )
    sources = ["the fit's uncertainty"] * bool(fit) + ["the ranges of --vary"] * any(
        set(result.scenario.get("vary", ())) - {"*"}
    )
    sources += [f"good and bad years, whose process noise of {risk['process_noise']:.2g} is {origin}"] * bool(
        risk["process_noise"]
    )
    sentences = [
        f"Chances and ranges (median, and 10th to 90th percentile) are from {risk['paths']:,} random paths that the "
        f"plan was not chosen on. They allow for {' and for '.join(sources)}."
    ]
    if not risk["process_noise"]:
        sentences.append(
            "They allow for no good and bad years, so a wild population's risk is higher. Fit it again with process "
            "noise, or give --process-noise SD."
        )
    for state, floor in risk["floors"].items():
        if (start := plan.series["median"].sel(state=state, run=CONTROLLED)[0].item()) < floor:
            sentences.append(
                f"At {number(start, 3)}, {state} starts below its floor, which binds from the first step on."
            )
    return [*sentences, "The plan is fixed in advance. Plan again after each new count.", LEFT_OUT]
