"""The figures of a fit to counts."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import stdtrit

from planktide.outputs import notation
from planktide.outputs.figures.layout import key_below, panels
from planktide.outputs.figures.style import SERIES, Makers
from planktide.result.fit import STATE, TIME, description_of

_PATH, _FORECAST, _PLAIN = SERIES[:3]


def fit_figures(data: xr.Dataset) -> Makers:
    makers: Makers = {"fit": partial(_paths, data), "residuals": partial(_residuals, data)}
    if score := description_of(data)["forecast"]:
        makers["forecast"] = partial(_forecast, data, score["fitted_until"])
    return makers


def _panels(data: xr.Dataset, title: str, only_counted: bool) -> tuple[Figure, Iterator[tuple[Axes, xr.Dataset]]]:
    """A panel for each state, with the fit's variables for that state alone."""
    units = dict(zip(data[STATE].values, json.loads(data[STATE].attrs["state_units"]), strict=True))
    states = [state for state in units if not only_counted or state in data["count_state"].values]
    figure, axes = panels(len(states), title)
    for panel, state in zip(axes, states, strict=True):
        unit = notation.unit(units[state])
        panel.set(ylabel=f"{state} ({unit})" if unit else state)
        panel.set_xlabel(data[TIME].attrs["long_name"], parse_math=False)
        panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        panel.ticklabel_format(axis="x", useOffset=False)
    parts = (data.sel({STATE: state}).isel(count=data["count_state"].values == state) for state in states)
    return figure, zip(axes, parts, strict=True)


def _paths(data: xr.Dataset) -> Figure:
    figure, by_state = _panels(data, "Counts and the fitted path", only_counted=False)
    about = description_of(data)
    is_lognormal, reach = about["noise"] == "lognormal", stdtrit(about["freedom"], 0.95) * float(data["noise"])
    for panel, own in by_state:
        path, low, high = (own[name].values for name in ("path", "path_low", "path_high"))
        if own.sizes["count"]:  # the noise and the path's own uncertainty add in squares
            with np.errstate(all="ignore"):
                middle, *ends = np.log([path, low, high]) if is_lognormal else (path, low, high)
                outer = middle + np.array([[-1], [1]]) * np.hypot(np.array(ends) - middle, reach)
                outer = np.exp(outer) if is_lognormal else np.clip(outer, 0, None)
            panel.fill_between(own[TIME], *outer, color=_PATH, alpha=0.12, linewidth=0, label="90% of counts")
        else:
            panel.set_title("never counted")
        panel.fill_between(own[TIME], low, high, color=_PATH, alpha=0.3, linewidth=0, label="90% band of the path")
        panel.plot(own[TIME], path, color=_PATH, label="fitted path")
        panel.plot(own["count_time"], own["counted"], "o", color="0.1", markersize=3, label="count", clip_on=False)
        highest = max(path.max(), own["counted"].values.max(initial=0))
        panel.set_ylim(0, min(panel.get_ylim()[1], 3 * highest) or 1)
    return key_below(figure)


def _residuals(data: xr.Dataset) -> Figure:
    figure, by_state = _panels(data, "Residuals", only_counted=True)
    is_lognormal = description_of(data)["noise"] == "lognormal"
    for panel, own in by_state:
        panel.axhline(0, color="0.35", linewidth=0.8)
        panel.plot(own["count_time"], own["residual"], "o-", color=_PATH, markersize=3, linewidth=0.6)
        panel.set(title=str(own[STATE].values), ylabel="ln(count / fitted)" if is_lognormal else "count less fitted")
    return figure


def _forecast(data: xr.Dataset, until: float) -> Figure:
    figure, by_state = _panels(data, "The last counts, forecast from the rest", only_counted=True)
    for panel, own in by_state:
        times, counted = own["count_time"].values, own["counted"].values
        is_seen = times <= until
        panel.axvspan(until, float(own[TIME][-1]), color="0.93", linewidth=0)
        panel.plot(own[TIME], own["forecast"], color=_FORECAST, label="fitted to the earlier counts")
        if is_seen.any():
            last = counted[times == times[is_seen][-1]].mean()
            panel.plot([until, float(own[TIME][-1])], [last, last], "--", color=_PLAIN, label="persistence")
        dots: dict[str, Any] = {"markersize": 3, "color": "0.1", "clip_on": False}
        panel.plot(times[is_seen], counted[is_seen], "o", label="count", **dots)
        panel.plot(times[~is_seen], counted[~is_seen], "o", markerfacecolor="white", label="held out", **dots)
        panel.set_ylim(0, min(panel.get_ylim()[1], 3 * counted.max()) or 1)
    return key_below(figure)
