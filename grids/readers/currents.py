"""Surface currents: both components, opened from files as downloaded, eastward and northward in m/s."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from planktide.grids.alignment import align
from planktide.grids.errors import GridError
from planktide.grids.fields import Converted, Field
from planktide.grids.origins import Origin
from planktide.grids.raster import Raster
from planktide.grids.readers.components import (
    EAST,
    GEOSTROPHIC,
    NORTH,
    PARTS,
    UNUSABLE,
    Frame,
    NoSuchComponent,
    WrongMotion,
)
from planktide.grids.readers.files import Paths, expand, naming, read_natives
from planktide.grids.readers.options import ReadOptions
from planktide.grids.readers.rasters.curvilinear import on_sphere
from planktide.grids.readers.rasters.native import ComponentRaster, NativeRaster, canonical
from planktide.grids.readers.rasters.turning import angle_on_straight_axes, regrid_pair
from planktide.grids.space.grid import Grid
from planktide.grids.space.sea import Geometry
from planktide.grids.stacks import selected, stack
from planktide.grids.time import dates
from planktide.grids.units import metres_a_second_in

Axes = Callable[[slice, slice], np.ndarray]  # in a window, the eastward and northward share of a step along x and y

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
    files = expand(paths)
    found, lacking = {}, {}
    for direction in (EAST, NORTH):
        chosen = ReadOptions(chlorophyll=False, component=direction, **options)  # type: ignore[arg-type]
        found[direction], lacking[direction] = _read_all(files, chosen)
    if not (found[EAST] or found[NORTH]):
        raise GridError(
            f"{lacking[EAST][files[0]]} Give files of surface currents, with an eastward and a northward component."
        )
    for direction, other in ((EAST, NORTH), (NORTH, EAST)):
        if not found[direction]:
            native, reading, _ = found[other][0]
            raise GridError(
                f"{reading.origin.name} has the {other} current ({native.name}), but no file has the {direction} one. "
                "Download both components, in one file or in two."
            )
    along_x, along_y = _of_the_best_part(found[EAST], found[NORTH])
    used = {own.reading.origin for own in (*along_x, *along_y)}
    if others := [file.name for file in files if file not in used]:
        along_x[0].reading.warnings.append(
            f"Other files hold no current, or only a part of it, and are not used: {', '.join(others[:5])}"
            f"{f' and {len(others) - 5:,} more' if len(others) > 5 else ''}."
        )

    pairs = [_by_the_compass(*pair) for pair in _by_grid(along_x, along_y)]
    east, north = (selected(stack(list(rasters)), bbox, time) for rasters in zip(*pairs, strict=True))
    return Currents(east, north)


def hold_velocities(paths: Paths) -> bool:
    """Whether any of the files has a component of a current or of the wind, usable or not."""
    for path, direction in product(expand(paths), (EAST, NORTH)):
        try:
            read_natives(path, ReadOptions(chlorophyll=False, component=direction))
        except GridError as error:
            if not isinstance(error.__cause__, WrongMotion):
                continue
        return True
    return False


def _read_all(files: list[Origin], options: ReadOptions) -> tuple[list[ComponentRaster], dict[Origin, GridError]]:
    """One component in each file that has it, and why each of the other files has none."""
    found: list[ComponentRaster] = []
    lacking = {}
    for path in files:
        try:
            natives = read_natives(path, options)
        except GridError as error:
            if not isinstance(error.__cause__, NoSuchComponent):
                raise
            lacking[path] = error
            continue
        for native, reading in natives:
            if reading.component is None:
                raise GridError(f"Currents take no variable, such as '{options.variable}': both components are read.")
            if found and _same_points(last := found[-1].native, native):  # a long series holds its grid only once
                native = replace(native, y=last.y, x=last.x, angle=last.angle)
            found.append(ComponentRaster(native, reading, reading.component))
    return found, lacking


def _of_the_best_part(
    along_x: list[ComponentRaster], along_y: list[ComponentRaster]
) -> tuple[list[ComponentRaster], list[ComponentRaster]]:
    """The files with the whole current or, failing that, with the best stand-in for it, which is then named."""
    parts = [min((own.component.part for own in files), key=PARTS.index) for files in (along_x, along_y)]
    along_x, along_y = (
        [own for own in files if own.component.part == part]
        for files, part in zip((along_x, along_y), parts, strict=True)
    )
    (u, reading, _), (v, _, _), part = along_x[0], along_y[0], parts[0]
    advice = "Give the whole current at the surface, such as uo and vo, utotal and vtotal, or water_u and water_v."
    if part != parts[1]:
        first, second = (own or "whole current" for own in parts)
        raise GridError(f"In {reading.origin.name}, {u.name} is the {first}, but {v.name} is the {second}. {advice}")
    if part in UNUSABLE:
        raise GridError(f"{reading.origin.name} holds only the {part} ({u.name}, {v.name}), not the current. {advice}")
    if part == GEOSTROPHIC:
        reading.notes.append(f"{u.name} and {v.name} are the {part} of the current, without the wind's drift.")
    elif part:
        reading.warnings.append(
            f"{u.name} and {v.name} are only the {part} of the current, and are used for want of the whole. The flow "
            f"at the surface may be quite different. {advice}"
        )
    return along_x, along_y


def _same_points(first: NativeRaster, second: NativeRaster) -> bool:
    return all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in ((first.y, second.y), (first.x, second.x)))


def _by_grid(
    along_x: list[ComponentRaster], along_y: list[ComponentRaster]
) -> list[tuple[list[ComponentRaster], list[ComponentRaster]]]:
    """The two components' files on each curved grid, and those on all regular grids together."""

    def grouped(files: list[ComponentRaster]) -> list[list[ComponentRaster]]:
        groups: list[list[ComponentRaster]] = []
        for own in files:
            if own.native.y.ndim == 2:
                group = next((group for group in groups if _same_points(group[0].native, own.native)), None)
                if group is None:
                    groups.append(group := [])
                group.append(own)
        return groups

    def middle(group: list[ComponentRaster]) -> np.ndarray:
        return np.nanmean(on_sphere(group[0].native.y, group[0].native.x), axis=(0, 1))

    curved_x, curved_y = grouped(along_x), grouped(along_y)
    regular_x, regular_y = ([own for own in files if own.native.y.ndim == 1] for files in (along_x, along_y))
    if len(curved_x) != len(curved_y) or bool(regular_x) != bool(regular_y):
        raise GridError(
            f"The two components, as in {along_x[0].reading.origin.name} and {along_y[0].reading.origin.name}, are "
            "not on the same grids. Give both from the same model and region."
        )
    pairs = [(own, min(curved_y, key=lambda other: np.linalg.norm(middle(other) - middle(own)))) for own in curved_x]
    return [*pairs, (regular_x, regular_y)] if regular_x else pairs


