"""A user's Dataset as a `Result`: one that `solve` gave, or any part of a stored one."""

import json
import math
import tomllib
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr

from planktide.errors import RunError
from planktide.result.description import Missing, RunDescription
from planktide.result.reader import Result, zones_beside
from planktide.result.variables import CELL_AREA, CONTROLLED, COST, INTERVAL, STATUS, STEP, of_run


def result_of(data: xr.Dataset) -> Result:
    if "model_description" not in data.attrs:
        raise RunError("This Dataset is not a result. Give what planktide.run, open_result, solve or simulate gave.")
    states = json.loads(data.attrs["model_description"])["states"]
    if lacking := [name for name in (STATUS, COST, *(of_run(s, CONTROLLED) for s in states)) if name not in data]:
        raise RunError(f"This result lacks its variable {lacking[0]}. Give the whole of it, and then the name to draw.")
    intervals = data.sizes.get(INTERVAL)
    of_cells = any(INTERVAL in array.dims and set(data[STATUS].dims) <= set(array.dims) for array in data.values())
    if data.sizes.get(STEP, 0) < 2 or (of_cells and intervals not in (None, data.sizes[STEP] - 1)):
        raise RunError("This result lacks some of its steps. Give all of them, and choose one with step=.")

    is_stored, source = "run_description" in data.attrs, data.encoding.get("source")
    data = _on_a_known_grid(data.compute() if data.chunksizes and not is_stored else data)
    data = data.assign_attrs(_of_this_part(data) if is_stored else _as_if_stored(data))
    for dim in data[STATUS].dims:
        if dim not in data.coords:
            data = data.assign_coords({dim: np.arange(data.sizes[dim])})
    return Result(data, "", zones_beside(Path(source), data) if source and is_stored else None)


def _as_if_stored(data: xr.Dataset) -> dict[str, str]:
    """The attributes that only a run gives."""
    missing = Missing(outside_zones=0, not_positive=0, layer_gaps={})
    run = RunDescription(notes=[], warnings=[], synthetic=False, budget=[], missing=missing)
    scenario = {"model": {}, "steps": int(data[STEP][-1]), "only_zones": False}
    return {"scenario": tomli_w.dumps(scenario), "input_checksums": "{}", "run_description": json.dumps(run)}


def _of_this_part(data: xr.Dataset) -> dict[str, str]:
    """What a run says of each of its maps cannot be matched to a selection of them, so it is then left out."""
    run, scenario = json.loads(data.attrs["run_description"]), tomllib.loads(data.attrs["scenario"])
    maps = math.prod(data[STATUS].shape[:-2]) if "spatial_ref" in data.coords else 1
    by_map = {
        "budget": run["budget"],
        "transport": run.get("transport"),
        "uncertainty": run.get("uncertainty", {}).get("maps"),
    }
    for key, entries in by_map.items():
        if entries and len(entries) != maps:
            run[key] = []
    swept = [name for name in scenario.get("sweep", {}) if name in data.coords and not data[name].dims]
    scenario["set"] = scenario.get("set", {}) | {name: float(data[name]) for name in swept}
    if not run.get("uncertainty"):
        run.pop("uncertainty", None)
    return {"run_description": json.dumps(run), "scenario": tomli_w.dumps(scenario)}


def _on_a_known_grid(data: xr.Dataset) -> xr.Dataset:
    """With a run's own coordinates and areas, if its cells are on a regular grid; else with no sign of a grid."""
    if data[STATUS].ndim < 2:
        return data.drop_vars("spatial_ref", errors="ignore")
    from planktide.grids.errors import GridError
    from planktide.grids.readers.rasters.horizontal import ArrayGrid  # the geographic libraries are slow to import

    try:
        place = ArrayGrid.of({str(key): value for key, value in data.coords.variables.items()}, data[STATUS].sizes)
    except GridError:
        return data.drop_vars("spatial_ref", errors="ignore")
    grid, order = place.grid, dict(zip(place.dims, (place.rows, place.columns), strict=True))
    data = data.isel({dim: positions for dim, positions in order.items() if (np.diff(positions) != 1).any()})
    data = data.drop_vars([name for name, own in data.coords.items() if set(own.dims) & set(place.dims)])
    data = data.rename_dims({old: new for old, new in zip(place.dims, grid.dims, strict=True) if old != new})
    data = data.assign_coords(grid.coordinates()).transpose(..., *grid.dims)
    return (
        data
        if CELL_AREA in data
        else data.assign({CELL_AREA: xr.Variable(grid.dims, grid.areas()).set_dims(data[STATUS].sizes)})
    )
