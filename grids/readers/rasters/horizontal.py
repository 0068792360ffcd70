"""Where a variable's cells are, in a NetCDF file or in memory: its horizontal dimensions, coordinates and CRS."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.components import EAST, NORTH, Frame
from planktide.grids.readers.coordinates import Variables, along, role
from planktide.grids.readers.options import Reading, ReadOptions
from planktide.grids.readers.rasters.containers import Contents
from planktide.grids.readers.rasters.curvilinear import on_sphere
from planktide.grids.readers.rasters.decoder import coordinate_values, units_of
from planktide.grids.readers.rasters.staggering import axis_of_sides, on_sides, y_then_x
from planktide.grids.space import longitudes
from planktide.grids.space.axes import fit_axis, spacing
from planktide.grids.space.grid import LONLAT, Grid, name_of
from planktide.grids.units import metres_in, size_of

_CRS_ATTRIBUTES = (
    "crs_wkt spatial_ref wkt esri_pe_string proj_crs_code proj:code proj:epsg epsg_code epsg crs srid proj4 "
    "proj4_string proj4string proj4text proj4_params proj_string projection"
)
_LARGEST_FALSE_ORIGIN = 5e7  # metres; a larger one was not in the coordinates' unit, as CF wants, but in metres
_STAND_INS = (0, -1, -999, -9999)  # that models write for both coordinates where they computed nothing


class Horizontal(NamedTuple):
    dims: tuple[str, str]
    y: np.ndarray  # two-dimensional, like x, for a swath or a curved grid
    x: np.ndarray
    crs: pyproj.CRS


def horizontal(data: xr.Variable, contents: Contents, reading: Reading) -> Horizontal:
    variables = contents.variables
    for kinds in (("lat", "lon"), ("y", "x")):
        y, x = (along(data, variables, kind) for kind in kinds)
        if y is None or x is None or y.dims == x.dims:
            continue
        dims = (str(y.dims[0]), str(x.dims[0]))
        down = coordinate_values(y)
        across = coordinate_values(x)
        in_degrees = "degree" in (units_of(y.attrs) or ("degree" if kinds[0] == "lat" else ""))
        crs = _crs(data, contents, units_of(x.attrs))
        if crs is not None and crs.is_projected and not in_degrees:
            reading.notes.append(f"Projected, in {name_of(crs)}.")
            return Horizontal(dims, down * _to_crs_unit(y, crs), across * _to_crs_unit(x, crs), crs)
        if kinds[0] == "lat":
            return Horizontal(dims, down, across, pyproj.CRS(LONLAT))
        numbered = all(
            np.array_equal(np.diff(a), np.ones(len(a) - 1)) and a[0] in (0, 0.5, 1, 1.5) for a in (down, across)
        )
        plausible = crs is not None or (not numbered and (units_of(x.attrs) or "degree").startswith("degree"))
        if plausible and not _latitude_and_longitude_maps(data, variables, reading):
            reading.notes.append("Its x and y are taken to be longitude and latitude.")
            return Horizontal(dims, down, across, pyproj.CRS(LONLAT))

    if maps := _latitude_and_longitude_maps(data, variables, reading):
        return _from_maps(data, *maps, reading)
    advice = "a Sentinel-3 file needs geo_coordinates.nc beside it"
    if reading.component:
        advice = "copy them from the model's grid file, as `ncks -A -v lon_rho,lat_rho GRID FILE` does"
    raise GridError(
        f"its dimensions ({', '.join(map(str, data.dims))}) have no latitude and longitude, nor x and y with a "
        f"CRS. Export it with its coordinates; {advice}."
    )


def _latitude_and_longitude_maps(
    data: xr.Variable, variables: Variables, reading: Reading
) -> tuple[xr.Variable, xr.Variable] | None:
    named = str(data.attrs.get("coordinates", "")).split()
    own_points = {EAST: "u", NORTH: "v"}.get(reading.options.component or "")  # as in lon_u

    def merit(name: str) -> tuple[bool, bool, bool]:
        return name in named, set(variables[name].dims) <= set(data.dims), name[-1].lower() == own_points

    found = {}
    for name in sorted(variables, key=merit):
        variable = variables[name]
        # NASA's coordinates have the data's shape on a dimension of another name.
        if variable.ndim == 2 and (set(variable.dims) <= set(data.dims) or variable.shape == data.shape[-2:]):
            found[role(name, variable.attrs)] = variable
    if "lat" in found and "lon" in found:
        return found["lat"], found["lon"]
    return _between_centres(data, variables, reading) if reading.component else None


def _between_centres(
    data: xr.Variable, variables: Variables, reading: Reading
) -> tuple[xr.Variable, xr.Variable] | None:
    """The coordinates of the cells' sides, where the file has only those of their centres."""
    lat, lon = (variables.get(name) for name in ("lat_rho", "lon_rho"))
    if lat is None or lon is None or (axis := axis_of_sides(lat, data)) is None:
        return None
    if (note := "The velocities are placed halfway between the points of lon_rho and lat_rho.") not in reading.notes:
        reading.notes.append(note)
    north, east = coordinate_values(lat), coordinate_values(lon)
    if (north == north[:, :1]).all() and (east == east[:1]).all():  # straight axes, which must stay exactly so
        north = on_sides(north, axis)
        east = on_sides(np.unwrap(east, period=longitudes.TURN), axis)
    else:
        x, y, z = np.moveaxis(on_sides(on_sphere(north, east), axis), -1, 0)
        north, east = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    return xr.Variable(data.dims[-2:], north), xr.Variable(data.dims[-2:], east)


