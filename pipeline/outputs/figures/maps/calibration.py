"""The maps of a calibration: what was fitted in each cell, and its skill there."""

from collections.abc import Callable
from functools import partial

import cmocean
import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.figure import Figure

from planktide.grids.space.grid import Grid
from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.outputs.figures import scales
from planktide.outputs.figures.maps.atlas import Basemap
from planktide.outputs.figures.maps.page import Panel, arranged, map_page
from planktide.outputs.figures.maps.pictures import Coarsening
from planktide.outputs.figures.style import SERIES, Makers, labelled
from planktide.outputs.notation import words
from planktide.result.calibration import (
    BASELINE,
    P_VALUE,
    RECOVERY,
    RIVER_SHARE,
    SHARE_ERROR,
    SKILL,
    SKILL_OVER_BASELINE,
    SPREAD,
    UNOBSERVED,
    HindcastDescription,
)

_SKILL_LIMIT = 0.3


def calibration_maps(data: xr.Dataset, tested: HindcastDescription | None, titled: Callable[[str], str]) -> Makers:
    """By name, the function that makes each map. A calibration with no geographic grid has none."""
    if not (grid := Grid.of(data)):
        return {}
    picture = Coarsening(grid)
    basemap = Basemap(picture, no_data="Too few observations")

    def page(title: str, panels: list[Panel]) -> Figure:
        return map_page(basemap, titled(title), arranged(basemap, panels))

    makers: Makers = {"fit": lambda: page("What was fitted", _fitted_panels(data, picture))}
    if RIVER_SHARE in data:
        makers["river_share"] = lambda: page("What the sources support", _share_panels(data, picture))
    if tested:
        makers["skill"] = lambda: page("The hindcast by cell, a month ahead", _skill_panels(data, picture, tested))
    return makers


def _fitted_panels(data: xr.Dataset, picture: Coarsening) -> list[Panel]:
    is_observed, over_months = 1 - data[UNOBSERVED].chunk(), partial(np.sum, axis=0)
    total = picture.coarse(data[BASELINE].chunk() * is_observed, over_months)
    baseline = total / picture.coarse(is_observed, over_months)
    recovery, spread = picture.coarse(data[RECOVERY]), picture.coarse(data[SPREAD])
    level = labelled(words(CHLOROPHYLL.long_name), data[BASELINE].attrs["units"])
    return [
        Panel("Baseline, mean of observed months", baseline, scales.logarithmic([baseline], level, cmocean.cm.algae)),
        Panel("Recovery", recovery, scales.linear([recovery], labelled("Rate", data[RECOVERY].attrs["units"]))),
        Panel("Spread of anomalies", spread, scales.linear([spread], "Root mean square of ln ratio", cmocean.cm.amp)),
    ]


def _share_panels(data: xr.Dataset, picture: Coarsening) -> list[Panel]:
    share, error = picture.coarse(data[RIVER_SHARE]), picture.coarse(data[SHARE_ERROR])
    return [
        Panel("River share", share, scales.share("Share of the chlorophyll")),
        Panel("Its standard error", error, scales.linear([error], "Share of the chlorophyll", cmocean.cm.amp)),
    ]


def _skill_panels(data: xr.Dataset, picture: Coarsening, tested: HindcastDescription) -> list[Panel]:
    skill_scale = partial(scales.Scale, colors.Normalize(-_SKILL_LIMIT, _SKILL_LIMIT), cmocean.cm.balance_r)
    whole, dynamics = (data[name].sel(lead=1).chunk() for name in (SKILL, SKILL_OVER_BASELINE))
    smoothing = 1 - (1 - whole) / (1 - dynamics).where(dynamics < 1)

    def passing(p_values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(p_values), np.nan, (p_values <= tested["test_level"]) & (tested["skilful_leads"] > 0))

    found = picture.coarse(data[P_VALUE], passing)
    return [
        Panel("From smoothing", picture.coarse(smoothing), skill_scale("1 - RMSE ratio, baseline to climatology")),
        Panel("From the dynamics", picture.coarse(dynamics), skill_scale("1 - RMSE ratio, model to baseline")),
        Panel(
            "Skill beyond chance", found, scales.of_classes([found], {"No skill found": "white", "Skill": SERIES[0]})
        ),
    ]
