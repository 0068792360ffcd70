"""The figures of a calibration: what was fitted, and how it fared on the held-out months."""

from functools import partial
from typing import Any

import cmocean
import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from planktide.grids.space import longitudes
from planktide.grids.space.grid import Grid
from planktide.outputs.figures import scales
from planktide.outputs.figures.atlas import Basemap, Page
from planktide.outputs.figures.curves import key_below, panels, show_from_zero
from planktide.outputs.figures.pictures import Coarsening
from planktide.outputs.figures.style import SERIES, Makers, labelled, new_figure
from planktide.result.calibration import BASELINE, RECOVERY, SKILL, CalibrationDescription, Example, HindcastDescription

Panels = dict[str, tuple[np.ndarray, scales.Scale]]  # by heading

_SKILL_LIMIT = 0.3
_MODEL_LINE: dict[str, Any] = {"color": SERIES[0], "marker": "o", "markersize": 4, "linewidth": 1.2}
_MONTHS_BEFORE = 36  # of the fitted ones, in an example


def calibration_figures(data: xr.Dataset, description: CalibrationDescription, examples: list[Example]) -> Makers:
    def titled(text: str) -> str:
        return f"{text} (synthetic data)" if description["synthetic"] else text

    grid = Grid.of(data)
    assert grid is not None
    picture = Coarsening(grid)
    basemap = Basemap(picture, no_data="Too few observations")
    makers: Makers = {"fit": lambda: _maps(basemap, titled("What was fitted"), _fitted_panels(data, picture))}
    if tested := description["hindcast"]:
        makers["scores"] = partial(_scores, tested, titled("The hindcast of the held-out months"))
        makers["skill"] = lambda: _maps(basemap, titled("Skill against climatology"), _skill_panels(data, picture))
        if examples:
            makers["series"] = partial(
                _series, examples, description, titled("Observed against forecast, a month ahead")
            )
    return makers


def _fitted_panels(data: xr.Dataset, picture: Coarsening) -> Panels:
    baseline = picture.coarse(data[BASELINE], lambda months: months.mean(axis=0))
    recovery, spread = (picture.coarse(data[name], lambda values: values) for name in (RECOVERY, "spread"))
    chlorophyll = labelled("Chlorophyll-a", data[BASELINE].attrs["units"])
    return {
        "Baseline, mean of the year": (baseline, scales.logarithmic([baseline], chlorophyll, cmocean.cm.algae)),
        "Recovery": (recovery, scales.linear([recovery], labelled("Rate", data[RECOVERY].attrs["units"]))),
        "Spread of anomalies": (spread, scales.linear([spread], "Root mean square of ln ratio", cmocean.cm.amp)),
    }


def _skill_panels(data: xr.Dataset, picture: Coarsening) -> Panels:
    scale = scales.Scale(
        colors.Normalize(-_SKILL_LIMIT, _SKILL_LIMIT), cmocean.cm.balance_r, "1 - error / climatology's"
    )
    leads = {"1 month ahead": 1, "3 months ahead": 3, "12 months ahead": 12}
    return {text: (picture.coarse(data[SKILL].sel(lead=n), lambda skill: skill), scale) for text, n in leads.items()}


def _maps(basemap: Basemap, title: str, maps: Panels) -> Figure:
    narrow = basemap.aspect < 1.6
    page = Page(basemap, *((1, len(maps)) if narrow else (len(maps), 1)), bars_below=narrow, heading_lines=1)
    page.title(title)
    for place, (heading, (field, scale)) in enumerate(maps.items()):
        basemap.show(page.panels.flat[place], scale.paint(field), heading)
        page.bar(scale, page.panels.flat[place : place + 1])
    page.finish()
    return page.figure


def _scores(tested: HindcastDescription, title: str) -> Figure:
    figure, (errors, ratios, correlations, bands) = panels(4, title)
    leads = [score["lead"] for score in tested["leads"]]
    for colour, name, marker in zip(SERIES, tested["leads"][0]["error"], ("o", "x", "s"), strict=False):
        style: dict[str, Any] = _MODEL_LINE | {"color": colour, "marker": marker, "label": name.capitalize()}
        errors.plot(leads, [score["error"][name] for score in tested["leads"]], **style)
        values = np.array([score["anomaly_correlation"][name] for score in tested["leads"]], float)
        correlations.plot(leads, values, **style)
    errors.set(title="Error", ylabel="Root mean square, in ln chlorophyll")
    show_from_zero(errors)
    ratios.plot(leads, np.array([score["over_climatology"] for score in tested["leads"]], float), **_MODEL_LINE)
    ratios.axhline(1, color=SERIES[1], linewidth=1.2)
    ratios.set(title="Error over climatology's", ylabel="Below 1, the model is better")
    correlations.axhline(0, color="0.6", linewidth=0.6)
    correlations.set(title="Anomaly correlation", ylabel="With the observed anomaly", ylim=(None, 1))
    bands.plot(leads, [score["share_inside_band"] for score in tested["leads"]], **_MODEL_LINE)
    bands.axhline(tested["band_share"], color="0.35", linestyle=":", label="What the bands promise")
    bands.set(title="Observations inside the bands", ylim=(0, 1))
    bands.yaxis.set_major_formatter(PercentFormatter(1))
    for panel in (errors, ratios, correlations, bands):
        panel.set_xlabel("Lead (months)")
        panel.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    key_below(figure, [errors, bands], columns=4)
    return figure


def _series(examples: list[Example], description: CalibrationDescription, title: str) -> Figure:
    figure = new_figure(9, 2.1 * len(examples) + 1.1, title)
    axes = figure.subplots(len(examples), sharex=True, squeeze=False)[:, 0]
    year, month = map(int, description["period"]["first"].split("-"))
    months = month - 1 + np.arange(description["period"]["months"])
    years = year + (months + 0.5) / 12
    for panel, example in zip(axes, examples, strict=True):
        held = slice(-len(example["forecast"]), None)
        shown = slice(held.start - _MONTHS_BEFORE, None)
        observed = np.array(example["observed"], float)
        forecast, low, high = np.array([example["forecast"], example["low"], example["high"]], float)
        baseline = np.take(example["baseline"], months % 12)
        panel.fill_between(years[held], low, high, color=SERIES[0], alpha=0.2, linewidth=0, label="80% band")
        panel.plot(years[shown], baseline[shown], "--", color=SERIES[1], linewidth=1, label="Baseline")
        panel.plot(years[held], forecast, color=SERIES[0], linewidth=1.3, label="Forecast")
        panel.plot(years[shown], observed[shown], "k.", markersize=5, label="Observed")
        panel.axvline(years[held][0] - 1 / 24, color="0.35", linestyle=":", label="Held out from here")
        panel.set(yscale="log", ylabel=labelled("Chlorophyll-a", "mg m-3"))
        panel.set_title(f"{example['role']}, at {_place(example['lon'], example['lat'])}", loc="left")
        low_end, high_end = panel.get_ylim()
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high_end > 12 * low_end else (1, 1.5, 2, 3, 5, 7)))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[-1].xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"Jan {value:.0f}"))
    key_below(figure, list(axes), columns=5)
    return figure


def _place(lon: float, lat: float) -> str:
    lon = longitudes.wrap(lon)
    return f"{abs(lat):.2f}°{'N' if lat >= 0 else 'S'} {abs(lon):.2f}°{'E' if lon >= 0 else 'W'}"
