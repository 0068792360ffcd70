"""`planktide.fit`, and what the command of that name does."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from planktide.api.arguments import Data
from planktide.api.messages import tell
from planktide.errors import RunError
from planktide.grids.errors import failed_writes_explained
from planktide.grids.origins import InMemory
from planktide.inputs.counts import FitInputs
from planktide.loading.counts.request import Bounds, FitRequest, load_fit
from planktide.models.declaration.model import Model
from planktide.models.registry import find_model
from planktide.publishing.folder import check_free
from planktide.publishing.publisher import publication
from planktide.result import files
from planktide.result.fit import FitDescription, description_of
from planktide.result.variables import INTERVAL
from planktide.scenario import values
from planktide.scenario.loading import load_scenario
from planktide.workflows.fitting import fitting


def fit(
    model: Model | str,
    counts: Data,
    free: Sequence[str] | Mapping[str, tuple[float | None, float | None] | None],
    noise: str = "lognormal",
    *,
    process_noise: float | None = None,
    counted_after: bool = False,
    **fixed: float | Sequence[float] | Data,
) -> xr.Dataset:
    """Fit a model's parameters and starting states to counts of its populations.

    Parameters
    ----------
    model : Model or str
        A model, the name of a built-in one, or ``"FILE.py:NAME"``.
    counts : str, path, or pandas or xarray object
        A table, or an object that is indexed by time or by date. It has a column for each state that was counted,
        with NaN in a gap. A column that is named for a control or a parameter gives its past values.
    free : list of str, or mapping of str to (float, float)
        The parameters and states to fit, or the bounds of each, of which either may be None. A state is fitted as its
        value at the first time. The model's own limits always hold.
    noise : {"lognormal", "normal"}, default "lognormal"
        Whether a count is off by a factor, or by an amount. Under lognormal noise, a zero is taken to say that the
        population was below half of its least other count.
    process_noise : float, optional
        The standard deviation of the change in ln(state) by chance, in a step or in an ODE's unit of time. By default
        it is estimated. With 0, all noise is in the counting, and the fit is by least squares.
    counted_after : bool, default False
        Whether each count was made after its row's controls, as at the end of a year, and not before them.
    **fixed : float, sequence of float, path, or pandas or xarray object
        The value of a parameter, a starting state or a past control, in its own unit; or one value for each step from
        the first time, as a sequence; or a table, such as a Series by date. For a name that is free, a number is the
        first guess.

    Returns
    -------
    xarray.Dataset
        Along ``parameter``: ``estimate``, ``standard_error``, the 90% interval from ``low`` to ``high``, and a
        ``verdict`` on how well the counts fix it. Also ``process_noise``, the observation ``noise``, ``correlation``,
        ``sum_of_squares``, each count's ``residual``, and the fitted ``path`` with its band. `run` takes it as
        ``calibration``. What is doubtful about the fit is logged as a warning.

    Raises
    ------
    ValueError
        If a name is unknown, a count is negative, there are too few counts, or no fit keeps the populations positive.

    Examples
    --------
    >>> import pandas as pd
    >>> import planktide
    >>> from planktide import Model, Parameter, State
    >>> herd = Model(
    ...     "herd",
    ...     states={"deer": State(1)},
    ...     parameters={"growth": Parameter(3, above=0)},
    ...     step=lambda state, control, p: p.growth * state.deer,
    ... )
    >>> counts = pd.DataFrame({"deer": [50, 61, 71, 105, 123]}, index=[2001, 2002, 2003, 2005, 2006])
    >>> fitted = planktide.fit(herd, counts, free=["growth", "deer"])
    >>> fitted["estimate"].sel(parameter="growth").round(1).item()
    1.2
    """
    declared = find_model(model)
    if not isinstance(counts, Data):
        raise RunError(f"counts must be a file, or a pandas or xarray object, not a {type(counts).__name__}.")
    options: dict[str, Any] = {"set": {}, "forcing": {}, "plan": {}, "process_noise": process_noise}
    if "process_noise" in declared.inputs and process_noise is not None:  # a model's own name wins
        fixed["process_noise"] = options.pop("process_noise")
    by_step = {}
    for name, value in fixed.items():
        own = value if _is_table(value) else _numbers(name, value)
        if name in declared.controls:
            options["plan"][name] = own
        elif isinstance(own, np.ndarray):
            by_step[name] = own
        else:
            options["set" if isinstance(own, float) else "forcing"][name] = own
    scenario = load_scenario({"model": model if isinstance(model, str) and ":" not in model else declared}, options)
    table = values.path(counts, Path.cwd()) if isinstance(counts, str | os.PathLike) else InMemory(counts, "counts")
    data = fitting(
        _loaded(FitRequest(scenario, table, _bounds(free), noise, by_step=by_step, counted_after=counted_after))
    )
    tell((), description_of(data)["doubts"])
    return data


def fit_and_publish(options: dict[str, Any]) -> tuple[FitDescription, Path, list[str]]:
    """From the command's options. Give the description, the folder and the files in it."""
    from planktide.outputs.products import write_fit

    counts = values.path(options.pop("counts"), Path.cwd())
    noise = options.pop("noise")
    renamed = options.pop("column")
    pairs = [_written(text) for texts in options.pop("free") for text in texts.split(",") if text.strip()]
    counted_after = options.pop("counted_after")
    scenario = load_scenario({}, options)
    folder = Path(scenario.output or "calibration").absolute()
    check_free(folder, scenario.overwrite, files.CALIBRATIONS)
    inputs = _loaded(FitRequest(scenario, counts, _checked(pairs), noise, renamed, counted_after=counted_after))
    data = fitting(inputs)
    with publication(folder, files.CALIBRATIONS, scenario, inputs.provenance.files) as draft:
        stored = draft.workspace.path / files.CALIBRATION
        # Text of varying length makes NetCDF's library crash, if a program opens the file twice.
        as_letters = {name: {"dtype": "S1"} for name, own in data.variables.items() if own.dtype.kind in "UO"}
        with failed_writes_explained():
            data.assign_attrs(draft.attributes).to_netcdf(stored, engine="netcdf4", encoding=as_letters)
        written = draft.publish(stored, write_fit(draft.outputs, data, draft.checksums))
    return description_of(data), folder, written


