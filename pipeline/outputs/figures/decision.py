"""The figures of a load allocation, and of the cross-validation of a river share."""

from collections.abc import Sequence
from functools import partial
from textwrap import fill

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.outputs.decision.advice import Advice
from planktide.outputs.decision.evidence import WHOLE_WATERS
from planktide.outputs.figures.layout import key_below, new_chart, panels
from planktide.outputs.figures.style import FLOOR, SERIES, Makers, labelled, show_amounts, titled
from planktide.outputs.notation import words
from planktide.result.calibration import ZoneResponse
from planktide.result.decision import ZoneDecision
from planktide.result.sources import CONTRIBUTION
from planktide.result.tables.measures import MeasureRow

_MOST_PANELS, _MOST_BARS, _LONGEST_NAME = 6, 12, 36
_GREY = "0.55"

CROSS_VALIDATED = "Leave-one-year-out cross-validation"  # the title of `observed_and_predicted`


def decision_figures(advice: Advice) -> Makers:
    """All but the maps, which `maps/seas.py` draws."""
    zones, makers = advice.zones_by_interest, Makers()
    if advice.sources and advice.sources[0][CONTRIBUTION]:
        makers["contributions"] = partial(_contributions, advice, zones[:_MOST_BARS])
    if any(row["cost_per_tonne"] for row in _measures(advice)):
        makers["abatement"] = partial(_abatement, advice)
    if with_curves := [zone for zone in zones if len(zone["curve"]) > 1]:
        makers["cost_curve"] = partial(_cost_curves, advice, with_curves)
    shown = [zone for zone in zones if zone["target"] is not None] or zones
    if with_years := [zone for zone in shown if zone["years"]]:
        makers["years"] = partial(_years, advice, with_years)
    if tested := [zone["response"] for zone in shown if zone["response"] and zone["response"]["years"]]:
        makers["response"] = partial(observed_and_predicted, tested, titled(advice.result, CROSS_VALIDATED))
    return makers


def _panels(zones: Sequence[ZoneDecision | ZoneResponse], title: str) -> tuple[Figure, list[Axes]]:
    """One for each of the first zones."""
    figure, axes = panels(min(len(zones), _MOST_PANELS), title)
    for panel, zone in zip(axes, zones, strict=False):
        panel.set_title("" if zone["zone"] in WHOLE_WATERS else zone["zone"][:_LONGEST_NAME])
    return figure, axes


def level_label(advice: Advice) -> str:
    return labelled(words(advice.decision["level"]), advice.decision["unit"])


def _contributions(advice: Advice, zones: list[ZoneDecision]) -> Figure:
    places = [advice.decision["zones"].index(zone) for zone in zones]
    today = np.array([zone["today"] or np.nan for zone in zones])
    shares = np.array([row[CONTRIBUTION] for row in advice.sources], float)[:, places] / today
    largest = np.argsort(-np.nan_to_num(abs(shares)).max(axis=1), kind="stable")
    bars = [
        (advice.sources[i]["name"][:_LONGEST_NAME], shares[i], colour)
        for i, colour in zip(largest, SERIES, strict=False)
    ]
    if len(rest := largest[len(SERIES) :]):
        bars.append((f"{len(rest):,} more", shares[rest].sum(axis=0), _GREY))
    figure = new_chart(0.8 + 0.3 * len(zones), titled(advice.result, "Source apportionment"))
    panel, (left, right) = figure.add_subplot(), np.zeros((2, len(zones)))
    handles: list[Artist] = []
    for _, widths, colour in bars:
        starts = np.where(widths < 0, left, right)
        handles.append(
            panel.barh(range(len(zones)), widths, 0.65, starts, color=colour, edgecolor="white", linewidth=0.5)[0]
        )
        left, right = left + np.minimum(widths, 0), right + np.maximum(widths, 0)
    panel.set_yticks(range(len(zones)), [fill(zone["zone"][:_LONGEST_NAME], 20) for zone in zones])
    panel.invert_yaxis()
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    panel.set_xlabel(f"Share of today's {advice.decision['level']} that would go without the source")
    names = [name for name, _, _ in bars]  # sources may share one
    labels = [f"{name} ({place})" if names.count(name) > 1 else name for place, name in enumerate(names, 1)]
    return key_below(figure, dict(zip(labels, handles, strict=True)))


def _measures(advice: Advice) -> list[MeasureRow]:
    rows = advice.decision["measures"]["measures"] if "measures" in advice.decision else []
    return sorted(
        (row for row in rows if row["cost_per_tonne"] is not None), key=lambda row: row["cost_per_tonne"] or 0
    )