def _by_the_compass(along_x: list[ComponentRaster], along_y: list[ComponentRaster]) -> tuple[Raster, Raster]:
    """The eastward and the northward current, on one regular grid."""
    angle = None
    if along_x[0].native.y.ndim == 2:
        with naming(along_x[0].reading.origin):
            *rasters, angle = regrid_pair(along_x, along_y)
    else:
        if along_x[0].component.frame is Frame.GRID and along_x[0].native.crs.is_geographic:
            angle = angle_on_straight_axes(along_x[0].native, along_x[0].reading)
        rasters = [[_canonical(own) for own in files] for files in (along_x, along_y)]
    u, v = (stack([_in_metres_a_second(raster) for raster in own]) for own in rasters)
    if u.times != v.times:
        raise GridError(
            f"The eastward current has {dates.describe_times(u.times)}, and the northward one "
            f"{dates.describe_times(v.times)}. Give both for the same dates."
        )
    if (v.grid.y, v.grid.x) != (u.grid.y, u.grid.x):  # as on a model's staggered grid
        v = align(v, u.grid, "bilinear")
    if angle:
        return _turned(u, v, partial(_axes_at_an_angle, align(angle, u.grid, "nearest").fields[0]))
    if along_x[0].component.frame in (Frame.GRID, Frame.UNSTATED) and not u.grid.geographic:
        u = u.noting("The components run along the projection's axes, and are turned to east and north.")
        return _turned(u, v, partial(_axes_of_a_projection, u.grid))
    return (
        u.noting(f"Variable {u.variable} is the {EAST} current."),
        v.noting(f"Variable {v.variable} is the {NORTH} current."),
    )


def _canonical(found: ComponentRaster) -> Raster:
    with naming(found.reading.origin, found.reading.member):
        return canonical(found.native, found.reading)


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
    """One compass component of a current that is given along a grid's axes."""

    along_x: Field
    along_y: Field
    axes: Axes
    component: int  # 0 for east and 1 for north

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        x_step, y_step = self.axes(rows, columns)[:, self.component]
        return x_step * self.along_x.read(rows, columns) + y_step * self.along_y.read(rows, columns)


def _axes_of_a_projection(grid: Grid, rows: slice, columns: slice) -> np.ndarray:
    return Geometry.of(grid.window(rows, columns)).axes


def _axes_at_an_angle(angle: Field, rows: slice, columns: slice) -> np.ndarray:
    angles = angle.read(rows, columns)
    return np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]])


def _turned(along_x: Raster, along_y: Raster, axes: Axes) -> tuple[Raster, Raster]:
    pairs = list(zip(along_x.fields, along_y.fields, strict=True))
    east, north = (
        replace(raster, turned=True, fields=tuple(_Turned(*pair, axes, component) for pair in pairs))
        for component, raster in enumerate((along_x, along_y))
    )
    return east, north


def check_speeds(east: np.ndarray, north: np.ndarray, name: str) -> None:
    """Refuse speeds that no sea has."""
    speeds = np.hypot(east, north)
    speeds = speeds[~np.isnan(speeds)]
    if len(speeds) and (usual := np.percentile(speeds, 90, method="lower")) > _FASTEST:
        raise GridError(
            f"In {name}, a tenth of the speeds are {usual:.3g} m/s or more, which no sea has. They may be winds, or in "
            "cm/s: give currents, and state their unit."
        )
