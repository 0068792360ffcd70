"""The maps of a calibration: what was fitted in each cell, and its skill there."""

from collections.abc import Callable

import cmocean
import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.figure import Figure

from planktide.grids.space.grid import Grid
from planktide.outputs.figures import scales
from planktide.outputs.figures.maps.atlas import Basemap
from planktide.outputs.figures.maps.page import Panel, arranged, map_page
from planktide.outputs.figures.maps.pictures import Coarsening
from planktide.outputs.figures.style import SERIES, Makers, labelled
from planktide.result.calibration import (
    BASELINE,
    P_VALUE,
    RECOVERY,
    RIVER_SHARE,
    SHARE_ERROR,
    SKILL,
    SKILL_OVER_BASELINE,
    UNOBSERVED,
    HindcastDescription,
)

Panels = dict[str, tuple[np.ndarray, scales.Scale]]  # by heading

_SKILL_LIMIT = 0.3


def calibration_maps(data: xr.Dataset, tested: HindcastDescription | None, titled: Callable[[str], str]) -> Makers:
    grid = Grid.of(data)
    assert grid is not None
    picture = Coarsening(grid)
    basemap = Basemap(picture, no_data="Too few observations")
    makers: Makers = {"fit": lambda: _maps(basemap, titled("What was fitted"), _fitted_panels(data, picture))}
    if RIVER_SHARE in data:
        makers["river_share"] = lambda: _maps(basemap, titled("What the sources support"), _share_panels(data, picture))
    if tested:
        makers["skill"] = lambda: _maps(
            basemap, titled("The hindcast by cell, a month ahead"), _skill_panels(data, picture, tested)
        )
    return makers


def _fitted_panels(data: xr.Dataset, picture: Coarsening) -> Panels:
    total, months = (
        picture.coarse(array, lambda values: values.sum(axis=0))
        for array in (data[BASELINE].chunk() * (1 - data[UNOBSERVED].chunk()), 1 - data[UNOBSERVED].chunk())
    )
    baseline = total / months
    recovery, spread = (picture.coarse(data[name], lambda values: values) for name in (RECOVERY, "spread"))
    chlorophyll = labelled("Chlorophyll-a", data[BASELINE].attrs["units"])
    return {
        "Baseline, mean of observed months": (baseline, scales.logarithmic([baseline], chlorophyll, cmocean.cm.algae)),
        "Recovery": (recovery, scales.linear([recovery], labelled("Rate", data[RECOVERY].attrs["units"]))),
        "Spread of anomalies": (spread, scales.linear([spread], "Root mean square of ln ratio", cmocean.cm.amp)),
    }


def _share_panels(data: xr.Dataset, picture: Coarsening) -> Panels:
    share, error = (picture.coarse(data[name], np.asarray) for name in (RIVER_SHARE, SHARE_ERROR))
    return {
        "River share": (share, scales.share("Share of the chlorophyll")),
        "Its standard error": (error, scales.linear([error], "Share of the chlorophyll", cmocean.cm.amp)),
    }


def _skill_panels(data: xr.Dataset, picture: Coarsening, tested: HindcastDescription) -> Panels:
    norm = colors.Normalize(-_SKILL_LIMIT, _SKILL_LIMIT)
    whole, dynamics = (data[name].sel(lead=1).chunk() for name in (SKILL, SKILL_OVER_BASELINE))
    smoothing = 1 - (1 - whole) / (1 - dynamics).where(dynamics < 1)

    def passing(p_values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(p_values), np.nan, (p_values <= tested["test_level"]) & (tested["skilful_leads"] > 0))

    found = picture.coarse(data[P_VALUE], passing)
    return {
        "From smoothing": (
            picture.coarse(smoothing, np.asarray),
            scales.Scale(norm, cmocean.cm.balance_r, "1 - baseline's error / climatology's"),
        ),
        "From the dynamics": (
            picture.coarse(dynamics, np.asarray),
            scales.Scale(norm, cmocean.cm.balance_r, "1 - model's error / baseline's"),
        ),
        "Skill beyond chance": (found, scales.of_classes([found], {"No skill found": "white", "Skill": SERIES[0]})),
    }


def _maps(basemap: Basemap, title: str, maps: Panels) -> Figure:
    return map_page(basemap, title, arranged(basemap, [Panel(heading, *own) for heading, own in maps.items()]))
