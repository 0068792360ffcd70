"""`planktide.calibrate`, and what the command of that name does."""

from pathlib import Path

import xarray as xr

from planktide.errors import RunError
from planktide.estimation.series import calibrate_array
from planktide.inputs.arrays import in_declared_unit
from planktide.models.builtin import CALIBRATED_MODEL, NUTRIENTS_MODEL
from planktide.models.registry import find_model
from planktide.result.calibration import CalibrationDescription
from planktide.scenario.loading import Settings, load_scenario


def calibrate(chlorophyll: xr.DataArray) -> xr.Dataset:
    """Fit each cell's seasonal baseline, and the rate at which it returns there, to a series of observations.

    Parameters
    ----------
    chlorophyll : xarray.DataArray
        Chlorophyll-a in mg m-3, or in the unit of its ``attrs["units"]``, along a dimension ``time`` of dates. It may
        be monthly or finer, and may lack months. NaN, and values at or below zero, are gaps. A composite counts in
        the month of its middle, and dates that are 8 days apart are taken as the first days of composites.

    Returns
    -------
    xarray.Dataset
        ``baseline`` in mg m-3 along ``month``, from 1 to 12; ``recovery`` in month-1; ``spread``, the root mean square
        of the anomalies' natural logarithms; ``observations``, the number of months observed; and ``unobserved`` along
        ``month``, which is 1 where a calendar month was never observed, so that its baseline is interpolated. A cell
        with fewer than 24 observed months is NaN in all but ``observations``. The result is lazy if the input is.
        `run` takes it as ``calibration``.

    Raises
    ------
    ValueError
        If the series has no dates, or fewer than 24 months.

    Notes
    -----
    The command ``planktide calibrate`` makes the same fit from files, and also tests it on held-out years.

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
    if not isinstance(chlorophyll, xr.DataArray):
        raise RunError(
            f"calibrate takes an xarray.DataArray, not a {type(chlorophyll).__name__}. Open files with "
            "planktide.open_raster."
        )
    model = find_model(CALIBRATED_MODEL)
    return calibrate_array(in_declared_unit(model, model.traits.observed.name, chlorophyll))


def calibrate_files(options: Settings, holdout: int | None) -> tuple[CalibrationDescription, Path, list[str]]:
    """Calibrate the `input` among a scenario's options. Give the description, the folder and the files in it."""
    from planktide.estimation.calibration import carry_out_calibration  # the geographic libraries are slow to import
    from planktide.outputs.products import write_calibration

    if options.get("sources") and not options.get("model"):
        options = {**options, "model": NUTRIENTS_MODEL}
    scenario = load_scenario({}, options)
    folder = Path(scenario.output or "calibration").absolute()
    description, written = carry_out_calibration(scenario, holdout, folder, write_calibration)
    return description, folder, written
