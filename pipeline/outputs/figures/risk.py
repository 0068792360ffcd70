"""The figures of a single cell's plan under chance."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from planktide.outputs import notation
from planktide.outputs.figures.layout import key_below, panels
from planktide.outputs.figures.style import FLOOR, LINES, SERIES, Makers, labelled
from planktide.outputs.releases import ReleasePlan
from planktide.result.tables.risk import ABOVE_FLOOR
from planktide.result.variables import CONTROLLED, PLANNED, UNCONTROLLED, control_name, of_run

_COLOURS = {CONTROLLED: SERIES[0], UNCONTROLLED: SERIES[1], PLANNED: SERIES[2]}


def risk_figures(plan: ReleasePlan) -> Makers:
    return {"risk": partial(_fans, plan), "time_series": partial(_central_path, plan)}


def _label(panel: Axes, plan: ReleasePlan, name: str, unit: str = "1") -> None:
    panel.set_ylabel(labelled(notation.words(name), unit) if notation.unit(unit) else notation.words(name))
    panel.set_xlabel(notation.words(plan.time_label))
    panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=np.ptp(plan.times) > 3))
    panel.ticklabel_format(axis="x", useOffset=False)
    panel.set_ylim(bottom=min(panel.dataLim.y0, 0))


def _fans(plan: ReleasePlan) -> Figure:
    states, floors = plan.result.model["states"], plan.risk["floors"]
    figure, axes = panels(len(states) + len(floors), "What may happen: the median, and 8 paths in 10")
    for panel, state in zip(axes, states, strict=False):
        for run, name in plan.run_names.items():
            own, colour = plan.series.sel(state=state, run=run), _COLOURS[run]
            panel.fill_between(plan.times, own["p10"], own["p90"], color=colour, alpha=0.18, linewidth=0)
            panel.plot(plan.times, own["median"], color=colour, label=name, **LINES[run])
        if state in floors:
            panel.axhline(floors[state], color=FLOOR, linewidth=0.8, label="floor")
        _label(panel, plan, state, plan.result.unit(state))
    for panel, state in zip(axes[len(states) :], floors, strict=True):
        for run in plan.run_names:
            chance = plan.series[ABOVE_FLOOR].sel(state=state, run=run)
            panel.plot(plan.times, chance, color=_COLOURS[run], clip_on=False, **LINES[run])
        if reliability := plan.risk["reliability"]:
            panel.axhline(reliability, color="0.4", linewidth=0.8, label="reliability")
        _label(panel, plan, f"chance that {state} has kept its floor")
        panel.set_ylim(0, 1)
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    return key_below(figure)


def _central_path(plan: ReleasePlan) -> Figure:
    result, states = plan.result, plan.result.model["states"]
    figure, axes = panels(len(states) + len(plan.schedules), "The plan, and its central path with no good or bad years")
    for panel, state in zip(axes, states, strict=False):
        for run, name in plan.run_names.items():
            path = result.data[of_run(state, run)]
            panel.plot(plan.times[result.steps], path, color=_COLOURS[run], label=name, **LINES[run])
        _label(panel, plan, state, result.unit(state))
    starts, ends = plan.times[:-1], plan.times[1:]
    places = (starts + ends) / 2 if (plan.times % 1).any() else ends if plan.calendar.are_ends else starts
    for panel, (control, values) in zip(axes[len(states) :], plan.schedules.items(), strict=True):
        panel.bar(places, values, 0.7 * np.diff(plan.times), color=_COLOURS[CONTROLLED])
        _label(panel, plan, control, result.data[control_name(control, result.data)].attrs["units"])
    return key_below(figure)
