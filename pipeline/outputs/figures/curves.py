"""Figures over time, over dates, over budgets and over an ensemble's parameter draws."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from planktide.grids.time import dates
from planktide.outputs.figures.layout import key_below, panels
from planktide.outputs.figures.style import FLOOR, LINES, SERIES, labelled, show_amounts, titled
from planktide.outputs.notation import joined, words
from planktide.outputs.papers import case_of
from planktide.outputs.sea_tables import listed
from planktide.outputs.tables import OVERLAPPING_SHARES
from planktide.outputs.terms import SourceControl, Terms, floor_term, has_biomass, quantity_of, state_unit
from planktide.result.reader import Map, Result
from planktide.result.sources import SourceRow
from planktide.result.summary import Summary
from planktide.result.tables.ensemble import influences_in
from planktide.result.totals import Totals
from planktide.result.variables import CONTROLLED, PLANNED, RUNS, control_name, floor_level_name, of_run

_MOST_MARKED_POINTS = 13
_MOST_LINES = 50  # for each run, in the figure over all maps
_MOST_PANELS = 6


def show_from_zero(panel: Axes) -> None:
    """Take in zero, and leave room above the curves. Matplotlib's own margin leaves none above a nearly flat one."""
    lowest, highest = min(0, panel.dataLim.y0), panel.dataLim.y1
    panel.set_ylim(lowest, highest + 0.05 * (highest - lowest) if highest > lowest else None)


def time_series(result: Result, totals: Totals, shown: Sequence[Map], only: str | None = None) -> Figure:
    """Each population with and without control, and the control schedule; on a grid, area-weighted means.

    With `only`, it has the one panel that shows that state or variable.
    """
    terms = Terms.of(result)
    populations = {state: [state] for state in result.model["states"]}
    title = f"The model '{result.data.attrs['model']}' with and without control"
    if result.grid:
        if has_biomass(result) and terms.leads_with_total:
            populations["total_biomass"] = result.biomass_states
        populations |= {state: [state] for state in result.fed}
        title = joined("Area-weighted means", result.origin(shown[0]) if len(shown) == 1 else "")
    if only:
        populations["total_biomass"] = result.biomass_states
        names = {name: {name, *(of_run(name, run) for run in LINES)} for name in populations}
        populations = {name: states for name, states in populations.items() if only in names[name]}
    has_schedule = bool(result.model["controls"]) and not (only and populations)
    at_sources = terms.controls if any(_sources_at(result, position) for position in shown) else ()
    figure, axes = panels(len(populations) + has_schedule + len(at_sources), titled(result, title))

    for panel, (name, states) in zip(axes, populations.items(), strict=False):
        _plot_population(panel, result, totals, shown, states)
        if name in result.model["thresholds"]:
            panel.axhline(result.model["thresholds"][name], color="0.35", linestyle=":", label="Allee threshold")
        if name in result.floors:
            level = float(totals.shown(shown[0]).mean(floor_level_name(name)))
            panel.axhline(level, color=FLOOR, linestyle="-.", linewidth=1, label=words(floor_term(result, name)))
        quantity = words(name) if name in result.fed else words(quantity_of(result, states[0]))
        panel.set(
            title=words(terms.total if name == "total_biomass" else name),
            ylabel=labelled(quantity, state_unit(result, states[0])),
        )
        show_from_zero(panel)
    if has_schedule:
        _plot_schedule(axes[len(populations)], result, totals, shown)
    for panel, control in zip(axes[len(populations) + has_schedule :], at_sources, strict=True):
        _plot_source_schedule(panel, result, shown, control)

    for panel in axes:
        _label_time(panel, result, shown)
    return key_below(figure)


