"""Between a `Result` and the Dataset that a user holds, both ways."""

import json
import math
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
import tomli_w
import xarray as xr
from xarray.core import indexing

from planktide.errors import RunError
from planktide.result import files
from planktide.result.decision import Decision, zone_rows
from planktide.result.description import Missing, RunDescription
from planktide.result.migrations import migrate_result
from planktide.result.reader import Result, open_result, zones_beside
from planktide.result.sources import CONTRIBUTION, IS_EXACT, SOURCE, ZONE, allocation_columns, without_background
from planktide.result.tables.allocation import ALLOCATION
from planktide.result.tables.columns import MEASURE, MEMBER, OPTION, TABLE, VARIED, YEAR, table_in, without_tables
from planktide.result.tables.ensemble import ENSEMBLE
from planktide.result.variables import CELL_AREA, CONTROLLED, COST, INTERVAL, PLANNED, RUNS, STATUS, STEP, of_run

LOADED_BYTES = 256 * 2**20  # a result up to this size is read into memory


def result_of(data: xr.Dataset) -> Result:
    """What `solve` gave, or any part of a stored result."""
    if "model_description" not in data.attrs:
        raise RunError("This Dataset is not a result. Give what planktide.run, open_result, solve or simulate gave.")
    states = json.loads(data.attrs["model_description"])["states"]
    if lacking := [name for name in (STATUS, COST, *(of_run(s, CONTROLLED) for s in states)) if name not in data]:
        raise RunError(f"This result lacks its variable {lacking[0]}. Give the whole of it, and then the name to draw.")
    intervals = data.sizes.get(INTERVAL)
    of_cells = any(INTERVAL in array.dims and set(data[STATUS].dims) <= set(array.dims) for array in data.values())
    if data.sizes.get(STEP, 0) < 2 or (of_cells and intervals not in (None, data.sizes[STEP] - 1)):
        raise RunError("This result lacks some of its steps. Give all of them, and choose one with step=.")
    if selected := [name for name, own in data.coords.items() if TABLE in own.attrs and not own.dims]:
        raise RunError(f"This result has been cut down to one {selected[0]}. Give all of them.")

    is_stored, source = "scenario" in data.attrs, data.encoding.get("source")
    data = data.copy()
    migrate_result(data)
    data = _on_a_known_grid(data.compute() if data.chunksizes and not is_stored else data)
    if is_stored:
        data = _as_a_part(data)
    elif "run_description" not in data.attrs:
        missing = Missing(outside_zones=0, not_positive=0, layer_gaps={})
        run = RunDescription(notes=[], warnings=[], synthetic=False, budget=[], missing=missing, is_coarse_sea=False)
        data = data.assign_attrs(run_description=json.dumps(run))
    for dim in data[STATUS].dims:
        if dim not in data.coords:
            data = data.assign_coords({dim: np.arange(data.sizes[dim])})
    return Result(data, "", zones_beside(Path(source), data) if source and is_stored else None)


def _as_a_part(data: xr.Dataset) -> xr.Dataset:
    """What a run says of each of its maps cannot be matched to a selection of them, so it is then left out."""
    run = json.loads(data.attrs["run_description"])
    scenario = tomllib.loads(data.attrs["scenario"])
    maps = math.prod(data[STATUS].shape[:-2]) if "spatial_ref" in data.coords else 1
    for key in ("budget", "transport"):
        if key in run and len(run[key]) != maps:
            run[key] = []
    if (ensemble := table_in(data, ENSEMBLE)) and ensemble["ensemble_share_paying"].size != maps:
        data = without_tables(data, ENSEMBLE)
    swept = [name for name in scenario.get("sweep", {}) if name in data.coords and not data[name].dims]
    scenario["set"] = scenario.get("set", {}) | {name: float(data[name]) for name in swept}
    return data.assign_attrs(run_description=json.dumps(run), scenario=tomli_w.dumps(scenario))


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


