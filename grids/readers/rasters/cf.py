"""Read a variable from NetCDF or Zarr by the CF conventions, and by the customs of files that lack them."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers import seasons
from planktide.grids.readers.coordinates import Variables, role
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters import curvilinear, quality, swath
from planktide.grids.readers.rasters.containers import Contents
from planktide.grids.readers.rasters.decoder import coordinate_values, decoder_for, numbers_in, units_of
from planktide.grids.readers.rasters.horizontal import horizontal
from planktide.grids.readers.rasters.native import NativeRaster
from planktide.grids.readers.rasters.staggering import axis_of_sides, on_sides
from planktide.grids.readers.rasters.vertical import Levels, warn_of_a_lone_level
from planktide.grids.readers.times import (
    date_without_an_axis,
    decode_times,
    elapsed_times,
    from_parts,
    part_of_a_date,
    with_bounds,
)
from planktide.grids.readers.variables import choose_variable
from planktide.grids.time import date_text
from planktide.grids.time.dates import Date, Index, Time, describe_months, label


def read_cf(contents: Contents, reading: Reading) -> NativeRaster:
    """A current on a curved grid is left on it, since it takes both components to place either."""
    variables = contents.variables
    title = {"title": contents.attributes.get("title", "")}
    name = choose_variable({key: _described(v) | title for key, v in variables.items() if _is_map(key, v)}, reading)
    data = variables[name]
    reading.synthetic = str(contents.attributes.get("title")).lower().startswith("synthetic")
    decode, units = decoder_for(name, data.dtype, data.attrs, reading)
    dims, y, x, crs = horizontal(data, contents, reading)

    time_dims, levels, lone = _other_dimensions(data, dims, variables, reading)
    positions = [
        dict(zip(time_dims, indices, strict=True)) for indices in product(*(range(data.sizes[d]) for d in time_dims))
    ]
    times, seasonal = _times_or_seasons(data, time_dims, contents, reading)
    if seasonal:
        months = sorted((month, field) for field, season in enumerate(seasonal) for month in season)
        positions = [positions[field] for _, field in months]
        times = [Index.of_month(place, month) for place, (month, _) in enumerate(months)]
        reading.notes.append(f"Each season holds in its own months: {'; '.join(map(describe_months, seasonal))}.")

    def at(variable: xr.Variable, position: dict[str, int]) -> xr.Variable:
        """One time of the data or of its flags, as a map."""
        part = variable.isel(position | lone, missing_dims="ignore")
        if levels and levels.dim in part.dims:
            part = levels.take(part, position | lone)
        return part if part.ndim == 2 else part.set_dims({dim: data.sizes[dim] for dim in dims})

    native = NativeRaster(name, units, [at(data, position) for position in positions], times, dims, y, x, decode, crs)
    if levels:
        levels.record()
    if reading.component:
        if not levels:
            warn_of_a_lone_level(data, variables, reading)
        native.angle = _stated_angle(data, dims, variables)
    has_a_swaths_flags = y.ndim > 1 and not reading.component and swath.has_flags(native, variables)
    screens = [] if has_a_swaths_flags else quality.screens_of(name, dims, variables, reading)
    native.screens = [[own._replace(flags=at(own.flags, position)) for own in screens] for position in positions]
    if y.ndim == 1:
        return _with_stated_cell(native, contents) if min(len(y), len(x)) == 1 else native
    if reading.component:
        return native
    if has_a_swaths_flags or not (levels or time_dims or curvilinear.is_coarse(y, x)):
        return swath.regrid(native, variables, reading)
    return curvilinear.regrid(native, reading)


def _stated_angle(data: xr.Variable, dims: tuple[str, str], variables: Variables) -> np.ndarray | None:
    """ROMS's angle a from east to the grid's x, as exp(ia) at the points of `data`."""
    angle = variables.get("angle")
    if angle is None or ((axis := axis_of_sides(angle, data)) is None and angle.shape != data.shape[-2:]):
        return None
    values = coordinate_values(angle)
    headings = on_sides(np.exp(1j * (np.radians(values) if "deg" in units_of(angle.attrs).lower() else values)), axis)
    if np.isnan(headings).all():
        return None
    return headings if dims == data.dims[-2:] else headings.T


def _described(variable: xr.Variable) -> dict[str, object]:
    """Its attributes, less the means along its own dimensions: a mean within each level is no mean over depth."""
    methods = re.findall(r"((\w+):\s*\w+)", str(variable.attrs.get("cell_methods", "")))
    kept = [text for text, dim in methods if dim not in variable.dims or not text.endswith(("mean", "point"))]
    return {**variable.attrs, "cell_methods": " ".join(kept)}


def _is_map(name: str, variable: xr.Variable) -> bool:
    """A map may be named like a time, as a residence time is, but it is no date."""
    helper = name == "palette" or name.endswith(("_bnds", "_bounds")) or "flag_masks" in variable.attrs
    kind = role(name, variable.attrs)
    coordinate = kind in ("lat", "lon") or (kind == "time" and " since " in units_of(variable.attrs))
    return variable.ndim >= 2 and variable.dtype.kind in "iuf" and not helper and not coordinate


def _with_stated_cell(native: NativeRaster, contents: Contents) -> NativeRaster:
    stated = [str(contents.attributes.get(f"geospatial_{axis}_resolution", "")).split() for axis in ("lat", "lon")]
    if all(len(words) == 1 and words[0].replace(".", "", 1).isdigit() for words in stated):
        return replace(native, cell=(float(stated[0][0]), float(stated[1][0])))
    return native


def _other_dimensions(
    data: xr.Variable, horizontal_dims: tuple[str, str], variables: Variables, reading: Reading
) -> tuple[list[str], Levels | None, dict[str, int]]:
    """The dimensions of time (a year and a month may be two), the levels, and the others, which must be of length 1."""
    time_dims: list[str] = []
    levels, lone = None, {}
    for dim in (str(dim) for dim in data.dims if dim not in horizontal_dims):
        own = role(dim, variables[dim].attrs if dim in variables else {})
        if part_of_a_date(dim) == "month" or (reading.component and seasons.names_seasons(dim)):
            own = "time"
        roles = {own} if own else {role(name, v.attrs) for name, v in variables.items() if v.dims == (dim,)}
        if roles & {"time", "issued"} and (own == "time" or data.sizes[dim] > 1 or not time_dims):
            time_dims.append(dim)
        elif data.sizes[dim] > 1 and _only_numbers_layers(dim, variables):
            time_dims.append(dim)
            reading.warnings.append(
                f"Its {data.sizes[dim]:,} layers ({dim}) have no dates, and are taken to be a series in time."
            )
        elif "depth" in roles and levels is None:
            levels = Levels(data, dim, variables, reading)
        elif data.sizes[dim] == 1:
            lone[dim] = 0
        else:
            raise GridError(
                f"its dimension '{dim}' ({data.sizes[dim]} long) is not a time or a known depth. Export one {dim}."
            )
    return time_dims, levels, lone


def _only_numbers_layers(dim: str, variables: Variables) -> bool:
    """R's raster and terra write a stack along z or Z1, in the unit "unknown". That is no depth."""
    return dim in variables and units_of(variables[dim].attrs) == "unknown" and bool(re.fullmatch(r"[zZ]\d*", dim))


