"""A stored fit to counts: its variables, its description of itself, and its reader. It is a kind of calibration."""

import json
from typing import Any, NamedTuple, NotRequired, TypedDict, cast

import numpy as np
import xarray as xr

from planktide.result.variables import Attributes
from planktide.version import __version__

FIT_VERSION = 2  # its `calibration_version`
PARAMETER, OTHER = "parameter", "other_parameter"
COUNT, TIME, STATE, INPUT, DRAW = "count", "time", "state", "input", "draw"
FIT_DESCRIPTION = "fit_description"  # the attribute, which also tells a fit from other calibrations
GIVEN = "given"  # in place of a verdict
FIXED, BARELY_FIXED, ON_A_BOUND, NOT_FIXED = "determined", "barely fixed", "on a bound", "not fixed"

VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "estimate": (
        (PARAMETER,),
        "best fit or, with process noise, posterior median; for a state, its value at the first time",
    ),
    "standard_error": ((PARAMETER,), "infinite where the counts cannot fix the value, and NaN on a bound"),
    "low": (
        (PARAMETER,),
        "lower end of the 90% interval: of the posterior or, with no process noise, the profile likelihood",
    ),
    "high": (
        (PARAMETER,),
        "upper end of the 90% interval: of the posterior or, with no process noise, the profile likelihood",
    ),
    "verdict": ((PARAMETER,), "how well the counts fix the value"),
    "correlation": ((PARAMETER, OTHER), "correlation of the estimates"),
    "sum_of_squares": ((), "of the residuals"),
    "noise": ((), "standard deviation of a count; of its natural logarithm, under lognormal noise"),
    "process_noise": (
        (),
        "standard deviation of the change in ln(state) by chance, in a step or an ODE's unit of time",
    ),
    "count_time": ((COUNT,), "when it was counted"),
    "count_state": ((COUNT,), "what was counted"),
    "counted": ((COUNT,), "the count"),
    "fitted": ((COUNT,), "the fitted path at that count or, with process noise, its prediction from earlier counts"),
    "residual": ((COUNT,), "counted less fitted; of their natural logarithms, under lognormal noise"),
    "path": ((TIME, STATE), "the fitted path or, with process noise, the state as filtered from the counts so far"),
    "path_low": ((TIME, STATE), "5th percentile of the path among the draws"),
    "path_high": ((TIME, STATE), "95th percentile of the path among the draws"),
    "forecast": ((TIME, STATE), "the path of a fit that never saw the last counts"),
    "plan_from": ((INPUT,), "what a run takes: the fitted parameters, and the states at the last count"),
    "plan_draws": ((DRAW, INPUT), "the same in each draw from the fit's joint uncertainty"),
    "process_noise_draws": ((DRAW,), "the process noise in each draw"),
}


class EstimateRow(TypedDict):
    """What is infinite or has no value is None."""

    name: str
    estimate: float
    standard_error: float | None
    low: float | None
    high: float | None
    verdict: str
    is_state: bool
    unit: str
    meaning: str


class Rival(TypedDict):
    sum_of_squares: float
    values: dict[str, float]


class ForecastScore(TypedDict):
    """Errors are root mean squares, on the scale of the residuals."""

    fitted_until: float  # on the axis of time
    held_out: str  # the period
    times: int
    error: float
    persistence: float
    mean: float
    has_skill: bool


class Sampling(TypedDict):
    """Of a fit with process noise."""

    process_noise: EstimateRow
    observation_error: EstimateRow
    open_ended: dict[str, float]  # the scale of the Cauchy prior of each unknown that lacks a bound
    walkers: int
    steps: int
    r_hat: float
    converged: bool


class FitOutline(TypedDict):
    """What is said of a fit in its own report, and in that of a run."""

    counts: int
    period: str
    last: str  # the time of the last count
    estimates: list[EstimateRow]
    forecast: ForecastScore | None
    doubts: list[str]  # about the fit, which hold for any plan that is made from it
    time_label: str
    last_date: str | None
    sampling: NotRequired[Sampling]
    counted_after: bool  # a step's controls are dated by the count that follows them


