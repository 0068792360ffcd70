"""Take one depth from an ocean model's levels, whether they lie flat or follow the sea floor."""

import re
from functools import cached_property

import numpy as np
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.components import WrongMotion
from planktide.grids.readers.coordinates import Variables, role
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.decoder import coordinate_values, units_of
from planktide.grids.text import agreeing
from planktide.grids.units import metres_in, size_of

_TERRAIN_FOLLOWING = r"s_rho|s_w|sigma|siglay"
_ROMS_TERMS = {"C": "Cs_r", "eta": "zeta", "depth": "h", "depth_c": "hc", "a": "theta_s", "b": "theta_b"}
_PRESSURE_OF_AIR = r"hpa|mb|mbar|millibars?"
_UPPER_SEA = 50.0  # metres, below which a level is no stand-in for the surface
_UPPER_COLUMN = 0.3  # the same, as a share of the depth of the sea
_SAMPLE = 32  # points along each axis, from which levels of varying depth are put in order


class Levels:
    """The levels along one dimension of a variable."""

    def __init__(self, data: xr.Variable, dim: str, variables: Variables, reading: Reading) -> None:
        self.dim, self.variables, self.reading = dim, variables, reading
        self.count = data.sizes.get(dim, 1)
        own = [v for k, v in variables.items() if k == dim or (v.dims == (dim,) and role(k, v.attrs) == "depth")]
        own = [variable for variable in own if variable.ndim <= 1]
        self.coordinate = max(own, key=lambda variable: metres_in(units_of(variable.attrs)) is not None, default=None)
        self.attributes = {} if self.coordinate is None else self.coordinate.attrs
        self.values = np.arange(self.count, dtype=float)
        if self.coordinate is not None:
            self.values = np.atleast_1d(coordinate_values(self.coordinate))
        if reading.component and re.fullmatch(_PRESSURE_OF_AIR, units_of(self.attributes).lower()):
            raise WrongMotion(f"its levels ({dim}) are pressures of the air, so it holds winds. Give currents.")
        self.varying_depths = next(
            (
                v
                for k, v in variables.items()
                if v.ndim > 2 and dim in v.dims and set(v.dims) <= set(data.dims) and _is_depth(k, v)
            ),
            None,
        )
        self.below_the_floor = 0

    def take(self, data: xr.Variable, position: dict[str, int]) -> xr.Variable:
        """The wanted level of `data`, which is one time of the variable, at `position` in its other dimensions."""
        wanted = self.reading.options.depth
        if wanted is None:
            return data.isel({self.dim: self._surface})
        if (depths := self._flat_depths()) is not None:
            return data.isel({self.dim: int(np.nanargmin(abs(depths - abs(wanted))))})

        depth, floor = self._true_depths(position)
        layout = [self.dim, *(dim for dim in data.dims if dim != self.dim)]
        depths = depth.set_dims(data.sizes).transpose(*layout).values
        nearest = np.nan_to_num(abs(depths - abs(wanted)), nan=np.inf).argmin(axis=0)
        values = np.take_along_axis(data.transpose(*layout).values, nearest[None], 0)[0]
        too_shallow = floor.set_dims({dim: data.sizes[dim] for dim in layout[1:]}).transpose(*layout[1:]).values < abs(
            wanted
        )
        self.below_the_floor = int(too_shallow.sum())
        return xr.Variable(layout[1:], np.where(too_shallow, np.nan, values.astype(np.result_type(values, np.float32))))

    def record(self) -> None:
        """Say what was taken."""
        wanted, depths, reading = self.reading.options.depth, self._flat_depths(), self.reading
        if wanted is None:
            if self.count > 1:
                place = "" if depths is None else f", at {depths[self._surface]:g} m,"
                reading.notes.append(
                    f"Of {self.count} levels, the one nearest the surface{place} is used; --depth picks another."
                )
            if doubt := self._doubt_of_the_surface():
                reading.warnings.append(doubt)
            return
        if depths is None:
            reading.notes.append(f"Its levels follow the sea floor. Each cell takes the one nearest {wanted:g} m.")
            if self.below_the_floor:
                reading.warnings.append(
                    agreeing(
                        self.below_the_floor,
                        f"{self.below_the_floor:,} [cell is|cells are] shallower than {wanted:g} m, and "
                        "[counts|count] as no data. A smaller --depth keeps [it|them].",
                    )
                )
        else:
            nearest = depths[np.nanargmin(abs(depths - abs(wanted)))]
            reach = max(np.abs(np.diff(depths)).max(initial=0), 1, 0.1 * nearest)
            if abs(nearest - abs(wanted)) > reach:
                raise GridError(
                    f"its levels run from {depths.min():g} to {depths.max():g} m, so none is near --depth {wanted:g}. "
                    "Give a depth among those, or drop the option."
                )
            reading.notes.append(f"Of {self.count} levels, that at {nearest:g} m is nearest {wanted:g} m.")
        reading.options_used.add("depth")

    @property
    def _follow_terrain(self) -> bool:
        standard_name = str(self.attributes.get("standard_name", ""))
        by_name = re.fullmatch(_TERRAIN_FOLLOWING, self.dim, re.IGNORECASE) and not metres_in(units_of(self.attributes))
        return bool(by_name or standard_name.startswith("ocean_") or "formula_terms" in self.attributes)

    @property
    def _are_numbered(self) -> bool:
        return self.values[0] in (0, 1) and np.array_equal(np.diff(self.values), np.ones(self.count - 1))

    @property
    def _way_up(self) -> str:
        """Which way the values grow, if the file says: up or down. ROMS counts up from the floor."""
        is_roms = self.dim in ("s_rho", "s_w")
        return "up" if is_roms or self._are_heights else str(self.attributes.get("positive", "")).lower()

    @property
    def _are_heights(self) -> bool:
        names = " ".join([self.dim, *(str(self.attributes.get(key)) for key in ("standard_name", "long_name"))])
        return bool(re.search(r"above.(the.)?(sea.?)?(floor|bed|bottom)", names, re.IGNORECASE))

    @cached_property
    def _surface(self) -> int:
        if (flat := self._flat_depths()) is not None:  # depths in metres are often marked as positive up by mistake
            return int(np.nanargmin(flat))
        if (depths := self.varying_depths) is not None:
            some = {dim: slice(None, None, max(size // _SAMPLE, 1)) for dim, size in depths.sizes.items()}
            sample = depths.isel(some | {self.dim: slice(None)}).transpose(self.dim, ...)
            sizes = np.ma.masked_invalid(abs(coordinate_values(sample))).reshape(self.count, -1)
            if sizes.count():
                return int(sizes.mean(axis=1).argmin())
        return int(np.nanargmax(self.values) if self._way_up == "up" else np.nanargmin(abs(self.values)))

    def _doubt_of_the_surface(self) -> str | None:
        depths, value = self._flat_depths(), self.values[self._surface]
        if depths is not None:
            if depths[self._surface] > _UPPER_SEA:
                return (
                    f"It has no level above {depths[self._surface]:g} m, and that is used for the surface. If that is "
                    "not meant, download the uppermost level."
                )
            if self.count > 1 and self._way_up == "up" and value > 0:
                return f"Its levels ({self.dim}) say positive up, but are taken as depths. If not, export the top one."
        elif self._follow_terrain and -1 <= value < -_UPPER_COLUMN:
            return (
                f"Its uppermost level ({self.dim} = {value:g}) lies deep in the water column, and is used for the "
                "surface. If that is not meant, export the top level, which in ROMS and CROCO is the last."
            )
        elif self.count > 1 and self._are_numbered and not self._way_up and self.varying_depths is None:
            return (
                f"Its levels ({self.dim}) are only numbered, and the first is taken as the surface. If they count from "
                "the floor, give them the attribute positive = 'up'."
            )
        return None

    def _flat_depths(self) -> np.ndarray | None:
        """In metres below the surface, or None if the levels are not each at one known depth."""
        unit = units_of(self.attributes).strip()
        metres = metres_in(unit) or size_of(unit, "pressure")  # a decibar is a metre, to within 1% in the upper sea
        are_shares = self.count > 1 and bool((abs(self.values) <= 1).all())  # of the water column
        may_be_metres = self.dim.lower().startswith("depth") or not (self._are_numbered or are_shares)
        if not unit and self.coordinate is not None and may_be_metres:
            metres = 1.0
        return None if self._follow_terrain or self._are_heights or not metres else abs(self.values) * metres

    def _true_depths(self, position: dict[str, int]) -> tuple[xr.Variable, xr.Variable]:
        """The depth of each level below the surface in each cell, and that of the sea floor, in metres."""

        def decoded(variable: xr.Variable) -> xr.Variable:
            part = variable.isel({dim: index for dim, index in position.items() if dim in variable.dims})
            return xr.Variable(part.dims, coordinate_values(part) * (metres_in(units_of(part.attrs)) or 1))

        if self.varying_depths is not None:
            depths = abs(decoded(self.varying_depths))
            spacing = (depths.max(self.dim) - depths.min(self.dim)) / max(self.count - 1, 1)
            return depths, depths.max(self.dim) + spacing / 2
        names = _ROMS_TERMS | dict(re.findall(r"(\w+):\s*(\S+)", str(self.attributes.get("formula_terms", ""))))
        terms = {term: decoded(self.variables[name]) for term, name in names.items() if name in self.variables}
        try:
            if self._are_numbered:
                raise KeyError("s")
            share = _share_of_the_column(self._formula(), xr.Variable(self.dim, self.values), terms)
        except KeyError as missing:
            needed = names.get(missing.args[0], "the formula for them")
            raise GridError(
                f"its levels ({self.dim}) are not depths in metres, and it lacks {needed}, without which their depths "
                "are unknown. Drop --depth to take the surface, or interpolate the file to fixed depths first."
            ) from None
        column = terms["depth"] + terms.get("eta", 0)
        return -share * column, column

    def _formula(self) -> str:
        if "standard_name" in self.attributes:
            return str(self.attributes["standard_name"])
        if "Vtransform" in self.variables:
            return f"ocean_s_coordinate_g{int(self.variables['Vtransform'].values.flat[0])}"
        return ""


def warn_of_a_lone_level(data: xr.Variable, variables: Variables, reading: Reading) -> None:
    """One level that was cut from several leaves its depth as a coordinate with no dimension."""
    for name in str(data.attrs.get("coordinates", "")).split():
        is_level = name in variables and not variables[name].ndim and _is_depth(name, variables[name])
        if is_level and reading.options.depth is None:
            Levels(data, name, variables, reading).record()


def _is_depth(name: str, variable: xr.Variable) -> bool:
    return role(name, variable.attrs) == "depth" or name in ("z_rho", "gdept", "gdept_0", "zcoor")


def _share_of_the_column(formula: str, s: xr.Variable, terms: dict[str, xr.Variable]) -> xr.Variable:
    """How far down each level lies, from 0 at the surface to -1 at the floor, by appendix D of the CF conventions."""
    floor = terms["depth"]
    if formula == "ocean_sigma_coordinate":
        return -abs(s)
    if formula == "ocean_s_coordinate":
        a, b = terms["a"], terms["b"]
        stretch = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5)
        surface = terms.get("eta", 0)
        return (surface * s + terms["depth_c"] * s + (floor - terms["depth_c"]) * stretch) / (floor + surface)
    if formula == "ocean_s_coordinate_g1":
        return (terms["depth_c"] * s + (floor - terms["depth_c"]) * terms["C"]) / floor
    if formula == "ocean_s_coordinate_g2":
        return (terms["depth_c"] * s + floor * terms["C"]) / (terms["depth_c"] + floor)
    raise KeyError(formula)
