"""`planktide.run`."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from planktide.api.arguments import Labelled
from planktide.api.messages import tell
from planktide.errors import memory_explained
from planktide.grids.text import agreeing
from planktide.inputs.runs import ControlInputs
from planktide.loading.runs import completed, load_run
from planktide.models.declaration.model import Model
from planktide.outputs import releases
from planktide.outputs.decision.sentences import shortfall_sentences
from planktide.publishing.folder import check_free
from planktide.result.decision import is_answered
from planktide.result.in_memory import open_detached
from planktide.result.summary import Summary
from planktide.scenario.loading import Runnable, Settings, load_scenario, scenario_file_in
from planktide.scenario.options import Scenario


def run(
    scenario_or_case: Runnable | Model | Labelled,
    output: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Do what ``planktide run`` does: solve a scenario, and write its result, tables, figures and report.

    Parameters
    ----------
    scenario_or_case : str, path, list of those, Model, xarray or pandas object, or mapping
        A scenario file, a case's name, a model, or a mapping with a scenario file's keys. Or chlorophyll: as files,
        as an array on a geographic grid, or as one bay's Series.
    output : str or path, optional
        The folder to write. The default is the input's name followed by ``-result``.
    **options
        Any flag of ``planktide run``, with underscores for hyphens. They override the scenario. For example,
        ``bbox`` is (west, south, east, north) in degrees, and ``set`` maps a model's inputs to numbers in their
        own units, to raster files or to arrays. Wherever a flag takes a file, its keyword takes a pandas or xarray
        object too. A copy of each is saved in the folder ``inputs``, so that the scenario can be run again.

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
    elif isinstance(scenario_or_case, Labelled):
        source = {"input": scenario_or_case}
    else:
        source = scenario_or_case
    summary, folder = run_and_summarise(source, options | {"output": output})
    if failed := summary["cells"]["failed"]:
        tell((), [" ".join([agreeing(failed, f"{failed:,} [cell|cells] failed."), *summary["failures"]])])
    if "decision" in summary and not is_answered(summary["decision"]):
        tell((), [" ".join(shortfall_sentences(summary["decision"]))])
    if "risk" in summary:
        tell((), releases.shortfall_sentences(summary["risk"]))
    return open_detached(folder)


@memory_explained()
def run_and_summarise(source: Runnable, options: Settings) -> tuple[Summary, Path]:
    """Load, survey, solve and publish a run, and give its summary and its folder."""
    scenario = load_scenario(source, options)
    folder = Path(scenario.output or _default_folder(source, scenario)).absolute()
    check_free(folder, scenario.overwrite)
    scenario = completed(scenario)
    inputs = load_run(scenario)

    # A mistake in the inputs is told before Numba is imported.
    from planktide.execution.domains import workers_for
    from planktide.execution.survey import check_size, survey
    from planktide.publishing.runs import RunPublisher

    check_size(inputs)
    publisher = RunPublisher(folder, scenario, scenario_file_in(source), inputs)
    with workers_for(inputs.cells, scenario.workers, scenario.scheduler) as workers:
        survey(inputs, workers)
        found = inputs.provenance.description
        tell(found["notes"], found["warnings"], scenario.verbose)
        if isinstance(inputs, ControlInputs):
            from planktide.workflows.control import control

            summary = publisher.publish(partial(control, inputs, workers=workers))
        else:
            from planktide.workflows.allocation import allocation  # SciPy's solvers are slow to import

            summary = publisher.publish(partial(allocation, inputs, workers=workers))
    tell((), summary["warnings"][len(found["warnings"]) :])
    return summary, folder


def _default_folder(source: Runnable, scenario: Scenario) -> str:
    first = source[0] if source and isinstance(source, list | tuple) else source
    if not isinstance(first, str | os.PathLike):
        first = scenario.model if isinstance(scenario.model, str) else scenario.model.name
    return re.sub(r"[^\w.-]", "_", Path(first).stem) + "-result"
