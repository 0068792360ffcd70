"""A stored result, opened lazily, with what summaries and figures need to know of it."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np
import xarray as xr

from planktide.directory import RESULTS
from planktide.errors import RunError
from planktide.grids import dates
from planktide.schema import FORMAT_VERSION
from planktide.totals import Totals, block_totals, combine

if TYPE_CHECKING:
    from planktide.grids.grid import Grid
    from planktide.grids.zones import Zones

Map = tuple[int, ...]  # a position along the dimensions ahead of the grid's


@dataclass(frozen=True)
class Result:
    data: xr.Dataset
    name: str
    zones: Zones | None = None

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.data.close()

    @cached_property
    def model(self) -> dict[str, Any]:
        return json.loads(self.data.attrs["model_description"])

    @cached_property
    def scenario(self) -> dict[str, Any]:
        return tomllib.loads(self.data.attrs["scenario"])

    @cached_property
    def about(self) -> dict[str, Any]:
        return json.loads(self.data.attrs["run_description"])

    @cached_property
    def grid(self) -> Grid | None:
        if "spatial_ref" not in self.data.variables:
            return None
        from planktide.grids.grid import Grid

        return Grid.of(self.data)

    @cached_property
    def zone_shapes(self) -> list[Any]:
        """Each zone, in the grid's coordinates."""
        return self.zones.on(self.grid) if self.zones and self.grid else []

    @property
    def dims(self) -> list[str]:
        return [str(dim) for dim in self.data["status"].dims]

    @property
    def synthetic(self) -> bool:
        return self.about["synthetic"]

    @property
    def kind(self) -> str:
        return "grid" if self.grid else "sweep" if self.dims else "cell"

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

    def label(self, position: Map) -> str:
        """The map's swept values and date; empty for a lone map with no date."""
        values = {dim: self.data[dim].values[index] for dim, index in zip(self.map_dims, position, strict=True)}
        values = (
            values
            if "time" in values or "time" not in self.data.coords
            else values | {"time": self.data["time"].values[()]}
        )
        return ", ".join(
            dates.label(value) if dim == "time" else f"{dim} = {value:.4g}" for dim, value in values.items()
        )

    def unit(self, state: str) -> str:
        return self.model["inputs"][state]["unit"]

    @property
    def biomass_states(self) -> list[str]:
        """Those that add up to total biomass: all that share the first one's unit."""
        states = self.model["states"]
        return [state for state in states if self.unit(state) == self.unit(states[0])]

    def elapsed(self, steps: Any) -> tuple[Any, str]:
        """Steps as time, and its unit; they stay steps where cells differ in their length."""
        length = self.model["inputs"].get("dt", {"value": 1})["value"]
        return (steps, "step") if length is None else (steps * length, self.model["time_unit"])

    def when(self, step: int) -> str:
        time, unit = self.elapsed(step)
        return f"after {time:g} {unit}{'s' * (time != 1)}" if step else "at the start"

    def cropped(self, box: str | Sequence[float]) -> Result:
        from planktide.grids.raster import crop
        from planktide.grids.regions import as_box, describe_box

        if self.grid is None:
            raise RunError("This result has no geographic grid, so it has no region. Drop the option.")
        part = crop(self.grid, as_box(box))
        columns = None if part is None else self.grid.x.index(part.x.values, part.geographic)
        if part is None or columns is None or (columns < 0).any():
            raise RunError(
                f"The box ({describe_box(as_box(box))}) misses the result ({describe_box(self.grid.box)}), or meets "
                "it twice. Choose another."
            )
        window = dict(zip(part.dims, (self.grid.y.index(part.y.values), columns), strict=True))
        return replace(self, data=self.data.isel(window).assign_coords(part.coordinates()))

    def totals(self) -> Totals:
        """Read afresh. A run adds up the same stored values as it writes them, which spares it this pass."""
        return combine(self.map_shape, self._block_totals())

    def _block_totals(self) -> Iterator[tuple[tuple[slice, ...], Totals]]:
        sides = self.data["status"].encoding.get("preferred_chunks", {})
        cuts = [[slice(i, i + sides[dim]) for i in range(0, self.data.sizes[dim], sides[dim])] for dim in self.dims]
        for window in product(*cuts):
            block = self.data.isel(dict(zip(self.dims, window, strict=True)))
            values = {str(name): variable.values for name, variable in block.data_vars.items()}
            yield (
                window[: len(self.map_dims)],
                block_totals(values, self.grid.window(*window[-2:]) if self.grid else None, self.zone_shapes),
            )


def open_result(path: Path, zones: Zones | None = None) -> Result:
    """From a run's directory or the result in it. Zones are those stored beside it, unless given."""
    file = next((path / name for name in RESULTS if (path / name).exists()), path)
    try:
        data = xr.open_dataset(file, engine="zarr", cache=False) if file.suffix == ".zarr" else _open_netcdf(file)
    except (OSError, ValueError) as error:
        raise RunError(f"{path} holds no readable result. Give the directory that `planktide run` wrote.") from error
    if "run_description" not in data.attrs:
        raise RunError(f"{file} is not a result of `planktide run`. Give the directory that it wrote.")
    if data.attrs["format_version"] > FORMAT_VERSION:
        raise RunError(
            f"{file} was written by a newer planktide ({data.attrs['planktide_version']}). Upgrade to open it."
        )
    if zones is None and (stored := file.with_name("zones.geojson")).exists():
        from planktide.grids.zones import Zones

        zones = Zones.from_geojson(stored.read_text(encoding="utf-8"))
    return Result(data, file.name, zones)


def _open_netcdf(file: Path) -> xr.Dataset:
    """With a small chunk cache: the library's default would fill for every variable, and no chunk is read twice."""
    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(4 * 2**20)
    try:
        return xr.open_dataset(file, engine="netcdf4", cache=False)
    finally:
        netCDF4.set_chunk_cache(*usual)
