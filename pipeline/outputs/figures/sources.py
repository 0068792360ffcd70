"""Charts of a run's sources, for the first map that is shown: their ranking and schedules, and the mass balance."""

from functools import partial
from textwrap import shorten

import cmocean
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from planktide.outputs.figures.style import SERIES, Makers, new_figure, titled
from planktide.outputs.notation import number
from planktide.result.reader import Map, Result
from planktide.result.sea import Balance
from planktide.result.sources import SourceRow, ranked
from planktide.result.variables import CONTROLLED

_MOST_SOURCES = 20


def source_figures(result: Result, position: Map) -> Makers:
    sea = result.sea_at(position)
    if not (sea and (rows := ranked(sea["sources"]))):
        return {}
    return {
        "sources": partial(_ranking, result, position, rows),
        "mass_balance": partial(_mass_balance, result, sea["balances"]),
    }


def _ranking(result: Result, position: Map, every_row: list[SourceRow]) -> Figure:
    rows = every_row[:_MOST_SOURCES]
    title = "The sources" if len(rows) == len(every_row) else f"The first {len(rows)} of {len(every_row):,} sources"
    title = ": ".join(filter(None, [f"{title}, by the value of a tonne", result.label(position)]))
    figure = new_figure(10, 1.5 + 0.24 * max(len(rows), 4), titled(result, title))
    values, gains, schedules = figure.subplots(1, 3, sharey=True, width_ratios=[1, 1, 1.2])
    places = np.arange(len(rows))

    values.barh(places, np.array([row["value_per_tonne"] for row in rows]), color=SERIES[0])
    if "value_p10" in rows[0]:
        values.hlines(places, [row["value_p10"] for row in rows], [row["value_p90"] for row in rows], "black")
    values.set_yticks(places, [f"{row['rank']}. {shorten(row['name'], 32, placeholder='…')}" for row in rows])
    values.set(xlabel="Benefit of removing one tonne", ylim=(len(rows) - 0.5, -0.5))
    gains.barh(places - 0.2, np.array([row["gain"] for row in rows]), 0.4, color=SERIES[2], label="Gain")
    gains.barh(places + 0.2, np.array([row["cost"] for row in rows]), 0.4, color=SERIES[1], label="Cost")
    gains.set(xlabel="In the best plan")
    gains.legend(fontsize=8)
    for panel in (values, gains):
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 3)))

    treatment = np.array([row["treatment"] for row in rows])
    edges, unit = result.elapsed(np.arange(treatment.shape[1] + 1))
    shades = schedules.pcolormesh(
        edges, np.arange(len(rows) + 1) - 0.5, treatment, cmap=cmocean.cm.tempo, vmin=0, vmax=1
    )
    schedules.set(xlabel=f"Time ({unit}s)")
    figure.colorbar(shades, ax=schedules, label="Share of the load removed", aspect=max(2 * len(rows), 10))
    return figure


def _mass_balance(result: Result, balances: list[Balance]) -> Figure:
    figure = new_figure(6.4, 2.8, titled(result, "Where the pollutant goes"))
    panel = figure.subplots()
    for offset, colour, balance in zip((-0.2, 0.2), (SERIES[1], SERIES[0]), balances, strict=False):
        amounts = [balance["released"], balance["decayed"], balance["left"], balance["stored"]]
        label = "With treatment" if balance["run"] == CONTROLLED else "Without treatment"
        panel.bar(np.arange(4) + offset, amounts, 0.4, color=colour, label=label)
    panel.axhline(0, color="0.35", linewidth=0.6)
    panel.set_xticks(range(4), ["Released", "Decayed", "Left the box", "Change in store"])
    panel.set_ylabel("Tonnes over the whole run")
    panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 3)))
    panel.legend(fontsize=8)
    return figure
