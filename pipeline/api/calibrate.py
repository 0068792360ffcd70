"""`planktide.calibrate`, and what the command of that name does."""

import json
from copy import deepcopy
from numbers import Integral
from pathlib import Path
from typing import Any

import xarray as xr

from planktide.api.arguments import Data
from planktide.api.messages import tell
from planktide.errors import RunError, memory_explained
from planktide.execution.stores import DiskStore, MemoryStore, Store
from planktide.execution.workers import workers
from planktide.inputs.blocks import bounded_reading
from planktide.inputs.observations import CalibrationInputs
from planktide.loading.arrays import in_declared_unit
from planktide.loading.observations import load_array, load_calibration
from planktide.models.builtin import CALIBRATED_MODEL, NUTRIENTS_MODEL
from planktide.models.estimation.baseline import LEAST_MONTHS
from planktide.models.registry import find_model
from planktide.publishing.folder import check_free, check_no_edit_is_lost, recorded
from planktide.publishing.publisher import publication
from planktide.result import files
from planktide.result.calibration import (
    CHECKSUMS,
    EXAMPLES,
    FILE_SETTINGS,
    FITTED_WITH,
    GIVEN_IN_PYTHON,
    SETTINGS,
    CalibrationDescription,
    with_dates,
)
from planktide.scenario.loading import Settings, load_scenario
from planktide.scenario.options import CALIBRATION_OPTIONS, Scenario
from planktide.scenario.storing import stored_settings
from planktide.workflows.calibration import calibration, lazy_calibration


