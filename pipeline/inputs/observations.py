"""A series of observations as consecutive months, and its calibration as an xarray object."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.fields import composite
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Time
from planktide.models.estimation.baseline import LEAST_MONTHS, fit
from planktide.result import calibration
from planktide.result.calibration import Period

_MOST_VALUES = 2**22  # of a block's series, which is held in several forms at once
_LONGEST_GAP = 1  # months from one observation to the next, as a median


@dataclass(frozen=True)
class Months:
    first: Date
    positions: np.ndarray  # of each time's month, counted from the first

    @property
    def count(self) -> int:
        return int(self.positions.max()) + 1

    def label(self, position: int) -> str:
        year, month = divmod(12 * self.first.year + self.first.month - 1 + position, 12)
        return f"{year:04}-{month + 1:02}"

    def period(self, start: int = 0, stop: int | None = None) -> Period:
        stop = self.count if stop is None else stop
        return Period(first=self.label(start), last=self.label(stop - 1), months=stop - start)


def months_of(times: Sequence[Time], name: str) -> Months:
    dated = [time.middle for time in times if isinstance(time, Date) and not time.climatological]
    if len(dated) < len(times):
        raise RunError(
            f"{name} is not a series with dates, but has {dates.describe_times(times)}. Give monthly, 8-day or daily "
            f"observations over at least {LEAST_MONTHS} months."
        )
    numbers = np.array([12 * date.year + date.month for date in dated])
    gaps = np.diff(np.unique(numbers))
    if len(gaps) > 2 and gaps.min() > _LONGEST_GAP:
        raise RunError(f"The dates of {name} are {gaps.min()} months apart or more. Give monthly, 8-day or daily ones.")
    return Months(min(dated), numbers - numbers.min())


def check_length(months: Months, holdout_years: int) -> None:
    held_out = 12 * holdout_years
    with_data = np.unique(months.positions)
    if np.count_nonzero(with_data < months.count - held_out) >= LEAST_MONTHS:
        return
    period = months.period()
    have = f"The series has {len(with_data)} months with data, from {period['first']} to {period['last']}."
    if not held_out:
        raise RunError(f"{have} A fit needs at least {LEAST_MONTHS}. Give a longer series.")
    advice = "Give a longer series"
    if len(with_data) >= LEAST_MONTHS:
        advice += f", or pass --holdout {(months.count - 1 - with_data[LEAST_MONTHS - 1]) // 12}"
    raise RunError(
        f"{have} It needs at least {LEAST_MONTHS + held_out}: {LEAST_MONTHS} to fit, and then {held_out} to hold out "
        f"for the hindcast. {advice}."
    )


def side_of_a_block(count: int) -> int:
    """In cells, for a series of `count` values in each."""
    return 2 ** int(np.clip(np.log2(_MOST_VALUES / count) // 2, 3, 9))


def calibrate_array(series: xr.DataArray) -> xr.Dataset:
    """Fit every cell of a series along ``time``, in the observed unit. The answer is lazy if the series is."""
    if "time" not in series.dims:
        raise RunError(f"The series has no dimension 'time', but {series.dims}. Rename the one that holds its dates.")
    if series["time"].isnull().any():
        raise RunError("Some of the series' dates are missing. Fill them in, or drop those fields.")
    times = dates.with_spans(dates.times_of(series["time"]))
    if dates.MIDDLE in series.coords:
        if not (abs(series[dates.MIDDLE] - series["time"]) < np.timedelta64(28, "D")).all():
            raise RunError(f"The series' {dates.MIDDLE} does not match its dates. Drop it with drop_vars.")
        times = dates.times_of(series[dates.MIDDLE])
    months = months_of(times, "The array")
    check_length(months, 0)
    cautions = dates.guessed_periods(times)
    if repeated := len(times) - len(set(times)):
        cautions.append(f"{repeated:,} of the series' dates are repeats. All the fields of a month are averaged.")
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    series = series.drop_vars(
        [name for name, coordinate in series.coords.items() if "time" in coordinate.dims or name == calibration.MONTH]
    )
    if series.chunks:
        series = series.chunk({dim: -1 if dim == "time" else "auto" for dim in series.dims})

    variables = calibration.FITTED_VARIABLES
    fitted = xr.apply_ufunc(
        partial(_fit_cells, months),
        series,
        input_core_dims=[["time"]],
        output_core_dims=[variable.dims(()) for variable in variables.values()],
        dask="parallelized",
        output_dtypes=[variable.dtype or float for variable in variables.values()],
        dask_gufunc_kwargs={"output_sizes": {calibration.MONTH: 12}},
        keep_attrs=False,
    )
    data = xr.Dataset(attrs=calibration.calibration_attributes())
    for (name, variable), array in zip(variables.items(), fitted, strict=True):
        data[name] = array.transpose(*variable.dims(()), ...).assign_attrs(variable.attributes)
        if "spatial_ref" in series.coords:
            data[name].encoding["grid_mapping"] = "spatial_ref"
    own = {name: coordinate.variable for name, coordinate in series.coords.items()}
    return data.assign_coords(own | {calibration.MONTH: calibration.axis(calibration.MONTH)})


def _fit_cells(months: Months, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Average by month, and fit. Time comes last in `values`, and the month comes last in the answers."""
    cells = values.shape[:-1]
    by_time = values.reshape(-1, values.shape[-1]).T
    monthly = np.empty((months.count, by_time.shape[1]))
    for month in range(months.count):
        monthly[month] = composite(by_time[months.positions == month], positive=True)
    fitted = fit(monthly, months.first.month)
    return (
        fitted.baseline.T.reshape(*cells, 12),
        fitted.recovery.reshape(cells),
        fitted.spread.reshape(cells),
        fitted.observations.reshape(cells).astype("int32"),
        fitted.unobserved.T.reshape(*cells, 12),
    )