def allocation_tables(result: Result) -> xr.Dataset:
    """A load allocation, stored or not, with the columns of zones.csv along `zone` and of sources.csv along `source`.

    Both are labelled by name. It also has each source's `contribution` to each zone, the levels in each observed
    `year`, the cost of each `option` of reliability, the draws and outcomes of any `member`, any `measure`, and the
    `total_cost` and whether the search `converged`.
    """
    stored, decision = table_in(result.whole, ALLOCATION), cast(Decision, result.decision)
    tables = xr.Dataset(attrs={key: result.whole.attrs[key] for key in ("model", "planktide_version")})

    level, zones = decision["level"], zone_rows(decision)
    for name in zones[0]:
        tables[name] = ZONE, _column([row[name] for row in zones])
    levels = [f"{level}_{suffix}" for suffix in (*RUNS, PLANNED, "observed", "p10", "p90")]
    for name in {*levels, "target", "lowest_reachable"} & set(zones[0]):
        tables[name].attrs["units"] = decision["unit"]

    if sources := without_background(result.seas[0]["sources"]):
        controls = result.model["source"]["controls"]
        columns = allocation_columns(sources, controls, result.fed, bool(result.grid), decision["is_yearly"])
        tables.coords[SOURCE] = _column(columns["name"])
        for name, values in columns.items():
            tables[name] = SOURCE, _column(values)
        tables[CONTRIBUTION] = (SOURCE, ZONE), [row[CONTRIBUTION] for row in sources], {"units": decision["unit"]}
        tables[IS_EXACT] = SOURCE, [bool(row[IS_EXACT]) for row in sources]

    for key, variable in stored.items():
        if key.startswith((YEAR, MEMBER, OPTION)):
            about = {name: value for name, value in variable.attrs.items() if name != TABLE}
            tables[key] = [str(dim).rstrip("_") for dim in variable.dims], variable.values, about
    if plan := decision.get("measures"):
        tables.coords[MEASURE] = [row["measure"] for row in plan["measures"]]
        for name in ("chosen", "tonnes_removed", "cost", "cost_of_leaving_out"):
            tables[f"measure_{name}"] = MEASURE, _column([dict(row)[name] for row in plan["measures"]])
        tables["optimality_gap"] = plan["gap"]
    if VARIED in tables.dims:
        tables.coords[VARIED] = stored["varied_name"].values
    return tables.assign(total_cost=decision["cost"], converged=decision["converged"])


def _column(values: Sequence[object]) -> np.ndarray:
    """Text, or numbers with NaN for None. So that its type is always the same, true and false are 1 and 0."""
    return np.array(values, str if isinstance(values[0], str) else float)


def open_detached(path: Path) -> xr.Dataset:
    """A stored result for a user to keep, which a later run cannot change: in memory if small, and lazily if large.

    Where an open file keeps its content after it is replaced, a large result is that open file. Elsewhere, which is
    for Zarr and on Windows, it holds nothing open, and each read first checks that the result is still the same.
    """
    file = files.result_in(path).absolute()
    data = open_result(file).whole
    if data.nbytes > LOADED_BYTES and _keeps_content_when_replaced(file):
        return data
    with data:
        if data.nbytes <= LOADED_BYTES:
            return data.load()
        identity = _identity(file)
        lazy = {name: _Checked(file, identity, str(name), array.variable) for name, array in data.data_vars.items()}
        detached = data.coords.to_dataset().load().assign_attrs(data.attrs)
        for name, values in lazy.items():
            stored = data[name].variable
            detached[name] = xr.Variable(
                stored.dims, indexing.LazilyIndexedArray(values), stored.attrs, stored.encoding
            )
        detached.encoding = data.encoding
        return detached


def _keeps_content_when_replaced(file: Path) -> bool:
    return os.name == "posix" and file.is_file()


def _identity(file: Path) -> tuple[int, int] | None:
    """What changes whenever a result is written anew."""
    try:
        status = (file / ".zmetadata" if file.is_dir() else file).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


class _Checked(xr.backends.BackendArray):
    """One variable of a result, which is opened for each read."""

    def __init__(self, file: Path, identity: tuple[int, int] | None, name: str, stored: xr.Variable) -> None:
        self.file, self.identity, self.name = file, identity, name
        self.shape, self.dtype = stored.shape, stored.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[slice | int | np.ndarray, ...]) -> np.ndarray:
        self._check()
        with open_result(self.file) as result:
            values = result.whole[self.name].variable[key].values
        self._check()
        return values

    def _check(self) -> None:
        if _identity(self.file) != self.identity:
            raise RunError(
                f"{self.file} has been replaced or removed since this Dataset was opened. To keep a result, call "
                ".load() on it before running into the same folder again, or give each run its own output."
            )
