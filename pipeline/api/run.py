"""`planktide.run`."""

import logging
import os
import re
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from planktide.errors import memory_explained
from planktide.execution.workspace.folder import check_free
from planktide.grids.text import agreeing
from planktide.inputs.planning.defaults import completed
from planktide.inputs.preparation import plan
from planktide.inputs.saved_arrays import saved_as_files, without_arrays
from planktide.models.declaration.model import Model
from planktide.outputs.decision.sentences import shortfall_sentences
from planktide.outputs.products import write_run
from planktide.result.decision import is_answered
from planktide.result.in_memory import open_detached
from planktide.result.summary import Summary
from planktide.scenario.loading import Runnable, Settings, load_scenario, scenario_file_in
from planktide.scenario.options import Scenario

log = logging.getLogger(__name__)


def run(
    scenario_or_case: Runnable | Model | xr.DataArray | xr.Dataset,
    output: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Do what ``planktide run`` does: solve a scenario, and write its result, tables, figures and report.

    Parameters
    ----------
    scenario_or_case : str, path, list of those, Model, xarray.DataArray or mapping
        A scenario file, a case's name, a model, chlorophyll as files or as an array on a geographic grid, or a
        mapping with a scenario file's keys. An array is saved in the folder ``inputs``, so that it can be rerun.
    output : str or path, optional
        The folder to write. The default is the input's name followed by ``-result``.
    **options
        Any flag of ``planktide run``, with underscores for hyphens. They override the scenario. For example,
        ``bbox`` is (west, south, east, north) in degrees, and ``set`` maps a model's inputs to numbers in their
        own units, to raster files or to arrays.

    Returns
    -------
    xarray.Dataset
        The stored result. It has the variables that `solve` gives and, on a grid, ``cell_area`` in km2. A cell
        that fails raises no error: look at ``status``. A result of up to 256 MiB is in memory. A larger one is
        read lazily, and either keeps its values or raises an error if a later run overwrites the folder.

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
    source: Runnable
    if isinstance(scenario_or_case, Model):
        source = {"model": scenario_or_case}
    elif isinstance(scenario_or_case, xr.DataArray | xr.Dataset):
        source = {"input": scenario_or_case}
    else:
        source = scenario_or_case
    summary, folder = run_and_summarise(source, options | {"output": output})
    if failed := summary["cells"]["failed"]:
        log.warning("%s %s", agreeing(failed, f"{failed:,} [cell|cells] failed."), " ".join(summary["failures"]))
    if "decision" in summary and not is_answered(summary["decision"]):
        log.warning("%s", " ".join(shortfall_sentences(summary["decision"])))
    return open_detached(folder)


@memory_explained()
def run_and_summarise(source: Runnable, options: Settings) -> tuple[Summary, Path]:
    """Carry out a run, and give its summary and its folder."""
    # Arrays are saved in the output folder, so that is found from the scenario without them.
    plain = without_arrays(source) if isinstance(source, Mapping) else source
    outline = load_scenario(plain, without_arrays(options))
    folder = Path(outline.output or _default_folder(source, outline)).absolute()
    check_free(folder, outline.overwrite)
    with ExitStack() as stack:
        if isinstance(source, Mapping):
            source = stack.enter_context(saved_as_files(source, folder))
        scenario = completed(load_scenario(source, stack.enter_context(saved_as_files(options, folder))))
        job = plan(scenario)
        from planktide.execution.stages import carry_out  # a mistake in the inputs is told before Numba is imported

        return carry_out(scenario, job, scenario_file_in(source), folder, write_run), folder


def _default_folder(source: Runnable, scenario: Scenario) -> str:
    first = source[0] if source and isinstance(source, list | tuple) else source
    if not isinstance(first, str | os.PathLike):
        first = scenario.model if isinstance(scenario.model, str) else scenario.model.name
    return re.sub(r"[^\w.-]", "_", Path(first).stem) + "-result"