@memory_explained()
def calibrate(
    chlorophyll: Data | list[Data],
    *,
    loads: Data | None = None,
    sources: Data | None = None,
    currents: Data | list[Data] | None = None,
    zones: Any = None,
    holdout: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """Do what ``planktide calibrate`` does, and write no file: fit a series, and test the fit on held-out years.

    Parameters
    ----------
    chlorophyll : xarray or pandas object, path, or list of those
        Chlorophyll-a in mg m-3, or in the unit of its ``attrs["units"]``: a DataArray along a dimension ``time`` of
        dates, a Series of one site's samples by date, or whatever the command reads. It may be monthly or finer, and
        may lack months. NaN, and values at or below zero, are gaps. A composite counts in the month of its middle, and
        dates that are 8 days apart are taken as the first days of composites.
    loads : path, pandas object or xarray object, optional
        Loads over time, by name and date. The response to them is then fitted, and cross-validated by year.
    sources : path, pandas.DataFrame or xarray.Dataset, optional
        Where those sources are, and any others with their yearly loads.
    currents : path or xarray.Dataset, optional
        The surface currents that carry the loads.
    zones : path, GeoJSON mapping or GeoDataFrame, optional
        The zones in which the response is tested.
    holdout : int, optional
        The last years, on which the hindcast is scored. The default is 3, or fewer for a short series; 0 skips it.
    **options
        Any other flag of the command, with underscores for hyphens, such as ``segments``, ``flows`` or ``model``.

    Returns
    -------
    xarray.Dataset
        What ``calibration.nc`` holds, which `run` and `allocate` take as ``calibration``. Among its variables are
        ``baseline`` in mg m-3 along ``month``, ``recovery`` in month-1, ``hindcast_skill`` along ``lead`` and, with
        loads, ``river_share`` and each zone's ``evidence``. A cell with fewer than 24 observed months is NaN in all
        but ``observations``. A DataArray that is the only argument keeps its own dimensions; if it is lazy then so is
        the result, which then lacks the verdict on the hindcast as a whole.

    Raises
    ------
    ValueError
        If an input or an option cannot be used, or the series has no dates or fewer than 24 months.

    Examples
    --------
    >>> import numpy as np
    >>> import planktide
    >>> import xarray as xr
    >>> months = xr.date_range("2010-01", periods=120, freq="MS")
    >>> spring_bloom = np.exp(np.cos(2 * np.pi * (months.month - 4) / 12))
    >>> fitted = planktide.calibrate(xr.DataArray(spring_bloom, {"time": months}))
    >>> int(fitted["baseline"].idxmax()), round(float(fitted["baseline"].max()), 1)
    (4, 2.7)
    """
    if unknown := [key for key in options if key not in CALIBRATION_OPTIONS]:
        raise RunError(f"calibrate takes no {unknown[0]}. Its further options are: {', '.join(CALIBRATION_OPTIONS)}.")
    if holdout is not None and not (isinstance(holdout, Integral) and holdout >= 0):
        raise RunError(f"holdout is {holdout!r}, but must be a whole number of years, 0 or more.")
    named = {"loads": loads, "sources": sources, "currents": currents, "zones": zones}
    options |= {key: value for key, value in named.items() if value is not None}
    if isinstance(chlorophyll, xr.DataArray) and not options:
        model = find_model(CALIBRATED_MODEL)
        series = in_declared_unit(model, model.traits.observed.name, chlorophyll)
        inputs = load_array(series, holdout)
        if series.chunks and holdout is None:
            return lazy_calibration(inputs, series.variable)
        return with_dates(_calibrated(inputs, Scenario(), MemoryStore(), "float64"))

    scenario = _scenario({"input": chlorophyll, **options})
    inputs = load_calibration(scenario, holdout)
    data = with_dates(_calibrated(inputs, scenario, MemoryStore(), "float64"))
    if settings := _fitted_with(vars(scenario)):
        _remember(data, settings, inputs.provenance.files)
    return data


def _remember(data: xr.Dataset, settings: dict[str, Any], read: list[Path]) -> None:
    """What it was fitted with. Objects and paths go in its encoding, which is not saved, so that no path is given away.

    The objects are copied, and the files have their checksums, since the user may go on to change either.
    """
    given = {key: value for key, value in settings.items() if key in FILE_SETTINGS}
    unnamed = {key: [GIVEN_IN_PYTHON] if isinstance(value, list) else GIVEN_IN_PYTHON for key, value in given.items()}
    data.attrs[FITTED_WITH] = json.dumps(settings | unnamed)
    data.encoding[FITTED_WITH] = deepcopy(given)
    data.encoding[CHECKSUMS] = {str(file): files.checksum(file) for file in read}


def calibrate_and_publish(options: Settings, holdout: int | None) -> tuple[CalibrationDescription, Path, list[str]]:
    """Calibrate the `input` among a scenario's options. Give the description, the folder and the files in it."""
    from planktide.outputs.products import write_calibration

    scenario = _scenario(options)
    folder = Path(scenario.output or "calibration").absolute()
    check_free(folder, scenario.overwrite, files.CALIBRATIONS)
    inputs = load_calibration(scenario, holdout)
    check_no_edit_is_lost(folder, recorded(folder), inputs.provenance.files)
    with publication(folder, files.CALIBRATIONS, scenario, inputs.provenance.files) as draft:
        settings = _fitted_with(stored_settings(scenario, folder))
        attributes = draft.attributes | ({FITTED_WITH: json.dumps(settings)} if settings else {})
        store = DiskStore(draft.workspace, files.CALIBRATION, attributes)
        with _calibrated(inputs, scenario, store, "float32") as data:
            description = _description_of(data)
            examples = json.loads(data.attrs[EXAMPLES])
            summary = write_calibration(draft.outputs, data, description, examples, draft.checksums)
        return description, folder, draft.publish(store.file, summary)


def _scenario(options: Settings) -> Scenario:
    has_loads = options.get("loads") is not None or options.get("sources") is not None
    return load_scenario({}, {**options, "model": options.get("model") or (NUTRIENTS_MODEL if has_loads else None)})


def _calibrated(inputs: CalibrationInputs, scenario: Scenario, store: Store, dtype: str) -> xr.Dataset:
    with workers(scenario.workers, scenario.scheduler) as pool, bounded_reading(bool(inputs.observations.grid)):
        pool.check_sees(inputs.provenance.files)
        data = calibration(inputs, store, pool, dtype)
    description = _description_of(data)
    if scenario.input and not description["cells"]["fitted"]:  # an array as it is just has NaN
        data.close()
        raise RunError(
            f"No cell is observed in {LEAST_MONTHS} months, which a fit needs. Give a longer series, or another box."
        )
    tell(description["notes"], description["warnings"], scenario.verbose)
    return data


def _description_of(data: xr.Dataset) -> CalibrationDescription:
    return json.loads(data.attrs["calibration_description"])


def _fitted_with(options: Settings) -> dict[str, Any]:
    """Those of the `options` that a run takes from a calibration with loads."""
    if not (options["loads"] or options["sources"]):
        return {}
    return {key: options[key] for key in SETTINGS if options[key] not in (None, (), [], {})}