def _from_maps(data: xr.Variable, lat_map: xr.Variable, lon_map: xr.Variable, reading: Reading) -> Horizontal:
    """Two-dimensional coordinates, or the two axes that they merely repeat."""
    first, second = map(str, lat_map.dims if set(lat_map.dims) <= set(data.dims) else data.dims[-2:])
    lat = coordinate_values(lat_map)
    lon = coordinate_values(lon_map.transpose(*lat_map.dims, missing_dims="ignore"))
    for number in _STAND_INS:
        unplaced = (lat == number) & (lon == number)
        if unplaced.sum() > 1:
            reading.notes.append(f"{unplaced.sum():,} cells have {number} for both coordinates, and count as no data.")
            lat, lon = np.where(unplaced, np.nan, lat), np.where(unplaced, np.nan, lon)

    for dims, rows, columns in (((first, second), lat, lon), ((second, first), lat.T, lon.T)):
        y, x = np.fmax.reduce(rows, axis=1), np.fmax.reduce(columns, axis=0)
        if np.array_equal(y, np.fmin.reduce(rows, axis=1)) and np.array_equal(x, np.fmin.reduce(columns, axis=0)):
            # A grid that is turned by a quarter or a half has straight axes too, but its x does not point east.
            points_east = dims == y_then_x((first, second)) and not (longitudes.wrap(np.diff(x)) < 0).all()
            if points_east or not (reading.component and reading.component.frame is Frame.GRID):
                return Horizontal(dims, y, x, pyproj.CRS(LONLAT))
    if reading.component and y_then_x((first, second)) != (first, second):
        return Horizontal((second, first), lat.T, lon.T, pyproj.CRS(LONLAT))
    return Horizontal((first, second), lat, lon, pyproj.CRS(LONLAT))


def _crs(data: xr.Variable, contents: Contents, coordinate_unit: str) -> pyproj.CRS | None:
    """From the variable's grid mapping, or else from its own attributes or the file's."""
    names = (str(data.attrs.get("grid_mapping")).split(":")[0], "spatial_ref", "crs")
    mappings = [contents.variables[name].attrs for name in names if name in contents.variables]
    for attributes in (*mappings, data.attrs, contents.attributes):
        for text in _crs_texts(attributes):
            with suppress(pyproj.exceptions.CRSError):
                return pyproj.CRS(text)
        if "grid_mapping_name" in attributes:
            with suppress(pyproj.exceptions.CRSError, KeyError):
                return pyproj.CRS.from_cf(_with_false_origin_in_metres(attributes, coordinate_unit))
    return None