def _times_or_seasons(
    data: xr.Variable, time_dims: list[str], contents: Contents, reading: Reading
) -> tuple[list[Time] | None, seasons.Seasons | None]:
    """The times of the fields and, for a seasonal climatology of currents, the months of each."""
    if not reading.component or len(time_dims) != 1 or data.sizes[time_dims[0]] == 1:
        return _times(data, time_dims, contents, reading), None
    dim, variables = time_dims[0], contents.variables
    axis = variables.get(dim, xr.Variable(dim, []))
    if seasons.names_seasons(dim) and " since " not in units_of(axis.attrs):
        labels = (_as_text(axis) if axis.ndim == 2 else axis).values.astype(str).tolist()
        if meanings := str(axis.attrs.get("flag_meanings", "")).split():
            by_number = dict(zip(numbers_in(axis.attrs, "flag_values").tolist(), meanings, strict=False))
            labels = [by_number.get(number, str(number)) for number in axis.values.tolist()]
        return None, seasons.from_labels(dim, labels, reading)
    times = _times(data, time_dims, contents, reading)
    bounds = variables.get(str(axis.attrs.get("climatology")))
    calendar = str(axis.attrs.get("calendar", "standard"))
    ends = None if bounds is None else decode_times(np.ravel(bounds.values), units_of(axis.attrs), calendar)
    return times, seasons.from_dates(times or [], ends, reading)


def _times(data: xr.Variable, time_dims: list[str], contents: Contents, reading: Reading) -> list[Time] | None:
    sizes = {dim: data.sizes[dim] for dim in time_dims}
    count = int(np.prod(list(sizes.values())))
    overridden = count == 1 and reading.options.date_choices & {"name", "attributes"}
    times = None if overridden else _from_axes(sizes, contents.variables, reading)
    if count == 1 and (reading.elapsed or not (times and isinstance(times[0], Date))):
        stated = date_without_an_axis(contents.attributes, reading)
        reading.elapsed &= not stated
        return stated or times
    if times is None:
        if sum(size > 1 for size in sizes.values()) > 1:
            raise GridError(
                f"its dimensions {' and '.join(time_dims)} do not make dates together. Export one time axis."
            )
        reading.notes.append("Its time axis is only an index, with no dates.")
        return None

    if reading.elapsed:
        reading.notes.append("Its time axis counts from a start that has no date.")
        return times

    first, period = times[0], date_text.coverage(contents.attributes)
    if count == 1 and isinstance(first, Date) and period and "axis" not in reading.options.date_choices:
        covered = date_text.first_day(period)
        if first < covered and covered.as_numpy() - first.as_numpy() <= np.timedelta64(1, "D"):
            reading.warnings.append(
                f"Its time, {label(first)}, is the first orbit's, so it is dated {label(covered)}, when the period "
                "that it covers begins. To keep its own time, pass --dates axis."
            )
            return [covered]
    reading.notes.append(
        "Dates are those of its time axis." if isinstance(first, Date) else "It is a climatology by month."
    )
    return times


