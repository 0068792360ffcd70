"""A stored result, opened lazily, with what summaries and figures need to know of it."""

from __future__ import annotations

import json
import math
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.time import dates
from planktide.models.declaration.model import Model
from planktide.models.declaration.traits import Regimes
from planktide.models.registry import BUILT_IN, find_model
from planktide.result import files
from planktide.result.calibration import ZoneResponse
from planktide.result.decision import Decision, decision_of
from planktide.result.description import ModelDescription, RunDescription
from planktide.result.migrations import FORMAT_VERSION, migrate_result
from planktide.result.overview import Detail, Overview
from planktide.result.sea import SeaDescription
from planktide.result.sources import SOURCE, ZONE, source_rows
from planktide.result.tables.allocation import ALLOCATION
from planktide.result.tables.columns import Table, table_in, without_tables
from planktide.result.tables.ensemble import ENSEMBLE
from planktide.result.tables.risk import RISK
from planktide.result.totals import Totals, Window, zone_cells
from planktide.result.variables import (
    CELL_AREA,
    CONTROLLED,
    FILLED,
    INTERVAL,
    OBJECTIVE,
    PLANNED,
    PLANNED_STATUS,
    REGIME,
    STATUS,
    STEP,
    control_name,
    floor_price_name,
    of_run,
    threshold_name,
)

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a single cell needs none
    from shapely import MultiPolygon

    from planktide.grids.space.grid import Grid
    from planktide.grids.space.zones import Zones

Map = tuple[int, ...]  # a position along the dimensions ahead of the grid's: swept inputs, then time

_FIRST_REAL_YEAR = 1000  # an earlier one only counts the years of a climatology or of a model
_CHUNK_CACHE_BYTES = 4 * 2**20  # the library's default would fill for every variable, and no chunk is read twice