def _label_time(panel: Axes, result: Result, shown: Sequence[Map]) -> None:
    """With calendar months where the run follows the calendar, and with the time elapsed otherwise."""
    last = int(result.steps[-1])
    strides = (1, 2, 3, 6, *range(12, last + 13, 12))  # in months, and then in whole years
    steps = np.arange(0, last + 1, next(stride for stride in strides if last <= 4 * stride))
    months = [[result.month_at(position, step) for position in shown] for step in steps.tolist()]
    if all(map(all, months)):
        panel.set_xticks(result.elapsed(steps)[0], ["\n".join(map(str, names)) for names in months])
        return
    times, unit = result.elapsed(result.steps)
    panel.set_xlabel(f"Time ({unit}s)")
    panel.xaxis.set_major_locator(MaxNLocator(7, integer=bool(times[-1] >= 4)))


def _with_date(text: str, result: Result, position: Map, shown: Sequence[Map]) -> str:
    """A line's label, with its map's where there are two to tell apart."""
    return f"{text}, {result.origin(position)}" if len(shown) > 1 else text


def _mean_by_step(totals: Totals, position: Map, states: Sequence[str], run: str) -> np.ndarray:
    """The area-weighted mean of the sum of `states`, at each step that was saved."""
    return np.sum([totals.shown(position).mean(of_run(state, run)) for state in states], axis=0)


def _plot_population(panel: Axes, result: Result, totals: Totals, shown: Sequence[Map], states: list[str]) -> None:
    times, _ = result.elapsed(result.steps)
    marker = "o" if len(times) <= _MOST_MARKED_POINTS else ""
    size = 2.5 if len(times) > 2 else 5
    for colour, position in zip(SERIES, shown, strict=False):
        for run, text in (RUNS | {PLANNED: "your plan"} if result.has_plan else RUNS).items():
            style = LINES[run]
            if len(result.steps) <= result.steps[-1]:  # only the ends are stored, and a line between would be invented
                style = {"linestyle": "", "fillstyle": "full" if run == CONTROLLED else "none"}
            values = _mean_by_step(totals, position, states, run)
            label = _with_date(text.capitalize(), result, position, shown)
            shape = marker and ("x" if run == PLANNED else marker)
            panel.plot(times, values, color=colour, marker=shape, markersize=size, label=label, **style)


def _plot_schedule(panel: Axes, result: Result, totals: Totals, shown: Sequence[Map]) -> None:
    edges, _ = result.elapsed(result.steps)
    units, case = set(), case_of(result)
    published = case.schedules if case and len(result.steps) > 2 else {}
    for index, control in enumerate(result.model["controls"]):
        stored = control_name(control, result.data.data_vars)
        units.add(result.data[stored].attrs["units"])
        colour = SERIES[(2 + index) % len(SERIES)]
        for dashes, position in zip(("-", ":"), shown, strict=False):
            values = np.atleast_1d(totals.shown(position).mean(stored))
            label = _with_date(control if stored == control else f"{control}, mean", result, position, shown)
            panel.stairs(values, edges, baseline=None, color=colour, linestyle=dashes, linewidth=1.3, label=label)
        if printed := published.get(control):
            middles, label = (edges[:-1] + edges[1:]) / 2, f"{control}, published"
            panel.plot(middles, printed, "D", color=colour, fillstyle="none", markersize=3, clip_on=False, label=label)
    panel.set(title="Control", ylabel=labelled("Effort", ", ".join(sorted(units)) or "1"))
    show_from_zero(panel)


def _sources_at(result: Result, position: Map) -> list[SourceRow]:
    return listed(sea["sources"]) if (sea := result.sea_at(position)) else []


def _plot_source_schedule(panel: Axes, result: Result, shown: Sequence[Map], control: SourceControl) -> None:
    """The mean over the sources. That of a share removed is weighted by load, which makes it the share of all."""
    for dashes, position in zip(("-", ":"), shown, strict=False):
        if rows := _sources_at(result, position):
            weights = [row["load"] for row in rows] if control.is_share_removed else None
            values = np.average(np.array([row[control.name] for row in rows]), 0, weights)
            edges, _ = result.elapsed(np.arange(len(values) + 1))
            label = _with_date(control.name, result, position, shown) if len(shown) > 1 else None
            panel.stairs(values, edges, baseline=None, color=SERIES[2], linestyle=dashes, linewidth=1.3, label=label)
    over = "of all sources" if control.is_share_removed else "mean over the sources"
    panel.set(title=f"{words(control.name)}, {over}", ylabel=control.label[0].upper() + control.label[1:])
    show_from_zero(panel)


