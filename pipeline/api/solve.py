"""`planktide.solve`."""

import json
from collections.abc import Mapping
from functools import partial

import pandas as pd
import xarray as xr

from planktide.api.messages import tell
from planktide.errors import memory_explained
from planktide.execution.blocks import result_layout
from planktide.execution.domains import workers_for
from planktide.execution.stores import MemoryStore
from planktide.execution.workers import Workers
from planktide.grids.text import agreeing
from planktide.inputs.cells import CellInputs
from planktide.inputs.runs import ControlInputs
from planktide.loading.arrays import load_arrays
from planktide.models.declaration.model import Model
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Problem
from planktide.result.description import model_attributes
from planktide.result.variables import solved_variables
from planktide.scenario.transport import Transport
from planktide.workflows.control import control


def solve(
    model: Model | str,
    *,
    steps: int | None = None,
    method: str = "fbsm",
    starts: int = 1,
    save: str = "all",
    transport: Transport | None = None,
    sources: pd.DataFrame | xr.Dataset | None = None,
    **inputs: float | xr.DataArray,
) -> xr.Dataset:
    """Solve a model in every cell, with and without control.

    Parameters
    ----------
    model : Model or str
        A model, the name of a built-in one, or ``"FILE.py:NAME"``.
    steps : int, optional
        The number of steps, from 1 to 10,000. The default is the model's own.
    method : {"fbsm", "sqp"}, default "fbsm"
        The forward-backward sweep, or SciPy's SLSQP as a slow cross-check.
    starts : int, default 1
        How many seeded starting controls to try. The best result is kept.
    save : {"all", "final"}, default "all"
        Keep every step, or only the first and the last with each control's mean.
    transport : Transport, optional
        Currents and diffusion, which make each map one coupled problem on the grid of the inputs. Cloud is then filled
        in, and the result is never lazy. If the model has an input of this name, a number or an array sets that.
    sources : pandas.DataFrame or xarray.Dataset, optional
        For a model that declares a `Source`: a row for each point, with ``lon``, ``lat``, its loads in tonnes a year,
        and optionally its ``name`` and its own values of the source's parameters. With a column or a dimension
        ``step``, from 0 to N - 1, those change over the steps. The default `transport` is still water that mixes.
    **inputs : float or xarray.DataArray
        Parameters, bounds and initial states, in the units that ``planktide list MODEL`` shows; chlorophyll is in
        mg m-3. Arrays broadcast by the names of their dimensions. A cell where an input is NaN is not solved.
        A parameter or a bound changes over the steps if it has a dimension ``step``, of N + 1 values. Value k holds
        during step k, and the last is for the terminal value.

    Returns
    -------
    xarray.Dataset
        ``STATE_controlled`` and ``STATE_uncontrolled`` along ``step``, each control along ``interval``, both
        objectives, ``cost`` and ``status``. Values are NaN wherever ``status`` is not 0. The result is lazy if
        any input is. Sources have variables along ``source``: their controls, and ``source_cost`` and others.

    Raises
    ------
    ValueError
        If a name is unknown, a value is out of its range, or the arrays are on different grids.

    See Also
    --------
    simulate : Follow a given plan.
    run : Read files, align them, and write a result with its report.

    Examples
    --------
    >>> import planktide
    >>> import xarray as xr
    >>> chlorophyll = xr.DataArray([0.5, 2.5], dims="site")
    >>> result = planktide.solve("plankton", chlorophyll=chlorophyll)
    >>> result["u"].dims
    ('interval', 'site')
    >>> round(float(result["objective_controlled"][1]), 2)
    6158.62
    """
    declared = find_model(model)
    problem = Problem(declared, declared.steps if steps is None else steps, method, starts, save)
    return solve_arrays(problem, inputs, transport, sources)


@memory_explained()
def solve_arrays(
    problem: Problem, inputs: Mapping[str, object], transport: object = None, sources: object = None
) -> xr.Dataset:
    """The control workflow, for numbers and DataArrays. For independent cells, it is lazy if any of them is."""
    loaded = load_arrays(problem, inputs, transport, sources)
    cells = loaded.cells
    if cells.problem.coupled:
        with workers_for(cells, None, None) as workers:
            solved = _solved(workers, cells)
    elif any(array.chunks for array in cells.arrays.values()):
        from planktide.execution.lazy import solve_lazily  # dask's arrays are slow to import

        layout = result_layout(cells, solved_variables(cells.problem), "float64")
        solved = layout.dataset(solve_lazily(cells, partial(_solved, Workers(1))))
        solved.attrs = model_attributes(cells.problem, cells.parameters.uniform)
    else:
        solved = _solved(Workers(1), cells)
    return loaded.as_given(solved)


def _solved(workers: Workers, cells: CellInputs) -> xr.Dataset:
    # Verifying independent cells would add a quarter to the time of solving them.
    solved = control(ControlInputs(cells, is_verified=cells.problem.coupled), MemoryStore(), workers)
    description = json.loads(solved.attrs.pop("run_description"))
    left_out = [
        agreeing(part["count"], f"{part['count']:,} [source lies|sources lie] {part['cause']}, and [is|are] left out.")
        for sea in description.get("transport", [])
        for part in sea["left_out"]
    ]
    for table in cells.sources:
        tell(table.notes, table.warnings)
    tell((), dict.fromkeys([*left_out, *description["warnings"]]))
    return solved