@dataclass(frozen=True)
class Result:
    """It is in today's format. One that was never stored has no attribute `scenario`."""

    whole: xr.Dataset
    name: str  # of its file
    zones: Zones | None = None
    overviews: dict[Map, Overview] = field(default_factory=dict)  # those that are already made

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.whole.close()

    @cached_property
    def data(self) -> xr.Dataset:
        """The variables of the cells."""
        cells = without_tables(self.whole, ALLOCATION, ENSEMBLE, RISK)
        if "source" not in self.model or SOURCE not in cells.variables:
            return cells
        cells = cells.drop_vars([name for name, array in cells.variables.items() if SOURCE in array.dims])
        in_use = {dim for array in cells.values() for dim in array.dims}
        return cells.drop_vars({ZONE, INTERVAL} & set(cells.dims) - in_use)

    @cached_property
    def scenario(self) -> dict[str, Any]:
        if "scenario" not in self.whole.attrs:
            return {"model": {}, "steps": int(self.steps[-1]), "only_zones": False}
        return tomllib.loads(self.whole.attrs["scenario"])

    @cached_property
    def run(self) -> RunDescription:
        return json.loads(self.whole.attrs["run_description"])

    @cached_property
    def model(self) -> ModelDescription:
        return json.loads(self.whole.attrs["model_description"])

    @property
    def built_in(self) -> Model | None:
        """The model that was solved, if it ships with planktide."""
        name = self.scenario["model"]
        return find_model(name) if isinstance(name, str) and name in BUILT_IN else None

    @property
    def has_plan(self) -> bool:
        """Whether a plan of the user's own was followed too."""
        return PLANNED_STATUS in self.data and of_run(OBJECTIVE, PLANNED) in self.data

    @property
    def has_filled_starts(self) -> bool:
        """Whether cells with no observation were started from a calibration's baseline, or from their neighbours."""
        return bool({"calibration", "transport"} & set(self.run)) and FILLED in self.data

    def sea_at(self, position: Map) -> SeaDescription | None:
        """What is known of a map's transport and sources, if the run has any."""
        return self.seas[int(np.ravel_multi_index(position, self.map_shape))] if self.seas else None

    @cached_property
    def seas(self) -> list[SeaDescription]:
        """Of each map, with a row for each of its sources."""
        seas = [sea | {"sources": []} for sea in self.run.get("transport", [])]
        if "source" in self.model and SOURCE in self.whole.dims:
            data = self.whole[[name for name, array in self.whole.items() if SOURCE in array.dims]].load()
            for sea, position in zip(seas, self.maps(), strict=False):
                own = data.isel(dict(zip(self.map_dims, position, strict=True)))
                sea["sources"] = source_rows(own, self.model["source"]["controls"])
        return seas

    @cached_property
    def decision(self) -> Decision | None:
        """What a load allocation does for each zone."""
        allocation = table_in(self.whole, ALLOCATION)
        return decision_of(allocation, self.tested_zones) if allocation else None

    @property
    def tested_zones(self) -> list[ZoneResponse]:
        """Those whose response to loads the run's calibration cross-validated."""
        use = self.run.get("calibration")
        return use["response"]["zones"] if use and "response" in use else []

    @property
    def fed(self) -> list[str]:
        """The states that sources feed."""
        return self.model["source"]["fed"] if "source" in self.model else []

    @property
    def states(self) -> list[str]:
        """All that the result holds: the populations, and then any pollutants."""
        stored = [state for state in self.fed if of_run(state, CONTROLLED) in self.data]  # those of a bay are not
        return list(dict.fromkeys([*self.model["states"], *stored]))

    @cached_property
    def ensemble(self) -> Table:
        """It is empty if no input was varied. The members' totals by zone, which may be many, are left out."""
        table = table_in(self.whole, ENSEMBLE)
        return {key: variable.compute() for key, variable in table.items() if not key.startswith("zone_member")}

    def ensemble_at(self, position: Map) -> dict[str, np.ndarray]:
        """Its values for one map. The maps' dimensions are the last of any variable that has them."""
        maps = set(self.map_dims)
        return {
            key: own[..., *position].values if maps & set(own.dims) else own.values
            for key, own in self.ensemble.items()
        }

    @property
    def floors(self) -> list[str]:
        """The states whose floors were set."""
        return [state for state in self.states if floor_price_name(state) in self.data]

    @property
    def with_thresholds(self) -> list[str]:
        """The states whose Allee thresholds are known."""
        return [s for s in self.model["states"] if s in self.model["thresholds"] or threshold_name(s) in self.data]

    def threshold(self, state: str, part: xr.Dataset) -> xr.DataArray | float:
        """In a `part` of the result's cells."""
        return self.model["thresholds"][state] if state in self.model["thresholds"] else part[threshold_name(state)]

    @property
    def regimes(self) -> Regimes | None:
        """The model's long-run outcomes, if the result has that of each cell."""
        return self.built_in.traits.regimes if self.built_in and REGIME in self.data else None

    @cached_property
    def grid(self) -> Grid | None:
        if "spatial_ref" not in self.data.variables:
            return None
        from planktide.grids.space.grid import Grid

        return Grid.of(self.data)

    @cached_property
    def zone_shapes(self) -> list[MultiPolygon]:
        """Each zone, in the grid's coordinates."""
        return self.zones.on(self.grid) if self.zones and self.grid else []

    @property
    def dims(self) -> list[str]:
        """The cells' dimensions."""
        return [str(dim) for dim in self.data[STATUS].dims]

    @property
    def kind(self) -> str:
        """One of "grid", "network", "sweep" and "cell"."""
        if self.grid or "network" in self.run:
            return "grid" if self.grid else "network"
        return "sweep" if self.dims else "cell"

    @property
    def steps(self) -> np.ndarray:
        """The steps that were saved."""
        return self.data[STEP].values

    @property
    def map_dims(self) -> list[str]:
        return self.dims[:-2] if self.grid else []

    @property
    def map_shape(self) -> tuple[int, ...]:
        return tuple(self.data.sizes[dim] for dim in self.map_dims)

    def maps(self) -> list[Map]:
        return list(np.ndindex(self.map_shape))

    def at(self, position: Map) -> xr.Dataset:
        return self.data.isel(dict(zip(self.map_dims, position, strict=True)))

    def label(self, position: Map, before_date: str = "") -> str:
        """The map's swept values and date. It is empty for a lone map with no date."""
        indices = dict(zip(self.map_dims, position, strict=True))
        parts = [
            f"{dim} = {formatted(self.data[dim].values[index])}" for dim, index in indices.items() if dim != "time"
        ]
        if self.times:
            parts.append(before_date + dates.label(self.times[indices.get("time", 0)]))
        return ", ".join(parts)

    def origin(self, position: Map) -> str:
        """The `label` of something later than the start, which must not seem to be of the input's date."""
        return self.label(position, "starting from ")

    @cached_property
    def times(self) -> list[dates.Time]:
        return dates.times_of(self.data["time"]) if "time" in self.data.coords else []

    def state_at(self, position: int) -> str:
        """The name of a state by its position in the model."""
        states = self.model["source"]["order"] if "source" in self.model else self.model["states"]
        return states[min(position, len(states) - 1)]

    def unit(self, state: str) -> str:
        """A state's CF unit."""
        return self.model["inputs"][state]["unit"]

    def unit_label(self, state: str) -> str:
        """A state's unit as a reader should see it."""
        return self.model["notes"]["unit_labels"].get(self.unit(state), self.unit(state))

    @property
    def biomass_states(self) -> list[str]:
        """The states that add up to total biomass: all that share the first one's unit."""
        states = self.model["states"]
        return [state for state in states if self.unit(state) == self.unit(states[0])]

    def elapsed(self, steps: np.ndarray | int) -> tuple[np.ndarray, str]:
        """Steps as time, and its unit. They stay steps where cells differ in the length of a step."""
        inputs = self.model["inputs"]
        length = inputs["dt"]["value"] if "dt" in inputs else 1
        if length is None:
            return np.asarray(steps), "step"
        return np.asarray(steps) * length, self.model["time_unit"]

    def month_at(self, position: Map, step: int) -> str | None:
        """The calendar month at a step, as "May 2019" or "May", if the run follows the calendar in whole months."""
        elapsed, unit = self.elapsed(step)
        if not (self.run.get("follows_calendar") and self.times and unit == "month" and elapsed % 1 == 0):
            return None
        start = self.times[position[-1] if "time" in self.map_dims else 0]
        if start.month is None:
            return None
        years, month = divmod(start.month - 1 + int(elapsed), 12)
        name = dates.MONTH_NAMES[month][:3]
        return (
            f"{name} {start.year + years}" if isinstance(start, dates.Date) and start.year >= _FIRST_REAL_YEAR else name
        )

    def when(self, step: int, position: Map | None = None) -> str:
        """A step in words, with its month if that is the same in all maps, or if one is named."""
        if step == 0:
            return "at the start"
        time, unit = self.elapsed(step)
        text = f"after 1 {unit}" if time == 1 else f"after {time:g} {unit}s"
        month = self.month_at(position or (0,), step) if position or len(self.times) == 1 else None
        return f"{text} ({month})" if month else text

    def cropped(self, box: str | Sequence[float]) -> Result:
        from planktide.grids.raster import crop
        from planktide.grids.space.regions import as_box, describe_box

        if self.grid is None:
            raise RunError("This result has no geographic grid, so it has no region. Drop the option.")
        part = crop(self.grid, as_box(box))
        if part is None or (self.grid.positions_of(part)[1] < 0).any():
            raise RunError(
                f"The box ({describe_box(as_box(box))}) misses the result ({describe_box(self.grid.box)}), or meets "
                "it twice. Choose another."
            )
        window = dict(zip(part.dims, self.grid.positions_of(part), strict=True))
        return replace(self, whole=self.whole.isel(window).assign_coords(part.coordinates()), overviews={})

    @cached_property
    def detail(self) -> Detail:
        cells = self.data[STATUS].size
        lengths = [array.size // cells for array in self.data.data_vars.values()]
        return Detail.of(self._grid_shape, math.prod(self.map_shape), len(self.steps), lengths)

    def overview(self, position: Map) -> Overview:
        if position not in self.overviews:
            arrays = {str(name): array.variable for name, array in self.at(position).data_vars.items()}
            schedules = [name for name, array in arrays.items() if INTERVAL in array.dims]
            rows, columns = self._grid_shape
            side = max(self._block_side, self.detail.explorer)
            parts = (
                (window, Overview.of_block(_values_in(arrays, window), schedules, self.detail))
                for window in product(cuts(rows, side), cuts(columns, side))
            )
            self.overviews[position] = Overview.of_blocks(self._grid_shape, self.detail, parts)
        return self.overviews[position]

    def totals(self) -> Totals:
        """Read the totals afresh. A run adds up the same stored values as it writes them, which spares it this pass."""
        return Totals.of_blocks(self.map_shape, len(self.zone_shapes), self._block_totals())

    @property
    def chunk_sides(self) -> dict[str, int]:
        """By the cells' dimensions. A result that was never stored is one chunk."""
        return dict(self.data[STATUS].sizes) | self.data[STATUS].encoding.get("preferred_chunks", {})

    @property
    def is_coarse_sea(self) -> bool:
        """Its cells stand for their water alone, and may be partly land."""
        return self.run["is_coarse_sea"]

    @property
    def _grid_shape(self) -> tuple[int, int]:
        *_, rows, columns = self.data[STATUS].shape
        return rows, columns

    def chunks_along(self, dim: str) -> list[slice]:
        return cuts(self.data.sizes[dim], self.chunk_sides[dim])

    @property
    def _block_side(self) -> int:
        """The least power of two that holds a chunk of a map."""
        return 1 << (max(self.chunk_sides[dim] for dim in self.dims[-2:]) - 1).bit_length()

    def _block_totals(self) -> Iterator[tuple[Window, Totals]]:
        for window in product(*map(self.chunks_along, self.dims)):
            block = self.data.isel(dict(zip(self.dims, window, strict=True)))
            values = {str(name): variable.values for name, variable in block.data_vars.items()}
            grid = self.grid.window(*window[-2:]) if self.grid else None
            zones = zone_cells(grid, self.zone_shapes, values[CELL_AREA] if self.is_coarse_sea else None)
            yield window[: len(self.map_dims)], Totals.of_block(values, bool(grid), zones, len(self.zone_shapes))


def cuts(size: int, side: int) -> list[slice]:
    return [slice(start, start + side) for start in range(0, size, side)]


def _values_in(arrays: dict[str, xr.Variable], window: Window) -> dict[str, np.ndarray]:
    return {name: array[..., *window].values for name, array in arrays.items()}


def formatted(value: object) -> str:
    """A place along a dimension. One that a user gave to `solve` may be anything."""
    return f"{value:.4g}" if isinstance(value, Real) else str(value)


def mean_control(data: xr.Dataset, control: str) -> xr.DataArray:
    """A control's mean over the steps, in a result or any part of one."""
    stored = data[control_name(control, data.data_vars)]
    return stored.mean(INTERVAL) if INTERVAL in stored.dims else stored


def open_result(path: Path, zones: Zones | None = None) -> Result:
    """Open a run's folder, or the result in it. The zones are those stored beside it, unless given."""
    file = files.result_in(path)
    try:
        data = open_stored(file)
    except (OSError, ValueError) as error:
        raise RunError(f"{path} holds no readable result. Give the directory that `planktide run` wrote.") from error
    if "run_description" not in data.attrs:
        raise RunError(f"{file} is not a result of `planktide run`. Give the directory that it wrote.")
    if data.attrs["format_version"] > FORMAT_VERSION:
        raise RunError(
            f"{file} was written by a newer planktide ({data.attrs['planktide_version']}). Upgrade to open it."
        )
    migrate_result(data)
    data.encoding["source"] = str(file.absolute())
    return Result(data, file.name, zones or zones_beside(file, data))


def zones_beside(file: Path, data: xr.Dataset) -> Zones | None:
    stored = file.with_name(files.ZONE_SHAPES)
    if not (stored.exists() and "zones" in tomllib.loads(data.attrs["scenario"])):
        return None
    from planktide.grids.space.zones import Zones

    return Zones.from_geojson(stored.read_text(encoding="utf-8"))


def open_stored(file: Path) -> xr.Dataset:
    """Lazily, and as it is."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unable to decode time axis")  # years such as 1 become cftime's dates
        data = xr.open_dataset(file, engine="zarr", cache=False) if file.suffix == ".zarr" else _open_netcdf(file)
        if "time" in data.coords:
            data["time"].variable.load()
    return data


def _open_netcdf(file: Path) -> xr.Dataset:
    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(_CHUNK_CACHE_BYTES)
    try:
        return xr.open_dataset(file, engine="netcdf4", cache=False)
    finally:
        netCDF4.set_chunk_cache(*usual)
