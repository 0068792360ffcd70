"""The figures of a calibration: what was fitted, and how it fared on the held-out months."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from planktide.grids.space import longitudes
from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.outputs.figures.curves import show_from_zero
from planktide.outputs.figures.decision import CROSS_VALIDATED, observed_and_predicted
from planktide.outputs.figures.layout import key_below, new_chart, panels
from planktide.outputs.figures.style import SERIES, Makers, flagged, labelled
from planktide.outputs.notation import words
from planktide.result.calibration import RECOVERY, CalibrationDescription, Example, HindcastDescription, Period

_MODEL_LINE: dict[str, Any] = {"color": SERIES[0], "marker": "o", "markersize": 3, "linewidth": 1.2}
_MONTHS_BEFORE = 36  # of the fitted ones, in an example


def calibration_figures(data: xr.Dataset, description: CalibrationDescription, examples: list[Example]) -> Makers:
    """By name, the function that makes each figure."""
    titled = partial(flagged, is_synthetic=description["synthetic"])
    makers: Makers = {}
    if tested_zones := [zone for zone in description.get("response", {}).get("zones", []) if zone["years"]]:
        makers["response"] = partial(observed_and_predicted, tested_zones, titled(CROSS_VALIDATED))
    if tested := description["hindcast"]:
        makers["scores"] = partial(_scores, tested, titled("The hindcast of the held-out months"))
    if data[RECOVERY].ndim:  # one site has no map
        from planktide.outputs.figures.maps.calibration import calibration_maps  # its libraries are slow to import

        makers |= calibration_maps(data, tested, titled)
    if tested and examples:
        title = titled("Observed against forecast, a month ahead")
        makers["series"] = partial(_series, examples, description["period"], tested["band_share"], title)
    return makers


def _scores(tested: HindcastDescription, title: str) -> Figure:
    figure, axes = panels(6, title)
    smoothing, dynamics, level, errors, correlations, bands = axes
    leads = [score["lead"] for score in tested["leads"]]
    _ratios(smoothing, tested, "smoothing", "From smoothing", "RMSE, baseline / climatology")
    _ratios(dynamics, tested, "over_baseline", "From the dynamics", "RMSE, model / baseline")
    _ratios(level, tested, "over_recent_level", "Against the recent level", "RMSE, model / recent level")
    limits = [end for panel in (smoothing, dynamics, level) for end in panel.get_ylim()]
    for panel in (smoothing, dynamics, level):
        panel.set_ylim(min(*limits, 0.9), max(*limits, 1.1))
    if skilful := [(score["lead"], score["over_baseline"]) for score in tested["leads"] if score["has_skill"]]:
        dynamics.plot(*zip(*skilful, strict=True), "k*", markersize=7, label="Skill beyond chance")

    for colour, name, marker in zip(SERIES, tested["leads"][0]["error"], ("o", "x", "s"), strict=False):
        style: dict[str, Any] = _MODEL_LINE | {"color": colour, "marker": marker, "label": name.capitalize()}
        errors.plot(leads, [score["error"][name] for score in tested["leads"]], **style)
        values = np.array([score["anomaly_correlation"][name] for score in tested["leads"]], float)
        correlations.plot(leads, values, **style)
    errors.set(title="Error", ylabel="RMSE of ln chlorophyll")
    show_from_zero(errors)
    correlations.axhline(0, color="0.6", linewidth=0.6)
    correlations.set(title="Anomaly correlation", ylabel="With the observed anomaly", ylim=(None, 1))
    bands.plot(leads, [score["share_inside_band"] for score in tested["leads"]], **_MODEL_LINE)
    bands.axhline(tested["band_share"], color="0.35", linestyle=":", label="What the bands promise")
    bands.set(title="Observations inside the bands", ylim=(0, 1))
    bands.yaxis.set_major_formatter(PercentFormatter(1))
    for panel in axes:
        panel.set_xlabel("Lead (months)")
        panel.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    return key_below(figure)


def _ratios(panel: Axes, tested: HindcastDescription, name: str, title: str, label: str) -> None:
    leads = [score["lead"] for score in tested["leads"]]
    low, high = np.transpose([score["intervals"][name] or [np.nan, np.nan] for score in tested["leads"]])
    interval = f"{tested['interval_share']:.0%} interval"
    panel.fill_between(leads, low, high, color=SERIES[0], alpha=0.2, linewidth=0, label=interval)
    panel.plot(leads, np.array([score.get(name) for score in tested["leads"]], float), **_MODEL_LINE)
    panel.axhline(1, color="0.35", linewidth=0.8)
    panel.set(title=title, ylabel=label)


def _series(examples: list[Example], period: Period, band_share: float, title: str) -> Figure:
    figure = new_chart(1.5 * len(examples) + 0.3, title)
    axes = figure.subplots(len(examples), sharex=True, squeeze=False)[:, 0]
    year, month = map(int, period["first"].split("-"))
    months = month - 1 + np.arange(period["months"])
    years, band = year + (months + 0.5) / 12, f"{band_share:.0%} band"
    for panel, example in zip(axes, examples, strict=True):
        held = slice(-len(example["forecast"]), None)
        shown = slice(held.start - _MONTHS_BEFORE, None)
        observed = np.array(example["observed"], float)
        forecast, low, high = np.array([example["forecast"], example["low"], example["high"]], float)
        baseline = np.array(example["baseline"], float)[months % 12]
        panel.fill_between(years[held], low, high, color=SERIES[0], alpha=0.2, linewidth=0, label=band)
        panel.plot(years[shown], baseline[shown], "--", color=SERIES[1], linewidth=1, label="Baseline")
        panel.plot(years[held], forecast, color=SERIES[0], linewidth=1.3, label="Forecast")
        panel.plot(years[shown], observed[shown], "k.", markersize=5, label="Observed")
        panel.axvline(years[held][0] - 1 / 24, color="0.35", linestyle=":", label="Held out from here")
        panel.set(yscale="log", ylabel=labelled(words(CHLOROPHYLL.long_name), CHLOROPHYLL.unit))
        panel.set_title(f"{example['role']}, at {_place(example['lon'], example['lat'])}")
        low_end, high_end = panel.get_ylim()
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high_end > 12 * low_end else (1, 1.5, 2, 3, 5, 7)))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[-1].xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"Jan {value:.0f}"))
    return key_below(figure)


def _place(lon: float, lat: float) -> str:
    lon = longitudes.wrap(lon)
    return f"{abs(lat):.2f}°{'N' if lat >= 0 else 'S'} {abs(lon):.2f}°{'E' if lon >= 0 else 'W'}"