def over_maps(result: Result, totals: Totals, step: int) -> Figure:
    """What is most at stake in each of many maps, along the last dimension ahead of the grid's."""
    lead = Terms.of(result).quantities[0]
    figure, (panel,) = panels(1, titled(result, f"{words(lead.name)} {result.when(step)}, area-weighted mean"))
    dim = result.map_dims[-1]
    along = result.data[dim].values
    if dim == "time" and (along.dtype.kind != "M" and result.times[0].month is not None):
        along = np.arange(len(along))  # months of a climatology, or dates that matplotlib cannot place
        marked = along[:: math.ceil(len(along) / 6)]
        panel.set_xticks(marked, [dates.label(result.times[position]).split(" ")[0] for position in marked])
    saved = result.steps.tolist().index(step)
    for colour, (run, text) in zip(SERIES, RUNS.items(), strict=False):
        means = [_mean_by_step(totals, position, lead.states, run)[saved] for position in result.maps()]
        series = np.array(means).reshape(-1, len(along))[:_MOST_LINES]
        lines = panel.plot(along, series.T, color=colour, linewidth=1, marker=".", markersize=3, **LINES[run])
        lines[0].set_label(text.capitalize())
    panel.set_xlabel("Date of the input" if dim == "time" else dim)
    panel.set_ylabel(labelled(words(quantity_of(result, lead.states[0])), lead.unit))
    return key_below(figure)


def budget_curve(result: Result, summary: Summary, shown: Sequence[Map]) -> Figure:
    figure, (panel,) = panels(1, titled(result, "Gain against budget"))
    for colour, position in zip(SERIES, shown, strict=False):
        budget = summary["budget"][result.maps().index(position)]
        date = _with_date("", result, position, shown)
        panel.plot(*np.transpose(budget["curve"]), color=colour, marker=".", label=f"Best controls{date}")
        panel.plot(budget["spent"], budget["gain"], "o", color=colour, markersize=7, label=f"This budget{date}")
        if budget["uniform_gain"] is not None:
            uniform = budget["uniform_cost"], budget["uniform_gain"]
            panel.plot(*uniform, "D", color=colour, fillstyle="none", label=f"One uniform control{date}")
    show_amounts(panel.xaxis, 5)
    show_amounts(panel.yaxis, 5)
    panel.set(xlabel="Budget (cost units)", ylabel="Gain (benefit units)")
    return key_below(figure)


def sensitivity(result: Result, position: Map) -> Figure:
    """One map's net gain in each parameter draw, against each varied input. The weightiest comes first."""
    own = result.ensemble_at(position)
    draws = dict(zip(own["varied_name"], own["member_input"].T, strict=True))
    influences = influences_in(own)[:_MOST_PANELS]
    title = titled(result, "Net gain in each parameter draw", result.origin(position))
    figure, axes = panels(len(influences), f"{title}\n{OVERLAPPING_SHARES}" if "fit" in result.run else title)
    for panel, influence in zip(axes, influences, strict=True):
        name = influence["name"]
        panel.plot(draws[name], own["member_net_gain"], ".", color=SERIES[0], markersize=4)
        panel.axhline(0, color="0.35", linestyle=":")
        panel.set_title(f"{influence['share']:.0%} of the variance")
        unit = result.unit(name) if name in result.model["inputs"] else "m2 s-1"  # that of the sea's diffusivity
        panel.set(xlabel=labelled(name, unit), ylabel="Gain minus cost")
        show_amounts(panel.yaxis, 5)
    return figure
