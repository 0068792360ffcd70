"""A stored calibration: its variables, its description of itself, and its reader."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.origins import InMemory, Origin
from planktide.grids.time.dates import Date, describe_months
from planktide.models.declaration.estimands import BASELINE, MEAN_RATIO, RECOVERY, RIVER_SHARE, SHARE_ERROR, SPREAD
from planktide.models.declaration.model import Model
from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.models.loads.monthly import MonthlyLoads
from planktide.result import files
from planktide.result.fit import FIT_DESCRIPTION, FIT_VERSION, StoredFit, is_as_fitted, stored_fit
from planktide.result.migrations import could_hold_no_record, migrated_calibration
from planktide.result.sources import ZONE
from planktide.result.tables.columns import YEAR, ZONE_NAME, Arrays, Column, table_dataset
from planktide.result.tables.loads import holds_all_its_loads, loads_in
from planktide.result.tables.network import SEGMENT, NetworkDescription
from planktide.result.variables import Attributes, Variable
from planktide.version import __version__

if TYPE_CHECKING:
    from shapely.geometry.base import BaseGeometry

CALIBRATION_VERSION = 1
FITTED_WITH = "fitted_with"  # the attribute that holds the settings with which a river share was fitted
FILE_SETTINGS = ("sources", "loads", "currents", "zones", "segments", "flows")
SETTINGS = (
    *FILE_SETTINGS,
    "diffusivity",
    "sea_salinity",
    "source_reach",
    "zone_field",
    "zone",
    "set",
    "dates",
    "outliers",
)
GIVEN_IN_PYTHON = "(given in Python)"  # in place of a file, in a calibration that stands in no folder
CHECKSUMS = "input_checksums"  # the attribute that holds those of the files that were read
EXAMPLES = "example_series"  # the attribute that holds the series of the cells that the report shows
_ADVICE = "Give the directory that `planktide calibrate` or `planktide fit` wrote."

MONTH, LEAD = "month", "lead"
SKILL = "hindcast_skill"
UNOBSERVED, SKILL_OVER_BASELINE, P_VALUE = "unobserved", "skill_over_baseline", "skill_p_value"
RECORD = "observed"  # the monthly means that were fitted, from which a plan takes its reference period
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
RECORD_VARIABLES = {RECORD: Variable(f"observed {CHLOROPHYLL.long_name}, monthly mean", CHLOROPHYLL.unit, None, "time")}
HINDCAST_VARIABLES = {
    SKILL: Variable("1 minus the model's error over climatology's, in the held-out months", dimension=LEAD),
    SKILL_OVER_BASELINE: Variable("1 minus the model's error over its baseline's, in those months", dimension=LEAD),
    P_VALUE: Variable("p-value of the claim that this cell, taken alone, has skill a month ahead"),
}
AXES = {MONTH: Variable("month of the year"), LEAD: Variable("months ahead")}  # each counts from 1 to 12

# The columns of response.csv, with a prefix on the two whose names are those of maps
_RESPONSE_BY_ZONE = {
    "zone_river_share": Column((ZONE,), "mean over the zone of the share of the chlorophyll that the sources support"),
    "zone_river_share_error": Column((ZONE,), "mean over the zone of that share's standard error"),
    "error_monthly": Column((ZONE,), "cross-validated monthly RMSE, as a ratio to that with no river share"),
    "error_yearly": Column((ZONE,), "cross-validated yearly RMSE, as a ratio to that with no river share"),
    "concentration_effect": Column((ZONE,), "effect of ln concentration on ln chlorophyll, at one flow"),
    "concentration_low": Column((ZONE,), "lower end of that effect's 90% interval"),
    "concentration_high": Column((ZONE,), "upper end of that effect's 90% interval"),
    "p_value": Column((ZONE,), "p-value of the claim that the loads have skill"),
    "yearly_spread": Column((ZONE,), "RMSE of a year's predicted natural logarithm"),
    "forward_predicted": Column((ZONE,), "change from the early years to the later ones, as a fit to those predicts"),
    "forward_observed": Column((ZONE,), "that change as it was observed, as a share of the early years' level"),
    "forward_error": Column((ZONE,), "yearly RMSE of that prediction, as a ratio to that of no change"),
    "forward_p_value": Column((ZONE,), "p-value of the claim that it is better than no change"),
}
_RESPONSE_BY_YEAR = {
    "year_observed": Column((ZONE, YEAR), "geometric mean over the year's observed months", CHLOROPHYLL.unit),
    "year_predicted": Column((ZONE, YEAR), "the same from the loads, with that year left out", CHLOROPHYLL.unit),
    "year_usual": Column((ZONE, YEAR), "the same with no river share, with that year left out", CHLOROPHYLL.unit),
}
_EVIDENCE = {"evidence": Column((ZONE,), "what the observations show of the zone's response to loads", None)}


def response_variables(model: Model) -> dict[str, Variable]:
    """They have the meaning and the unit of the parameter that the model declares as its river share."""
    name = model.calibrated[RIVER_SHARE]
    rule = model.inputs[name]
    return {
        RIVER_SHARE: Variable(rule.meaning or name, rule.unit),
        SHARE_ERROR: Variable(f"standard error of {name}", rule.unit),
    }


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
    skilful_leads: int  # the model has skill up to so many months ahead
    test_level: float
    interval_share: float
    block_months: int
    memory_p_value: float
    verdict: list[str]


class YearScore(TypedDict):
    """A zone's geometric mean over a year's observed months, and two leave-one-year-out predictions of it."""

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
    # The forward test, in which a fit to the early years predicts the later ones. Earlier releases did not make it.
    forward_predicted: NotRequired[float | None]  # the change in the geometric mean, as a share
    forward_observed: NotRequired[float | None]
    forward_error: NotRequired[float | None]
    forward_p_value: NotRequired[float | None]
    outline: list[float]  # the zone's bounds and area, by which a run knows it for the same one
    years: list[YearScore]


class ResponseDescription(TypedDict):
    model: str  # the name of the one that was fitted
    declaration: dict[str, Any] | None  # of that model, unless it is built in
    period: Period  # in which both loads and chlorophyll were observed
    forward_from: NotRequired[int | None]  # the first year that the forward test predicts, if there are enough
    has_flow: bool
    usual_load: float  # of all the sources, in tonnes a year
    zones: list[ZoneResponse]


class CalibrationUse(TypedDict):
    inputs: list[str]  # those of the model's that the calibration supplies
    estimands: list[str]  # the calibration's own names for those
    period: Period | None  # that it was fitted to, if it says
    verdict: list[str]  # of its hindcast, if it had one
    skilful_leads: NotRequired[int]  # likewise
    cells_from_baseline: NotRequired[int]  # that have no observation to start from
    response: NotRequired[ResponseDescription]  # if it supplies a river share
    untested: NotRequired[str]  # why the evidence for that share is not of this run, if it is not


class CellCounts(TypedDict):
    total: int
    fitted: int
    too_few_months: int
    never_observed: int


class CalibrationDescription(TypedDict):
    period: Period
    months_with_data: int
    months_lacking: list[str]  # within the period, as 2019-05
    cells: CellCounts
    hindcast: HindcastDescription | None
    synthetic: bool
    notes: list[str]
    warnings: list[str]
    response: NotRequired[ResponseDescription]  # if it was fitted with loads
    network: NotRequired[NetworkDescription]


@dataclass(frozen=True, eq=False)
class Calibration:
    """An opened calibration: seasonal, with a response to loads, or a fit to counts. It holds no file open."""

    origin: Origin  # its NetCDF file or its Dataset, from which maps are read as rasters
    variables: frozenset[str]
    values: dict[str, np.ndarray]  # of each variable, for a bay; otherwise it is empty
    months: tuple[Date, ...]  # of any record among those
    description: CalibrationDescription | None
    settings: dict[str, Any]  # those with which any river share was fitted, with absolute paths
    fit: StoredFit | None
    loads: MonthlyLoads | None  # that any river share was fitted with
    checksums: dict[Path, str]  # of the files that it was made from
    is_from_before_records: bool  # of the observations and the loads
    segments: tuple[str, ...] = ()
    gives_the_level: bool = True  # of a periodic year, by its baseline. It does not where a run has a record

    @property
    def is_of_a_bay(self) -> bool:
        """Whether it is of one site or of segments, and has no map."""
        return bool(self.values)

    @property
    def fitted_model(self) -> str | dict[str, Any] | None:
        """The declaration or the built-in name of the model that was fitted, to counts or to loads."""
        fitted = self.fit.description if self.fit else self.description and self.description.get("response")
        return (fitted["declaration"] or fitted["model"]) if fitted else None

    def use_of(self, supplied: Mapping[str, str]) -> CalibrationUse:
        """What a run records of the calibration. `supplied` has the estimand of each input that it takes."""
        use = CalibrationUse(inputs=list(supplied), estimands=list(supplied.values()), period=None, verdict=[])
        if not (about := self.description):
            return use
        use["period"] = about["period"]
        if tested := about["hindcast"]:
            use["verdict"], use["skilful_leads"] = tested["verdict"], tested["skilful_leads"]
        if "response" in about and RIVER_SHARE in use["estimands"]:
            use["response"] = about["response"]
        return use


def open_calibration(origin: Origin) -> Calibration:
    """Open a calibration's folder or file, or a Dataset that `planktide.calibrate` or `planktide.fit` gave."""
    if isinstance(origin, InMemory):
        return _calibration_of(origin.data, origin, origin)
    file = calibration_file(origin)
    try:
        data = xr.open_dataset(file, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise RunError(f"{origin} holds no readable calibration. {_ADVICE}") from error
    with data:
        return _calibration_of(data, file, origin)


def _calibration_of(data: object, origin: Origin, as_given: Origin) -> Calibration:
    if not (isinstance(data, xr.Dataset) and "calibration_version" in data.attrs):
        raise RunError(f"{as_given} is not a calibration. {_ADVICE}")
    if data.attrs["calibration_version"] > FIT_VERSION:
        raise RunError(
            f"{as_given} was written by a newer planktide ({data.attrs['planktide_version']}). Upgrade to use it."
        )
    data = migrated_calibration(data)

    settings = json.loads(data.attrs.get(FITTED_WITH, "{}"))
    file = origin if isinstance(origin, Path) else data.encoding.get("source", files.CALIBRATION)
    folder = Path(os.path.abspath(file)).parent  # noqa: PTH100  # Path's own would follow links
    for key in settings.keys() & FILE_SETTINGS:
        own = settings[key]
        settings[key] = [_absolute(one, folder) for one in own] if isinstance(own, list) else _absolute(own, folder)
    settings |= data.encoding.get(FITTED_WITH, {})  # the very objects, for as long as the Dataset is in memory

    checksums = data.encoding.get(CHECKSUMS) or json.loads(data.attrs.get(CHECKSUMS, "{}"))
    is_of_a_bay = RECOVERY in data and data[RECOVERY].dims in ((), (SEGMENT,))
    description = json.loads(data.attrs.get("calibration_description", "null"))
    _check_is_whole(data, description, as_given)
    values, months = _values_of_a_bay(data) if is_of_a_bay else ({}, ())
    return Calibration(
        origin=origin,
        variables=frozenset(map(str, data.data_vars)),
        values=values,
        months=months,
        description=description,
        settings=settings,
        fit=stored_fit(data) if FIT_DESCRIPTION in data.attrs else None,
        loads=loads_in(data),
        checksums={Path(_absolute(file, folder)): own for file, own in checksums.items()},
        is_from_before_records=could_hold_no_record(data),
        segments=tuple(map(str, data[SEGMENT].values)) if is_of_a_bay and SEGMENT in data.dims else (),
    )


def _check_is_whole(data: xr.Dataset, description: CalibrationDescription | None, name: Origin) -> None:
    """A user may select along its time, and among the cells unless those were fed by loads. All else goes together."""
    if FIT_DESCRIPTION in data.attrs and not is_as_fitted(data):
        raise RunError(
            f"{name} has been edited or cut down since it was fitted. Give the whole fit, and any other value with "
            "--set NAME=NUMBER or --process-noise."
        )
    if RECOVERY not in data:
        return
    is_cut = MONTH not in data.dims or data[MONTH].values.tolist() != list(range(1, 13))
    if description and "response" in description:
        is_cut |= data[RECOVERY].size != description["cells"]["total"] or not holds_all_its_loads(data)
    if is_cut or (RECORD in data and not ("time" in data.dims and data.sizes["time"])):
        raise RunError(
            f"{name} has been cut down or reordered, and what was fitted holds only for all of it. Give the whole "
            "calibration as it was, and choose a box, a season or years with --bbox, --season or --time."
        )


def _values_of_a_bay(data: xr.Dataset) -> tuple[dict[str, np.ndarray], tuple[Date, ...]]:
    """Each with any segments last; and the months of any record, which a user may have selected from."""
    months: tuple[Date, ...] = ()
    if RECORD in data:
        data = with_dates(data).sortby("time")
        months = tuple(Date(time.year, time.month, span="month") for time in data.indexes["time"])
    return {str(name): own.transpose(..., SEGMENT, missing_dims="ignore").values for name, own in data.items()}, months


def with_dates(data: xr.Dataset) -> xr.Dataset:
    """With the time of any record decoded, as xarray opens it from a file."""
    return data.assign_coords(xr.decode_cf(data[["time"]]).coords) if "time" in data.dims else data


def _absolute(reference: str, folder: Path) -> str:
    """Only its start is a path for certain, since the choices after a table's name may have slashes of their own."""
    is_absolute = PureWindowsPath(reference).root  # which knows the roots of both kinds of system
    if reference == GIVEN_IN_PYTHON or "://" in reference or is_absolute:
        return reference
    while reference.startswith("../"):
        folder, reference = folder.parent, reference.removeprefix("../")
    return os.path.join(folder, reference)  # noqa: PTH118


def response_dataset(response: ResponseDescription) -> xr.Dataset:
    """Each zone's response to loads, to be merged with a calibration's maps."""
    zones: list[dict[str, Any]] = [dict(zone) for zone in response["zones"]]
    by_year = [{own["year"]: own for own in zone["years"]} for zone in zones]
    years = sorted({year for own in by_year for year in own})
    arrays: Arrays = {
        "zone_name": [zone["zone"] for zone in zones],
        "evidence": [zone["evidence"] for zone in zones],
        YEAR: years,
    }
    for key in _RESPONSE_BY_ZONE:
        arrays[key] = np.array([zone[key.removeprefix("zone_")] for zone in zones], float)
    for key in _RESPONSE_BY_YEAR:
        stored = key.removeprefix("year_")
        arrays[key] = [[own[year][stored] if year in own else np.nan for year in years] for own in by_year]
    return table_dataset("response", ZONE_NAME | _RESPONSE_BY_ZONE | _EVIDENCE | _RESPONSE_BY_YEAR, arrays)


def outline_of(shape: "BaseGeometry | None") -> list[float]:
    return [] if shape is None or shape.is_empty else [float(f"{value:.6g}") for value in (*shape.bounds, shape.area)]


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