def _loaded(request: FitRequest) -> FitInputs:
    inputs = load_fit(request)
    tell(inputs.provenance.description["notes"], inputs.provenance.description["warnings"], request.scenario.verbose)
    return inputs


def _is_table(value: object) -> bool:
    """An array that has no dates or years is a value for each step."""
    if isinstance(value, xr.DataArray):
        return any(dim != INTERVAL and list(index) != list(range(len(index))) for dim, index in value.indexes.items())
    return isinstance(value, Data)


def _numbers(name: str, value: object) -> float | np.ndarray:
    try:
        values = np.asarray(value, float)
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.ndim > 1:
        raise RunError(f"{name} is {value!r}, but must be a number, one for each step, or a table's file.")
    return values if values.ndim else float(values)


def _written(text: str) -> tuple[str, object]:
    """NAME, or NAME=LOW:HIGH, in which either end may be left out."""
    name, has_bounds, bounds = text.partition("=")
    try:
        ends = [float(end) if end.strip() else None for end in bounds.split(":")]
    except ValueError:
        ends = []
    return name.strip(), (ends if len(ends) == 2 else bounds) if has_bounds else None


def _bounds(free: object) -> dict[str, Bounds]:
    if isinstance(free, Mapping):
        return _checked(free.items())
    names: list[Any] = list(free) if isinstance(free, Iterable) and not isinstance(free, str) else [free]
    if not all(isinstance(name, str) for name in names):
        raise RunError(f"free is {free!r}, but must be a list of names, or a mapping from names to (LOW, HIGH).")
    return _checked(map(_written, names))


def _checked(pairs: Iterable[tuple[str, Any]]) -> dict[str, Bounds]:
    free: dict[str, Bounds] = {}
    for name, given in pairs:
        ends = [None, None] if given is None else list(given) if np.ndim(given) == 1 else []
        are_numbers = len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends)
        low = high = math.nan
        if are_numbers:
            low = -math.inf if ends[0] is None else float(ends[0])
            high = math.inf if ends[1] is None else float(ends[1])
        if not low < high:
            raise RunError(
                f"The bounds of {name} are {given!r}, but must be LOW:HIGH, two numbers with LOW below HIGH. To give a "
                f"guess or a fixed value, set {name}."
            )
        if name in free:
            raise RunError(f"{name} is freed twice. Keep one.")
        free[name] = low, high
    return free
