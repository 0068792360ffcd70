"""`planktide.allocate`."""

import os
from typing import Any

import xarray as xr

from planktide.api.arguments import Data
from planktide.api.messages import tell
from planktide.errors import RunError, memory_explained
from planktide.loading.runs import completed, load_allocation
from planktide.models.builtin import NUTRIENTS_MODEL
from planktide.outputs.decision.sentences import shortfall_sentences
from planktide.result.decision import is_answered
from planktide.result.in_memory import allocation_tables
from planktide.result.reader import Result
from planktide.scenario.loading import load_scenario, model_of

_ABOUT_FILES = ("output", "overwrite", "format", "figures")


@memory_explained()
def allocate(
    chlorophyll: Data | list[Data] | None = None,
    *,
    sources: Data | None = None,
    loads: Data | None = None,
    target: float | str | list[str] | dict[str, float | str] | None = None,
    calibration: str | os.PathLike[str] | xr.Dataset | None = None,
    **options: Any,
) -> xr.Dataset:
    """Find the least-cost load reductions that meet targets for chlorophyll. No file is written.

    Parameters
    ----------
    chlorophyll : path, pandas.Series, pandas.DataFrame or xarray object, optional
        Images on a geographic grid, or one bay's samples, such as a Series in mg m-3 that is indexed by date. It can be
        left out beside a `calibration`.
    sources : path, pandas.DataFrame or xarray.Dataset, optional
        A row for each river or outfall, with its name, position, load and any prices, headed as in a file.
    loads : path, pandas object or xarray object, optional
        Loads over time, by name and date. They replace those of the `sources`.
    target : float, str, list or dict, optional
        The highest level in mg m-3, or a share of today's such as ``"85%"``; or those by the name of a zone.
    calibration : path or xarray.Dataset, optional
        What `calibrate` gave or wrote. It supplies the sources, loads, currents and zones that it was fitted with.
    **options
        Any other keyword of `run` that a plan for targets takes, such as ``zones``, ``currents``, ``season``,
        ``reliability``, ``budget``, ``segments``, ``flows``, ``measures``, ``plan``, ``model``, ``set`` and ``vary``.
        Wherever that takes a file, it takes such an object too.

    Returns
    -------
    xarray.Dataset
        The columns of ``zones.csv`` along ``zone``, and those of ``sources.csv`` along ``source``, both labelled by
        name. Also each source's ``contribution`` to each zone, the levels in each observed ``year``, any ensemble
        along ``member``, ``measure_chosen`` and its like along any ``measure``, and the ``total_cost``. A target that
        cannot be reached raises no error: ``met`` is then 0, and a warning is logged.

    Raises
    ------
    ValueError
        If an input or an option cannot be used, or if the plan fails the checks that every run must pass.

    See Also
    --------
    run : The same plan, with its maps, figures and report in a folder.

    Examples
    --------
    >>> import pandas as pd
    >>> import planktide
    >>> chlorophyll = pd.Series(12.0, pd.date_range("2015-01-15", periods=120, freq="ME"))
    >>> sources = pd.DataFrame({"name": ["river", "plant"], "nitrogen (t/yr)": [900, 300]})
    >>> plan = planktide.allocate(chlorophyll, sources=sources, target="90%")
    >>> round(plan["chlorophyll_controlled"].item(), 1), plan["source"].values.tolist()
    (10.8, ['river', 'plant'])
    """
    if about_files := [key for key in _ABOUT_FILES if key in options]:
        raise RunError(f"allocate writes no file, so it takes no {about_files[0]}. planktide.run does.")
    named = {"input": chlorophyll, "sources": sources, "loads": loads, "target": target, "calibration": calibration}
    if target is None and calibration is None:
        options.setdefault("model", NUTRIENTS_MODEL)
    scenario = completed(load_scenario({}, {**named, **options, "figures": False}))
    if not (scenario.target or model_of(scenario).repeats):
        raise RunError("allocate needs a target. For the plan with the most benefit, use planktide.solve or run.")
    inputs = load_allocation(scenario, model_of(scenario))

    # A mistake in the inputs is told before Numba is imported.
    from planktide.execution.domains import workers_for
    from planktide.execution.stores import MemoryStore
    from planktide.execution.survey import check_size, survey
    from planktide.execution.verification import verified_summary
    from planktide.workflows.allocation import allocation

    check_size(inputs)
    with workers_for(inputs.cells, scenario.workers, scenario.scheduler) as workers:
        survey(inputs, workers)
        result = Result(allocation(inputs, MemoryStore(), workers), "", inputs.zones.as_read)
    summary = verified_summary(result, result.totals())
    tell(summary["notes"], summary["warnings"], scenario.verbose)
    if not is_answered(summary["decision"]):
        tell((), [" ".join(shortfall_sentences(summary["decision"]))])
    return allocation_tables(result)