def _abatement(advice: Advice) -> Figure:
    figure = new_chart(2.8, titled(advice.result, "Marginal abatement cost curve"))
    rows = _measures(advice)
    prices, tonnes, chosen = np.array(
        [(row["cost_per_tonne"], row["potential_tonnes"], row["chosen"]) for row in rows], float
    ).T
    panel, (unit, size), paid = figure.add_subplot(), advice.load_unit, prices[prices > 0]
    starts, widths = (tonnes.cumsum() - tonnes) / size, tonnes / size
    for label, own, colour in (("In the plan", chosen > 0, SERIES[0]), ("Not in it", chosen == 0, _GREY)):
        if own.any():
            edges = np.where(widths[own] > widths.sum() / 200, 0.3, 0)  # an edge would hide a narrow bar
            panel.bar(
                starts[own],
                prices[own],
                widths[own],
                align="edge",
                color=colour,
                edgecolor="white",
                linewidth=edges,
                label=label,
            )
    panel.set_yscale("log" if paid.max() > 100 * paid.min() else "linear")
    show_amounts(panel.yaxis)
    panel.set(xlabel=f"Load removed ({unit})", ylabel=f"Cost of a tonne{advice.in_currency}", xlim=(0, widths.sum()))
    return key_below(figure)


def _cost_curves(advice: Advice, zones: list[ZoneDecision]) -> Figure:
    figure, axes = _panels(zones, titled(advice.result, "What other targets would cost"))
    for panel, zone in zip(axes, zones, strict=False):
        panel.plot(*np.transpose(zone["curve"]), color=SERIES[0], label="Least cost, for this zone alone")
        if len(advice.sources) != 1 and zone["uniform_curve"]:
            panel.plot(*np.transpose(zone["uniform_curve"]), color=_GREY, linestyle="--", label="Uniform reduction")
        if zone["target"] is not None and zone["lowest_reachable"] * 0.8 <= zone["target"] <= zone["today"] * 1.3:
            panel.axvline(zone["target"], color=FLOOR, linewidth=1, linestyle=":", label="Target")
        if advice.acts:
            panel.plot(zone["level"], advice.decision["cost"], "o", color=SERIES[1], label="This plan", clip_on=False)
        panel.invert_xaxis()
        panel.set_ylim(bottom=min(0, zone["curve"][0][1]))
        panel.xaxis.set_major_locator(MaxNLocator(5))
        show_amounts(panel.yaxis)
        panel.set_xlabel(level_label(advice))
    axes[0].set_ylabel(f"Cost{advice.period}")
    return key_below(figure)


def _years(advice: Advice, zones: list[ZoneDecision]) -> Figure:
    """Those of a result in format 2 were simulated."""
    are_observed = zones[0]["observed"] is not None
    title = "The years of the reference period" if are_observed else "Under the loads of each observed year"
    figure, axes = _panels(zones, titled(advice.result, title))
    for panel, zone in zip(axes, zones, strict=False):
        rows = [(year["year"], year["observed"] or year["untreated"], year["level"]) for year in zone["years"]]
        years, before, level = np.array(rows).T
        label = "Observed" if are_observed else "With no reduction"
        panel.plot(years, before, "o--", color="0.2", markersize=3.5, linewidth=0.8, label=label)
        if (level != before).any():
            label = "With the plan" if advice.acts else "With the coming loads"
            panel.plot(years, level, "o-", color=SERIES[0], markersize=3.5, linewidth=1.2, label=label)
        if zone["target"] is not None:
            panel.axhline(zone["target"], color=FLOOR, linewidth=1, linestyle=":", label="Target")
        _in_years(panel)
    axes[0].set_ylabel(level_label(advice))
    return key_below(figure)


def observed_and_predicted(zones: Sequence[ZoneResponse], title: str) -> Figure:
    figure, axes = _panels(zones, title)
    for panel, zone in zip(axes, zones, strict=False):
        rows = [(year["year"], year["observed"], year["predicted"], year["usual"]) for year in zone["years"]]
        years, observed, predicted, usual = np.array(rows, float).T
        panel.plot(years, observed, "o", color="black", markersize=3.5, label="Observed", zorder=3)
        panel.plot(years, predicted, color=SERIES[0], label="Predicted from the loads")
        panel.plot(years, usual, color=_GREY, linestyle="--", linewidth=1, label="From the seasons alone")
        _in_years(panel)
    axes[0].set_ylabel(labelled(f"{words(CHLOROPHYLL.long_name)}, geometric mean", CHLOROPHYLL.unit))
    return key_below(figure)


def _in_years(panel: Axes) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    panel.set_ylim(0, 1.08 * panel.dataLim.ymax or 1)
