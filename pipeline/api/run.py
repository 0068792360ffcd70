"""`planktide.run`."""

import logging
import os
import re
from pathlib import Path
from typing import Any

import xarray as xr

from planktide.execution.stages import carry_out
from planktide.outputs.writing import write_outputs
from planktide.result.reader import open_result
from planktide.result.summary import Summary
from planktide.scenario.loading import Settings, Source, load_scenario
from planktide.scenario.options import Scenario

log = logging.getLogger(__name__)


def run(scenario_or_case: Source, output: str | os.PathLike[str] | None = None, **options: Any) -> xr.Dataset:
    """Do what ``planktide run`` does: solve a scenario, and write its result, tables, figures and report.

    Parameters
    ----------
    scenario_or_case : str, path, list of those, or mapping
        A scenario file, the name of a case or a model, one or more chlorophyll rasters, or a mapping with a
        scenario file's keys.
    output : str or path, optional
        The folder to write. The default is the input's name followed by ``-result``.
    **options
        Any flag of ``planktide run``, with underscores for hyphens. They override the scenario. For example,
        ``bbox`` is (west, south, east, north) in degrees, and ``set`` maps a model's inputs to numbers in their
        own units or to raster files.

    Returns
    -------
    xarray.Dataset
        The stored result. It has the variables that `solve` gives and, on a grid, ``cell_area`` in km2. A cell
        that fails raises no error: look at ``status``.

    Raises
    ------
    ValueError
        If an input or an option cannot be used, or if the folder holds a result and ``overwrite`` is not set.

    Examples
    --------
    >>> import planktide
    >>> result = planktide.run("chl.nc", "first", region="morocco", set={"delta1": 0.25}, figures=False)
    >>> result["zooplankton_controlled"].dims
    ('step', 'lat', 'lon')
    """
    summary, folder = run_and_summarise(scenario_or_case, options | {"output": output})
    if summary["cells"]["failed"]:
        log.warning("%s cells failed. %s", f"{summary['cells']['failed']:,}", " ".join(summary["failures"]))
    return open_result(folder).data


def run_and_summarise(source: Source, options: Settings) -> tuple[Summary, Path]:
    """Carry out a run, and give its summary and its folder."""
    scenario = load_scenario(source, options)
    folder = Path(scenario.output or _default_folder(source, scenario)).absolute()
    return carry_out(scenario, folder, write_outputs), folder


def _default_folder(source: Source, scenario: Scenario) -> str:
    first = source[0] if source and isinstance(source, list | tuple) else source
    if not isinstance(first, str | os.PathLike):
        first = scenario.model if isinstance(scenario.model, str) else scenario.model.name
    return re.sub(r"[^\w.-]", "_", Path(first).stem) + "-result"