def _from_axes(sizes: dict[str, int], variables: Variables, reading: Reading) -> list[Time] | None:
    """The times along the dimensions of `sizes`, from one coordinate or from separate years, months and days."""
    count = int(np.prod(list(sizes.values())))
    candidates = {}
    for name, variable in variables.items():
        if role(name, variable.attrs) in ("time", "issued") or part_of_a_date(name):
            values = _as_text(variable) if variable.dtype == "S1" and variable.ndim else variable
            if set(values.dims) <= set(sizes) or values.size == 1:
                candidates[name] = values
    best_first = sorted(
        candidates, key=lambda name: (role(name, candidates[name].attrs) == "issued", name not in sizes)
    )

    for name in best_first:
        variable = candidates[name]
        if units_of(variable.attrs).lower() in ("month", "months") and np.array_equal(variable, np.arange(1, 13)):
            return from_parts({"month": variable.values})
        only_a_part = (
            part_of_a_date(name)
            and variable.dtype.kind in "iuf"
            and not any(w in units_of(variable.attrs) for w in (" since ", "%"))
        )
        if variable.size == count and not only_a_part and (times := _decode(variable, variables, reading)):
            return times
    parts = {part: candidates[name] for name in reversed(best_first) if (part := part_of_a_date(name))}
    spread = {
        part: variable.set_dims(sizes).transpose(*sizes).values.ravel()
        if variable.size > 1
        else variable.values.ravel()
        for part, variable in parts.items()
    }
    if set(spread) == {"month"} and _counts_from_zero(
        name := next(filter(part_of_a_date, best_first)), spread["month"]
    ):
        reading.warnings.append(f"Its months ({name}) are taken to count from 0 for January.")
        spread["month"] = spread["month"] + 1
    times = from_parts(spread) if spread else None
    if times is None and len(spread) == 1:  # such as months numbered 201905, or years with fractions
        times = decode_times(next(iter(spread.values())))
    return times if times and len(times) == count else None


def _counts_from_zero(name: str, months: np.ndarray) -> bool:
    """NOAA's drifter climatology does, even in a download that lacks January."""
    if months.dtype.kind not in "iuf" or not set(months.tolist()) <= set(range(12)):
        return False
    return len(set(months.tolist())) == 12 or name == "ClimatologicalMonth"


def _as_text(variable: xr.Variable) -> xr.Variable:
    """Classic NetCDF spells a text along its last dimension."""
    letters = variable.values.reshape(-1, variable.shape[-1])
    texts = np.array([b"".join(row).decode(errors="replace").strip() for row in letters])
    return xr.Variable(variable.dims[:-1], texts.reshape(variable.shape[:-1]), variable.attrs)


def _decode(time: xr.Variable, variables: Variables, reading: Reading) -> list[Time] | None:
    values = np.ravel(time.values)
    bounds = variables.get(str(time.attrs.get("bounds")))
    if bounds is not None and bounds.size == 2 * len(values) and "axis" not in reading.options.date_choices:
        first, last = bounds.values.reshape(-1, 2).T
        if (values == last).all() and (first < last).all():  # a mean, stamped with the instant after it
            reading.warnings.append(
                f"Its {len(values):,} times mark the end of each period, so each is dated by its period's start. To "
                "keep its own times, pass --dates axis."
            )
            values = first
    calendar = str(time.attrs.get("calendar", "standard"))
    if reading.component and (times := _model_times(values, time, calendar, reading)):
        return times
    times = decode_times(values, units_of(time.attrs), calendar, reading.options.day_order)
    if times and bounds is not None and bounds.size == 2 * len(values):
        is_layer = not reading.options.chlorophyll
        times = with_bounds(times, np.ravel(bounds.values), units_of(time.attrs), calendar, of_any_length=is_layer)
    if times and "climatology" in time.attrs:
        return [replace(one, climatological=True) if isinstance(one, Date) else one for one in times]
    return times


def _model_times(values: np.ndarray, time: xr.Variable, calendar: str, reading: Reading) -> list[Time] | None:
    """The times on an axis whose unit has no origin, as CROCO's has not; None on any other."""
    units, cycle = units_of(time.attrs), numbers_in(time.attrs, "cycle_length")  # ROMS's mark of a climatology
    is_yearly = units.lower().startswith("day") and len(cycle) == 1 and 360 <= cycle[0] <= 366
    times = elapsed_times(values, units, "360_day" if is_yearly and cycle[0] == 360 else calendar)
    if not times:
        return None
    if origin := date_text.parse_date(time.attrs.get("time_origin", "")):
        reading.notes.append(f"Its times count from its time_origin, {label(origin)}.")
        return decode_times(values, f"{units.split()[0]} since {label(origin)}", calendar)
    reading.elapsed = not is_yearly
    return [replace(one, climatological=bool(is_yearly)) for one in times if isinstance(one, Date)]
