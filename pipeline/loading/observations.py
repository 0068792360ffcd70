"""Load the inputs of a calibration: a series of images or of one site's samples, by month, and any loads."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Time
from planktide.inputs.observations import CalibrationInputs, Months, Observations, ObservedLoads
from planktide.inputs.runs import Provenance
from planktide.inputs.waters import EAST, LoadHistory, SeaMaps
from planktide.loading.parameters import load_parameters, without_effect
from planktide.loading.runs import load_water
from planktide.loading.waters.bays import is_bay, refuse_a_map, segment_coordinates
from planktide.models.estimation import LEAD_IN, USUAL_HOLDOUT
from planktide.models.estimation.baseline import LEAST_MONTHS
from planktide.result.calibration import MONTH, SETTINGS
from planktide.scenario.loading import declaration_of, layers_of, model_of
from planktide.scenario.options import Scenario, flag_name

_LONGEST_GAP = 1  # months, between the two observations that are nearest to each other


def load_calibration(scenario: Scenario, holdout: int | None) -> CalibrationInputs:
    """The hindcast is of the last `holdout` years: by default the usual number, or fewer of a short series."""
    provenance = Provenance()
    observations = _samples(scenario, provenance) if is_bay(scenario) else _images(scenario, provenance)
    held_out = _held_out(observations.months, holdout, provenance)
    if scenario.loads or scenario.sources:
        return CalibrationInputs(observations, held_out, _loads(scenario, observations.months, provenance), provenance)
    for key in ("model", *SETTINGS):
        is_of_samples = key.startswith("zone") and is_bay(scenario)
        if scenario.has(key) and key not in ("dates", "outliers") and not is_of_samples:
            raise RunError(f"{flag_name(key)} is for fitting the river share. Add --loads, or drop the option.")
    return CalibrationInputs(observations, held_out, None, provenance)


def load_array(series: xr.DataArray, holdout: int | None) -> CalibrationInputs:
    """Of cells along any dimensions, as they are. A series that is too short for a hindcast has none by default."""
    if "time" not in series.dims:
        raise RunError(f"The series has no dimension 'time', but {series.dims}. Rename the one that holds its dates.")
    if series["time"].isnull().any():
        raise RunError("Some of the series' dates are missing. Fill them in, or drop those fields.")
    times = dates.with_spans(dates.times_of(series["time"]))
    if dates.MIDDLE in series.coords:
        if not (abs(series[dates.MIDDLE] - series["time"]) < np.timedelta64(28, "D")).all():
            raise RunError(f"The series' {dates.MIDDLE} does not match its dates. Drop it with drop_vars.")
        times = dates.times_of(series[dates.MIDDLE])
    months, provenance = _months_of(times, "The array"), Provenance()
    if holdout is None and not _leaves_enough(months, 12 * _usual_holdout(months)):
        holdout = 0
    held_out = _held_out(months, holdout, provenance)
    cautions = dates.guessed_periods(times)
    if repeated := len(times) - len(set(times)):
        cautions.append(f"{repeated:,} of the series' dates are repeats. All the fields of a month are averaged.")
    for caution in cautions:
        warnings.warn(caution, stacklevel=4)  # past `calibrate` and its decorator

    coordinates = {
        str(name): own.variable for name, own in series.coords.items() if "time" not in own.dims and name != MONTH
    }
    sizes = {str(dim): size for dim, size in series.sizes.items() if dim != "time"}
    observations = Observations(series.variable.transpose("time", ...), months, sizes, coordinates)
    return CalibrationInputs(observations, held_out, None, provenance)


def _samples(scenario: Scenario, provenance: Provenance) -> Observations:
    from planktide.loading.waters.networks import read_segments  # the readers are slow to import
    from planktide.loading.waters.samples import read_monitoring

    refuse_a_map(scenario)
    names = read_segments(scenario.segments, scenario, provenance).names if scenario.segments else ()
    read = read_monitoring(scenario, provenance, names)
    coordinates = segment_coordinates(names)
    series = xr.Variable(("time", *coordinates), read.levels if names else read.levels[:, 0])
    return Observations(
        series, _months_of(read.times, read.origin.name), dict.fromkeys(coordinates, len(names)), coordinates
    )


def _images(scenario: Scenario, provenance: Provenance) -> Observations:
    from planktide.grids.stacks import selected
    from planktide.loading.maps import open_input  # the geographic libraries are slow to import

    if scenario.composite not in (None, "day", "month"):
        raise RunError(f"--composite {scenario.composite} leaves no months to fit. Use --composite day or month.")
    raster = open_input(scenario)
    raster.check_date_is_clear()
    if len(set(_months_of(raster.times, raster.name).positions)) < len(raster.times):
        raster = selected(raster, composite="month")
    provenance.add(files=raster.files)
    sizes = dict(zip(raster.grid.dims, raster.grid.shape, strict=True))
    return Observations(raster, _months_of(raster.times, raster.name), sizes, raster.grid.coordinates())


def _months_of(times: Sequence[Time], name: str) -> Months:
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


def _usual_holdout(months: Months) -> int:
    return int(np.clip((months.count - LEAST_MONTHS) // 12 - 1, 1, USUAL_HOLDOUT))


def _leaves_enough(months: Months, held_out: int) -> bool:
    return int(np.count_nonzero(np.unique(months.positions) < months.count - held_out)) >= LEAST_MONTHS


def _held_out(months: Months, holdout: int | None, provenance: Provenance) -> int:
    """In months. A series that leaves too few for the fit is refused."""
    held_out = 12 * (_usual_holdout(months) if holdout is None else holdout)
    if _leaves_enough(months, held_out):
        if holdout is None and held_out < 12 * USUAL_HOLDOUT:
            provenance.warn(f"The series is short, so the hindcast holds out only its last {held_out} months.")
        return held_out
    with_data, period = np.unique(months.positions), months.period()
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


def _loads(scenario: Scenario, months: Months, provenance: Provenance) -> ObservedLoads:
    from planktide.models.estimation.forcing import settable_inputs  # SciPy is slow to import

    model = model_of(scenario)
    settable = settable_inputs(model)
    if others := [*layers_of(scenario), *(name for name in scenario.set if name not in settable)]:
        takes = f"It takes a number for {', '.join(settable)}." if settable else "Drop it."
        raise RunError(f"The fit cannot take --set {others[0]}. {takes}")
    of_a_run = Provenance()  # of which a calibration says only what bears on the loads
    water = load_water(scenario, load_parameters(scenario, model, of_a_run), 0, of_a_run, is_for_a_fit=True)
    cells, (sources,) = water.cells, water.cells.sources
    warnings = [*without_effect(scenario, cells), *sources.warnings]
    if isinstance(cells, SeaMaps):
        warnings += of_a_run.description["warnings"]
        warnings += cells.rasters_read[EAST].warnings if cells.has_currents else ()
    if "network" in of_a_run.description:
        provenance.description["network"] = of_a_run.description["network"]
        warnings += of_a_run.description["warnings"]
    provenance.add(files=of_a_run.files, notes=sources.notes, warnings=warnings)
    if not (water.year and water.year.history):
        raise RunError(
            "The river share is fitted to loads that change from year to year, and these have no years. Give --loads a "
            "table with a date for each load."
        )
    history = _bearing_on(months, water.year.history)
    return ObservedLoads(cells, water.zones, history, water.year.loads.listed, declaration_of(scenario, model))


def _bearing_on(months: Months, history: LoadHistory) -> LoadHistory:
    """The years of loads that bear on the observed `months`."""
    shared = int(history.has_loads(months.first, months.count)[np.unique(months.positions)].sum())
    if shared < LEAST_MONTHS + 12:
        period = months.period()
        last = history.first_year + len(history.observed) // 12 - 1
        raise RunError(
            f"The loads are of {history.first_year} to {last}, and the chlorophyll of {period['first']} to "
            f"{period['last']}. They share {shared} months, and the river share needs {LEAST_MONTHS + 12}. Give loads "
            "for the chlorophyll's years, or calibrate without --loads."
        )
    first = history.position_of(months.first)
    start, stop = max(first - LEAD_IN, 0) // 12, -(-(first + months.count) // 12)
    kept = slice(12 * start, 12 * stop)
    return replace(
        history,
        first_year=history.first_year + start,
        loads={key: own[kept] for key, own in history.loads.items()},
        observed=history.observed[kept],
        is_given=history.is_given[kept],
        flow=None if history.flow is None else history.flow[kept],
    )
