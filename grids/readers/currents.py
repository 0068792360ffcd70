"""Surface currents: both components, opened from files as downloaded, eastward and northward in m/s."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from planktide.grids.alignment import align
from planktide.grids.errors import GridError
from planktide.grids.fields import Converted, Field
from planktide.grids.raster import Raster
from planktide.grids.readers.files import Paths, expand, read_file
from planktide.grids.readers.options import ReadOptions
from planktide.grids.readers.variables import EAST, NORTH, NoSuchComponent
from planktide.grids.space.grid import Grid
from planktide.grids.space.sea import Geometry
from planktide.grids.stacks import selected, stack
from planktide.grids.time import dates
from planktide.grids.units import metres_a_second_in

_FASTEST = 3.5  # m/s; no sea has a tenth of its surface faster than this


@dataclass(frozen=True)
class Currents:
    """The two rasters have the same grid and times."""

    east: Raster
    north: Raster

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys([*self.east.notes, *self.north.notes]))

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self.east.warnings, *self.north.warnings]))


def open_currents(
    paths: Paths, bbox: str | Sequence[float] | None = None, time: object = None, **options: object
) -> Currents:
    """The components may share their files, or each have their own. `options` are fields of `ReadOptions`."""
    found, lacking = {}, {}
    for direction in (EAST, NORTH):
        chosen = ReadOptions(chlorophyll=False, component=direction, **options)  # type: ignore[arg-type]
        found[direction], lacking[direction] = _read_all(paths, chosen)
    if neither := [error for path, error in lacking[EAST].items() if path in lacking[NORTH]]:
        raise GridError(f"{neither[0]} Give files of surface currents, with an eastward and a northward component.")
    for direction, other in ((EAST, NORTH), (NORTH, EAST)):
        if not found[direction]:
            raise GridError(
                f"{found[other][0].name} has the {other} current ({found[other][0].variable}), but no file has the "
                f"{direction} one. Download both components, in one file or in two."
            )

    east, north = (selected(stack(found[direction]), time=time) for direction in (EAST, NORTH))
    if east.times != north.times:
        raise GridError(
            f"The eastward current has {dates.describe_times(east.times)}, and the northward one "
            f"{dates.describe_times(north.times)}. Give both for the same dates."
        )
    if (north.grid.y, north.grid.x) != (east.grid.y, east.grid.x):  # as on a model's staggered grid
        north = align(north, east.grid, "bilinear")
    if east.follows_grid and not east.grid.geographic:
        east, north = _turned_to_the_compass(east, north)
    return Currents(selected(east, bbox), selected(north, bbox))


def _read_all(paths: Paths, options: ReadOptions) -> tuple[list[Raster], dict[Path, GridError]]:
    """The rasters of one component in m/s, and why each of the other files has none."""
    rasters: list[Raster] = []
    lacking = {}
    for path in expand(paths):
        try:
            rasters += map(_in_metres_a_second, read_file(path, options))
        except GridError as error:
            if not isinstance(error.__cause__, NoSuchComponent):
                raise
            lacking[path] = error
    return rasters, lacking


def _in_metres_a_second(raster: Raster) -> Raster:
    if not raster.units.strip():
        return replace(raster, units="m s-1").warning(f"{raster.variable} states no unit; m/s is assumed.")
    factor = metres_a_second_in(raster.units)
    if factor is None:
        raise GridError(
            f"In {raster.name}, {raster.variable} has the unit '{raster.units}', which is not a speed such as m/s or "
            "cm/s. Give a file of velocities, or correct the unit."
        )
    if factor != 1:
        raster = raster.noting(f"Converted from {raster.units} to m/s.")
        raster = replace(raster, fields=tuple(Converted(part, partial(np.multiply, factor)) for part in raster.fields))
    return replace(raster, units="m s-1")


@dataclass(frozen=True)
class _Turned:
    """One compass component of a current that is given along a projection's axes."""

    along_x: Field
    along_y: Field
    grid: Grid
    component: int  # 0 for east and 1 for north

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        x_step, y_step = Geometry.of(self.grid.window(rows, columns)).axes[:, self.component]
        return x_step * self.along_x.read(rows, columns) + y_step * self.along_y.read(rows, columns)


def _turned_to_the_compass(along_x: Raster, along_y: Raster) -> tuple[Raster, Raster]:
    pairs = list(zip(along_x.fields, along_y.fields, strict=True))
    east, north = (
        replace(raster, fields=tuple(_Turned(*pair, along_x.grid, component) for pair in pairs))
        for component, raster in enumerate((along_x, along_y))
    )
    return east.noting("The components run along the projection's axes, and are turned to east and north."), north


def check_speeds(east: np.ndarray, north: np.ndarray, name: str) -> None:
    """Refuse speeds that no sea has."""
    speeds = np.hypot(east, north)
    speeds = speeds[~np.isnan(speeds)]
    if len(speeds) and (usual := np.percentile(speeds, 90, method="lower")) > _FASTEST:
        raise GridError(
            f"In {name}, a tenth of the speeds are {usual:.3g} m/s or more, which no sea has. They may be winds, or in "
            "cm/s: give currents, and state their unit."
        )
