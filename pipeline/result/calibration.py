"""A stored calibration: its variables, its description of itself, and its reader."""

import json
from collections.abc import Container
from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict, cast

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.time.dates import describe_months
from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.result import files
from planktide.result.variables import Attributes, Variable
from planktide.version import __version__

if TYPE_CHECKING:
    from shapely.geometry.base import BaseGeometry

CALIBRATION_VERSION = 1
FIT_VERSION = 2  # a fit to counts, which `fit.py` describes. It has other variables

MONTH, LEAD = "month", "lead"
BASELINE, RECOVERY, SKILL = "baseline", "recovery", "hindcast_skill"
UNOBSERVED, SKILL_OVER_BASELINE, P_VALUE = "unobserved", "skill_over_baseline", "skill_p_value"
MODEL_INPUTS = (BASELINE, RECOVERY)  # the variables that a run takes, for the inputs of the same names
MEAN_RATIO, SPREAD = "mean_ratio", "spread"  # a year that repeats also takes one of these, to give arithmetic means
RIVER_SHARE, SHARE_ERROR = "river_share", "river_share_error"  # and these, if the calibration was fitted with loads
SHARE_DEVIATION = "share_deviation"  # the input that counts how many of those errors the share is off by
BY_MONTH = (BASELINE, MEAN_RATIO)

ASSUMED = "assumed"
FOLLOWS_LOAD = "follows the load, which may be the flow's doing"
FOLLOWS_CONCENTRATION = "follows the concentration"

FITTED_VARIABLES = {  # in the order of the fields of a `SeasonalFit`
    BASELINE: Variable(f"usual {CHLOROPHYLL.long_name} of the month, a geometric mean", CHLOROPHYLL.unit, None, MONTH),
    RECOVERY: Variable("rate at which an anomaly decays", "month-1"),
    SPREAD: Variable("root mean square of the natural logarithm of observation over baseline"),
    "observations": Variable("number of months observed", dtype="int32", empty=0),
    UNOBSERVED: Variable("1 where this calendar month was never observed, and 0 where it was", dimension=MONTH),
}
MEAN_VARIABLES = {MEAN_RATIO: Variable("arithmetic mean of the month over its baseline", dimension=MONTH)}
RESPONSE_VARIABLES = {
    RIVER_SHARE: Variable("share of the chlorophyll that the sources support"),
    SHARE_ERROR: Variable("standard error of the river share"),
}
HINDCAST_VARIABLES = {
    SKILL: Variable("1 minus the model's error over climatology's, in the held-out months", dimension=LEAD),
    SKILL_OVER_BASELINE: Variable("1 minus the model's error over its baseline's, in those months", dimension=LEAD),
    P_VALUE: Variable("p-value of the claim that this cell, taken alone, has skill a month ahead"),
}
AXES = {MONTH: Variable("month of the year"), LEAD: Variable("months ahead")}  # each counts from 1 to 12


def axis(name: str) -> xr.Variable:
    return xr.Variable(name, np.arange(1, 13, dtype="int32"), AXES[name].attributes)


class Period(TypedDict):
    first: str  # as 2019-05
    last: str
    months: int


class LeadScore(TypedDict):
    """Errors are root mean squares, in the natural logarithm of chlorophyll. Each table is by forecast."""

    lead: int
    cases: int
    error: dict[str, float]
    anomaly_correlation: dict[str, float | None]
    over_climatology: float | None  # the model's error as a share of that forecast's
    over_persistence: float | None
    over_baseline: float | None  # what the dynamics give
    over_recent_level: float | None
    smoothing: float | None  # the baseline's error as a share of climatology's
    intervals: dict[str, list[float] | None]  # the two ends for each of those five, if there are blocks enough
    has_skill: bool
    share_inside_band: float


class Example(TypedDict):
    """One cell's series. The forecasts and their bands are for the held-out months."""

    role: str
    lon: float
    lat: float
    observed: list[float | None]
    baseline: list[float | None]  # from January on; None for a month that was never observed
    forecast: list[float | None]
    low: list[float | None]
    high: list[float | None]


class HindcastDescription(TypedDict):
    fitted_to: Period
    held_out: Period
    cells: int
    leads: list[LeadScore]
    band_share: float  # what the bands promise to hold
    share_inside_band: float
    share_of_cells_beating_climatology: float | None  # and the baseline, beyond chance, at a lead of one month
    # A hindcast that was stored without these five was never tested against chance.
    skilful_leads: int  # the model has skill up to so many months ahead
    test_level: float
    interval_share: float
    block_months: int
    memory_p_value: float
    verdict: list[str]


class YearScore(TypedDict):
    """A zone's geometric mean over a year's observed months, and that of two fits which never saw the year."""

    year: int
    observed: float
    predicted: float  # from the loads
    usual: float  # with no river share


class ZoneResponse(TypedDict):
    """How a zone's chlorophyll follows the loads. Errors are ratios to those of the same fit with no river share."""

    zone: str
    river_share: float | None
    error_monthly: float | None
    error_yearly: float | None
    concentration_effect: float | None  # of ln concentration on ln chlorophyll, at one flow
    concentration_low: float | None  # its 90% interval
    concentration_high: float | None
    evidence: str
    river_share_error: float | None
    p_value: float | None  # of the claim that the loads have skill
    yearly_spread: float | None  # the root mean square error of a year's predicted logarithm
    outline: list[float]  # the zone's bounds and area, by which a run knows it for the same one
    years: list[YearScore]