class FitUse(FitOutline):
    """What a run records of the fit that it plans from."""

    inputs: list[str]  # those that the run takes from the fit
    kept_fixed: dict[str, float]  # read by the dynamics, and neither fitted nor set for the run


class FitDescription(FitOutline):
    model: str
    declaration: dict[str, Any] | None  # as a scenario holds one; None for a built-in model
    noise: str
    assumed: dict[str, float]  # the other numbers that the dynamics read
    changing: dict[str, float | None]  # the inputs that changed over time, each with its mean if one can stand for it
    controls: dict[str, str]  # what was taken of each control's past
    elapsed: float  # from the first time to the last count, in the model's unit
    last_zeros: list[str]  # the states whose last count is a zero, which was fitted as a limit
    sum_of_squares: float
    freedom: int
    share_explained: float | None
    residual_correlation: float
    rivals: list[Rival]
    starts: int
    confirmations: int
    substeps: int
    notes: list[str]
    warnings: list[str]  # about the input


class StoredFit(NamedTuple):
    description: FitDescription
    values: dict[str, float]  # of the model's inputs, for a run from the last count
    draws: dict[str, np.ndarray]
    process_noise: np.ndarray  # in each of the draws
    last_time: float  # of the last count, on the axis of time
    stretch: float  # of that axis, in the model's unit of time
    last_counts: dict[str, float]  # of the states that were counted at the last time


def fit_dataset(values: dict[str, object], axes: dict[str, object], description: FitDescription) -> xr.Dataset:
    data = xr.Dataset(
        {name: (dims, values[name], {"long_name": text}) for name, (dims, text) in VARIABLES.items()}, axes
    )
    data[TIME].attrs["long_name"] = description["time_label"]
    attributes: Attributes = {
        "title": f"The model '{description['model']}', fitted to counts",
        "source": f"planktide {__version__}",
        "planktide_version": __version__,
        "calibration_version": np.int32(FIT_VERSION),
        FIT_DESCRIPTION: json.dumps(description),
    }
    return data.assign_attrs(attributes)


def description_of(data: xr.Dataset) -> FitDescription:
    return cast(FitDescription, json.loads(data.attrs[FIT_DESCRIPTION]))


def is_as_fitted(data: xr.Dataset) -> bool:
    """Whether it is whole and unedited. Its draws and its verdicts hold only for the values that were found."""
    about = description_of(data)
    if not all(name in data and set(data[name].dims) == set(dims) for name, (dims, _) in VARIABLES.items()):
        return False
    estimates, planned = (data[name].to_series().to_dict() for name in ("estimate", "plan_from"))
    found = {row["name"]: row["estimate"] for row in about["estimates"]}
    parameters = {row["name"]: row["estimate"] for row in about["estimates"] if not row["is_state"]}
    has_its_noise = "sampling" not in about or about["sampling"]["process_noise"]["estimate"] == data["process_noise"]
    is_whole = data.sizes[COUNT] == about["counts"] and set(data[STATE].values) <= set(planned)
    return bool(is_whole and has_its_noise and estimates == found and parameters.items() <= planned.items())


def stored_fit(data: xr.Dataset) -> StoredFit:
    names = list(map(str, data[INPUT].values))
    values = dict(zip(names, data["plan_from"].values.tolist(), strict=True))
    draws = dict(zip(names, data["plan_draws"].transpose(INPUT, DRAW).values, strict=True))
    about = description_of(data)
    noise = data["process_noise_draws"].values
    first, last = float(data[TIME].min()), float(data["count_time"].max())
    is_last = data["count_time"].values == last
    counts = dict(zip(map(str, data["count_state"].values[is_last]), data["counted"].values[is_last], strict=True))
    return StoredFit(about, values, draws, noise, last, (last - first) / about["elapsed"], counts)