def _crs_texts(attributes: Mapping[str, object]) -> Iterator[str]:
    """Attributes that are a code, WKT or a PROJ string. A mere name, which pyproj would guess at, is none."""
    lowered = {key.lower(): str(value).strip() for key, value in attributes.items()}
    for text in (lowered[key] for key in _CRS_ATTRIBUTES.split() if key in lowered):
        if text.isdigit():
            yield f"EPSG:{text}"
        elif any(mark in text for mark in ("+proj", "[", ":")):
            yield text


def _with_false_origin_in_metres(mapping: Mapping[str, object], coordinate_unit: str) -> dict[str, object]:
    """CF gives the false easting and northing in the unit of the coordinates, and pyproj takes them in metres."""
    origin = {key: float(np.ravel(mapping[key])[0]) for key in ("false_easting", "false_northing") if key in mapping}  # type: ignore[call-overload]
    metres = metres_in(coordinate_unit) or 1
    if any(abs(value) * metres > _LARGEST_FALSE_ORIGIN for value in origin.values()):
        metres = 1
    return {**mapping, **{key: value * metres for key, value in origin.items()}}


def _to_crs_unit(coordinate: xr.Variable, crs: pyproj.CRS) -> float:
    """What a projected coordinate must be multiplied by, to be in the unit of its CRS."""
    unit = units_of(coordinate.attrs).strip()
    if unit in ("", "1", "unknown"):
        return 1.0
    metres = metres_in(unit)
    if radians := size_of(unit, "angle"):  # a geostationary satellite's scanning angles
        metres = radians * crs.to_cf().get("perspective_point_height", 0)
    if not metres:
        raise GridError(f"its projected coordinates are in '{unit}', which is not a length. Correct their units.")
    ratio = metres / crs.axis_info[0].unit_conversion_factor
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio  # a foot may be the international or the survey one


@dataclass(frozen=True)
class ArrayGrid:
    """A grid whose rows and columns the arrays may have in any order."""

    grid: Grid
    dims: tuple[str, str]
    rows: np.ndarray  # for each of the grid's, its position in the arrays
    columns: np.ndarray

    @classmethod
    def of(cls, coordinates: Mapping[str, xr.Variable], sizes: Mapping[Hashable, int]) -> "ArrayGrid":
        """From the arrays' coordinates, and the `sizes` of their dimensions."""
        mapping = {"grid_mapping": "spatial_ref"} if "spatial_ref" in coordinates else {}
        data = xr.Variable(tuple(sizes), np.broadcast_to(0.0, tuple(sizes.values())), mapping)
        try:
            dims, y, x, crs = horizontal(data, Contents(dict(coordinates), {}), Reading(Path(), ReadOptions()))
        except GridError as error:
            raise GridError(
                "none of them has one. Give a DataArray with the coordinates lat and lon, or with y, x and a CRS, as "
                "planktide.open_raster does."
            ) from error
        stated = coordinates[dims[0]].attrs.get("cell_size") if dims[0] in coordinates else None
        if y.ndim == 1 and (lone := spacing(y) or spacing(x) or stated):
            degrees = crs.is_geographic
            down = fit_axis(y, lone, degrees)
            across = fit_axis(x, lone, degrees, wraps=degrees)
            fits = zip((down, across), dims, strict=True)
            if all(fit.regular and sorted(fit.positions) == list(range(sizes[dim])) for fit, dim in fits):
                return cls(Grid(down.axis, across.axis, crs), dims, down.positions, across.positions)
        raise GridError(f"their {' and '.join(dims)} are not evenly spaced. Interpolate onto a grid on which they are.")
