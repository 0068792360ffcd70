"""`planktide.simulate`."""

import pandas as pd
import xarray as xr

from planktide.api.solve import solve_arrays
from planktide.models.declaration.model import Model
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Problem
from planktide.scenario.transport import Transport


def simulate(
    model: Model | str,
    *,
    steps: int | None = None,
    save: str = "all",
    transport: Transport | None = None,
    sources: pd.DataFrame | xr.Dataset | None = None,
    **inputs: float | xr.DataArray,
) -> xr.Dataset:
    """Follow a given plan in every cell, and see what it achieves and costs.

    Parameters
    ----------
    model : Model or str
        A model, the name of a built-in one, or ``"FILE.py:NAME"``.
    steps : int, optional
        The number of steps, N. The default is the model's own.
    save : {"all", "final"}, default "all"
        Keep every step, or only the first and the last with each control's mean.
    transport : Transport, optional
        Currents and diffusion, as for `solve`.
    sources : pandas.DataFrame or xarray.Dataset, optional
        As for `solve`. A source's control can then lie along ``source``, as it does in a result.
    **inputs : float or xarray.DataArray
        The controls, each in its own unit, and any input that `solve` takes. A control is held steady unless it has
        a dimension ``interval``, of N values. One that is left out stays at zero, or at its bound nearest to that.

    Returns
    -------
    xarray.Dataset
        The variables that `solve` gives, with the plan as the controlled run. Where the plan takes a population
        below zero or below its floor, ``status`` is 3, and ``failed_state`` and ``failed_step`` say which and when.

    Raises
    ------
    ValueError
        If the plan crosses a bound, or for any reason that `solve` has.

    See Also
    --------
    solve : Find the best plan.

    Examples
    --------
    >>> import planktide
    >>> steady = planktide.simulate("plankton", u=0.5, v=0.5)
    >>> float(steady["cost"])
    952.5
    >>> bool(steady["objective_controlled"] < planktide.solve("plankton")["objective_controlled"])
    True
    """
    declared = find_model(model)
    problem = Problem(declared, declared.steps if steps is None else steps, save=save, follows_plan=True)
    return solve_arrays(problem, inputs, transport, sources)
