"""Which figures a result gets, and all that they are drawn from.

The modules that draw maps and sweeps are imported where they are needed: their libraries are slow to import.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from planktide.outputs.decision.advice import Advice
from planktide.outputs.figures import curves
from planktide.outputs.figures.decision import decision_figures
from planktide.outputs.figures.risk import risk_figures
from planktide.outputs.figures.style import Makers
from planktide.outputs.papers import Comparison
from planktide.outputs.releases import ReleasePlan
from planktide.result.reader import Map, Result
from planktide.result.summary import Summary
from planktide.result.tables.ensemble import influences_in
from planktide.result.totals import Totals

if TYPE_CHECKING:  # a single cell needs no geographic library
    from planktide.outputs.figures.maps.atlas import Atlas


@dataclass(frozen=True)
class Drawing:
    """All that the figures of a result are drawn from. Only a result on a geographic grid has an `atlas`."""

    result: Result
    totals: Totals
    summary: Summary
    shown: Sequence[Map]
    step: int
    atlas: Atlas | None = None

    @classmethod
    def of(cls, result: Result, totals: Totals, summary: Summary, shown: Sequence[Map], step: int | None) -> Drawing:
        """The `shown` maps at `step`, which is by default the last."""
        step = summary["steps"] if step is None else step
        if result.grid is None:
            return cls(result, totals, summary, shown, step)
        from planktide.outputs.figures.maps.atlas import Atlas

        return cls(result, totals, summary, shown, step, Atlas(result, result.grid, shown, step))


def figure_makers(drawing: Drawing) -> Makers:
    """By name, the function that makes each figure."""
    result, totals, summary, shown, step = drawing.result, drawing.totals, drawing.summary, drawing.shown, drawing.step
    if advice := Advice.of(result):
        return _decision_figures(advice, drawing.atlas)
    makers: Makers = {}
    if result.kind == "sweep":
        from planktide.outputs.figures.sweeps import sweep_figures

        makers |= sweep_figures(result, step)
    elif plan := ReleasePlan.of(result):
        makers |= risk_figures(plan)
    elif summary["cells"]["solved"]:
        makers["time_series"] = partial(curves.time_series, result, totals, shown)
    if atlas := drawing.atlas:
        from planktide.outputs.figures.maps.sheets import map_figures

        makers |= map_figures(atlas)
        if (result.seas or result.fed) and summary["cells"]["solved"]:
            from planktide.outputs.figures.maps.seas import sea_figures
            from planktide.outputs.figures.sources import source_figures

            makers |= sea_figures(atlas) | source_figures(result, shown[0])
    if summary["cells"]["solved"] and len(summary["results"]) > 2:
        makers["all_maps"] = partial(curves.over_maps, result, totals, step)
    if summary["cells"]["solved"] and any("curve" in budget for budget in summary["budget"]):
        makers["budget_curve"] = partial(curves.budget_curve, result, summary, shown)
    if result.ensemble and influences_in(result.ensemble_at(shown[0])):
        makers["sensitivity"] = partial(curves.sensitivity, result, shown[0])
    return makers


def _decision_figures(advice: Advice, atlas: Atlas | None) -> Makers:
    makers = decision_figures(advice)
    if atlas:
        from planktide.outputs.figures.maps.seas import level_maps

        makers["levels"] = partial(level_maps, advice, atlas)
    elif "network" in advice.result.run and (outlines := advice.result.run["network"].get("outlines")):
        from planktide.outputs.figures.maps.segments import segment_maps

        makers["levels"] = partial(segment_maps, advice, outlines)
    return makers


def variable_makers(drawing: Drawing) -> Makers:
    """A figure for each variable: a map, a plot along the swept inputs, or a plot over time."""
    result, shown, step = drawing.result, drawing.shown, drawing.step
    names = [str(name) for name in result.data.data_vars]
    if atlas := drawing.atlas:
        from planktide.outputs.figures.maps.sheets import population_sheet, variable_sheet
        from planktide.outputs.figures.sources import source_figures

        maps: Makers = {state: partial(population_sheet, atlas, state, [state]) for state in result.fed}
        if ranking := source_figures(result, shown[0]).get("sources"):  # it has the schedules
            maps |= dict.fromkeys(result.model["source"]["controls"], ranking)
        return maps | {name: partial(variable_sheet, atlas, name) for name in names}
    if result.kind == "sweep":
        from planktide.outputs.figures.sweeps import sweep_figures, swept_variable

        makers: Makers = {name: partial(swept_variable, result, name, step) for name in names}
        return makers | dict.fromkeys(result.model["states"], sweep_figures(result, step)["sweep"])
    with_steps = [*(name for name in names if result.data[name].dims), *result.model["states"], "total_biomass"]
    return {name: partial(curves.time_series, result, drawing.totals, shown, name) for name in with_steps}


def paper_figures(solved: Sequence[tuple[Result, Comparison]]) -> Makers:
    """By the name of each of the papers' cases, the function that makes its figure."""
    from planktide.models.equilibria import Flow
    from planktide.outputs.figures.portrait import phase_portrait

    makers = Makers()
    for result, comparison in solved:
        own = comparison.case
        if regime := own.case.get("regime"):  # that paper's figures are of isoclines
            flow = Flow(own.model, own.values)
            start = [float(own.values[state]) for state in own.model.states]
            makers[own.name] = partial(phase_portrait, own.model, flow, flow.equilibria(), start, regime)
        else:
            makers[own.name] = partial(curves.time_series, result, result.totals(), [()])
    return makers