class ResponseDescription(TypedDict):
    model: NotRequired[str]  # the name of the one that was fitted; without it, plankton-nutrients
    declaration: NotRequired[dict[str, Any] | None]  # of that model, unless it is built in
    period: Period  # in which both loads and chlorophyll were observed
    has_flow: bool
    usual_load: float  # of all the sources, in tonnes a year
    zones: list[ZoneResponse]


class CalibrationUse(TypedDict):
    inputs: list[str]  # those of the model's that the calibration supplies
    period: Period | None  # that it was fitted to, if it says
    verdict: list[str]  # of its hindcast, if it had one
    skilful_leads: NotRequired[int]  # if that was tested against chance
    cells_from_baseline: NotRequired[int]  # that have no observation to start from
    response: NotRequired[ResponseDescription]  # if it supplies a river share


class CellCounts(TypedDict):
    total: int
    fitted: int
    too_few_months: int
    never_observed: int


class CalibrationDescription(TypedDict):
    period: Period
    months_with_data: int
    cells: CellCounts
    hindcast: HindcastDescription | None
    synthetic: bool
    notes: list[str]
    warnings: list[str]
    response: NotRequired[ResponseDescription]  # if it was fitted with loads


def use_of(description: CalibrationDescription | None, inputs: list[str]) -> CalibrationUse:
    """What a run records of the calibration that supplies its `inputs`."""
    use = CalibrationUse(inputs=inputs, period=description["period"] if description else None, verdict=[])
    if description and (tested := description["hindcast"]):
        use["verdict"] = tested["verdict"]
        if "skilful_leads" in tested:
            use["skilful_leads"] = tested["skilful_leads"]
    if description and "response" in description and RIVER_SHARE in inputs:
        use["response"] = description["response"]
    return without_untested_claims(use)


def inputs_of_a_year(path: Path, given: Container[str]) -> list[str]:
    """What a calibration offers to a year that repeats. What goes with an input that is `given` is left out with it."""
    with xr.open_dataset(calibration_file(path), engine="netcdf4", decode_cf=False) as data:
        to_means = [] if BASELINE in given else [MEAN_RATIO if MEAN_RATIO in data and SPREAD not in given else SPREAD]
        shares = [] if RIVER_SHARE in given else [RIVER_SHARE, SHARE_ERROR]
        return [name for name in (*MODEL_INPUTS, *to_means, *shares) if name in data]


def is_of_a_bay(path: Path) -> bool:
    """Whether a calibration is of one site, and has no map."""
    with xr.open_dataset(calibration_file(path), engine="netcdf4", decode_cf=False) as data:
        return RECOVERY in data and not data[RECOVERY].ndim


def outline_of(shape: "BaseGeometry | None") -> list[float]:
    return [] if shape is None or shape.is_empty else [float(f"{value:.6g}") for value in (*shape.bounds, shape.area)]


def without_untested_claims(use: CalibrationUse) -> CalibrationUse:
    """The first releases stored a verdict that found skill even in white noise, in calibrations and in their runs."""
    if "skilful_leads" in use or not use["verdict"]:
        return use
    withdrawn = (
        "That hindcast was made by an earlier planktide, which did not tell skill from smoothing or from chance, so it "
        "shows no skill. To test the fit, run `planktide calibrate` again."
    )
    return use | {"verdict": [withdrawn]}


def describe_unobserved(cells: np.ndarray) -> str:
    """The calendar months that were never observed, from the number of `cells` in which each was not."""
    every, usual = (describe_months((np.flatnonzero(own) + 1).tolist()) for own in (cells, cells > cells.max() / 2))
    return every if every == usual else f"mostly {usual}"


def calibration_attributes(description: CalibrationDescription | None = None) -> Attributes:
    attributes = {
        "Conventions": "CF-1.8",
        "title": f"Seasonal baseline of {CHLOROPHYLL.long_name} and rate of recovery, fitted to observations",
        "source": f"planktide {__version__}",
        "history": f"Calibrated by planktide {__version__}",
        "planktide_version": __version__,
        "calibration_version": np.int32(CALIBRATION_VERSION),
    }
    if description is None:
        return attributes
    if description["synthetic"]:
        attributes["title"] = f"Synthetic data. {attributes['title']}"
    return attributes | {"calibration_description": json.dumps(description)}


def calibration_file(path: Path) -> Path:
    return path / files.CALIBRATION if path.is_dir() else path


def describe_calibration(path: Path) -> CalibrationDescription | None:
    """Check that a file is a calibration. One that `planktide.calibrate` made in Python has no description."""
    advice = "Give the directory that `planktide calibrate` or `planktide fit` wrote."
    try:
        with xr.open_dataset(calibration_file(path), engine="netcdf4", decode_cf=False) as data:
            attributes = data.attrs
    except (OSError, ValueError) as error:
        raise RunError(f"{path} holds no readable calibration. {advice}") from error
    if "calibration_version" not in attributes:
        raise RunError(f"{path} is not a calibration. {advice}")
    if attributes["calibration_version"] > FIT_VERSION:
        raise RunError(
            f"{path} was written by a newer planktide ({attributes['planktide_version']}). Upgrade to use it."
        )
    return cast(CalibrationDescription | None, json.loads(attributes.get("calibration_description", "null")))
