"""Charts of a run's sources, for the first map that is shown: their ranking and schedules, and the mass balance."""

from functools import partial
from itertools import cycle
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planktide.outputs.figures import scales
from planktide.outputs.figures.layout import key_below, new_chart
from planktide.outputs.figures.style import SERIES, Makers, page_width, show_amounts, titled
from planktide.outputs.notation import words
from planktide.outputs.sea_tables import balance_terms, listed
from planktide.outputs.terms import SourceControl, Terms
from planktide.result.reader import Map, Result
from planktide.result.sea import Balance
from planktide.result.sources import SourceRow, of_load
from planktide.result.variables import CONTROLLED, UNCONTROLLED, VALUE_PER_TONNE

_MOST_SOURCES, _LONGEST_NAME = 20, 25
_MARKERS = "oDs^vP"  # of the loads
_BARS = {UNCONTROLLED: (-0.2, SERIES[1], "Without"), CONTROLLED: (0.2, SERIES[0], "With")}  # offset, colour and label


def source_figures(result: Result, position: Map) -> Makers:
    sea = result.sea_at(position)
    makers: Makers = {}
    if sea and (rows := listed(sea["sources"])):
        makers["sources"] = partial(_ranking, result, position, rows)
        if sea["balances"]:
            makers["mass_balance"] = partial(_mass_balance, result, sea["balances"])
    return makers


def _ranking(result: Result, position: Map, every_row: list[SourceRow]) -> Figure:
    rows = every_row[:_MOST_SOURCES]
    title = "The sources" if len(rows) == len(every_row) else f"The first {len(rows)} of {len(every_row):,} sources"
    controls = Terms.of(result).controls
    count, height = 2 + len(controls), 1.1 + 0.15 * max(len(rows), 6)
    shape = (1, count) if page_width() >= 1.8 + 1.2 * count else (count, 1)
    figure = new_chart(height * shape[0], titled(result, title, "by the value of a tonne", result.origin(position)))
    values, gains, *schedules = figure.subplots(*shape, sharey=True)
    places = np.arange(len(rows))

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows], float)

    has_mix = len(result.fed) > 1
    values.barh(places, column(VALUE_PER_TONNE), color=SERIES[0], label="Its mix of loads" if has_mix else None)
    for state, marker in zip(result.fed if has_mix else (), cycle(_MARKERS)):
        own = column(of_load(VALUE_PER_TONNE, state))
        values.plot(own, places, marker, markersize=4, color="black", markerfacecolor="white", label=words(state))
    if "value_p10" in rows[0]:
        values.hlines(places, column("value_p10"), column("value_p90"), "black")
    values.set_yticks(places, list(map(_ranked_name, rows)))
    values.set(xlabel="Benefit of removing one tonne", ylim=(len(rows) - 0.5, -0.5))
    gains.barh(places - 0.2, column("gain"), 0.4, color=SERIES[2], label="Gain")
    gains.barh(places + 0.2, column("cost"), 0.4, color=SERIES[1], label="Cost")
    gains.set(xlabel="In the best plan")
    show_amounts(values.xaxis, 3)
    show_amounts(gains.xaxis, 3)

    for panel, control in zip(schedules, controls, strict=True):
        _show_schedules(panel, result, control, column(control.name))
    return key_below(figure)


def _ranked_name(row: SourceRow) -> str:
    name = row["name"] if len(row["name"]) <= _LONGEST_NAME else f"{row['name'][:_LONGEST_NAME]}…"
    return f"{row['rank']}. {name}" if row["rank"] else name


def _show_schedules(panel: Axes, result: Result, control: SourceControl, schedules: np.ndarray) -> None:
    """A row of shades for each source."""
    count, steps = schedules.shape
    if control.is_share_removed:
        scale = scales.share(words(control.label))
    else:
        scale = scales.linear([schedules], control.label)
        panel.set_title(control.meaning if control.meaning != control.name else "")
    edges, unit = result.elapsed(np.arange(steps + 1))
    shades = panel.pcolormesh(edges, np.arange(count + 1) - 0.5, schedules, cmap=scale.colours, norm=scale.norm)
    panel.set(xlabel=f"Time ({unit}s)")
    panel.figure.colorbar(shades, ax=panel, label=scale.label, aspect=max(2 * count, 10))


def _mass_balance(result: Result, balances: list[Balance]) -> Figure:
    """A panel for each state that is fed."""
    title = "Where the loads go" if len(result.fed) > 1 else f"Where the {words(result.fed[0]).lower()} goes"
    figure = new_chart(1.9 * len(result.fed), titled(result, title))
    action = Terms.of(result).action
    for panel, state in zip(figure.subplots(len(result.fed), squeeze=False)[:, 0], result.fed, strict=True):
        own = [balance for balance in balances if balance["state"] == state]
        terms = balance_terms(own)
        places = np.arange(len(terms[0]))
        for balance, amounts in zip(own, terms, strict=True):
            offset, colour, run = _BARS[balance["run"]]
            panel.barh(places + offset, list(amounts.values()), 0.4, color=colour, label=f"{run} {action}")
        panel.axvline(0, color="0.35", linewidth=0.6)
        panel.set_yticks(places, [fill(label, 24) for label in terms[0]])
        panel.invert_yaxis()
        panel.set(xlabel="Tonnes over the whole run", title=words(state) if len(result.fed) > 1 else "")
        show_amounts(panel.xaxis)
    return key_below(figure)
