"""Level-2 swaths: apply their quality flags, then average their pixels onto a regular grid."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from planktide.grids.errors import GridError
from planktide.grids.readers.coordinates import Variables
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.decoder import Decoder
from planktide.grids.readers.rasters.native import NativeRaster
from planktide.grids.removals import Removals
from planktide.grids.space import longitudes
from planktide.grids.text import agreeing

DEFAULT_FLAGS = (
    # Those that NASA leaves out of its Level-3 chlorophyll
    "ATMFAIL LAND HIGLINT HILT HISATZEN STRAYLIGHT CLDICE COCCOLITH HISOLZEN LOWLW CHLFAIL NAVWARN MAXAERITER "
    "CHLWARN ATMWARN NAVFAIL FILTER "
    # Sentinel-3 OLCI water products, which have CLOUD_SHADOW from baseline 004
    "INVALID CLOUD CLOUD_AMBIGUOUS CLOUD_MARGIN CLOUD_SHADOW COSMETIC SATURATED SUSPECT HIGHGLINT SNOW_ICE "
    # SNAP's IdePix
    "IDEPIX_INVALID IDEPIX_CLOUD IDEPIX_CLOUD_BUFFER IDEPIX_CLOUD_SHADOW IDEPIX_SNOW_ICE IDEPIX_LAND"
)
# EUMETSAT's further flags for the open-water algorithm, whose product was renamed with baseline 004
_OPEN_WATER = "AC_FAIL WHITECAPS ADJAC OC4ME_FAIL CHLOR_A_FAIL " + " ".join(f"RWNEG_O{band}" for band in range(2, 9))
_ALGORITHM_FLAGS = {"CHL_OC4ME": _OPEN_WATER, "CHLOR_A": _OPEN_WATER, "CHL_NN": "OCNN_FAIL"}
_WATER_FLAGS = ("WATER", "INLAND_WATER")  # OLCI flags a lake as LAND too, and these overrule that by default


class _Flag(NamedTuple):
    name: str
    words: np.ndarray
    mask: np.uint64

    @property
    def raised(self) -> np.ndarray:
        return (self.words & self.mask) != 0


def has_flags(native: NativeRaster, variables: Variables) -> bool:
    return any(_holds_flags(variable, native) for variable in variables.values())


def _holds_flags(variable: xr.Variable, native: NativeRaster) -> bool:
    return set(variable.dims) == set(native.dims) and {"flag_masks", "flag_meanings"} <= set(variable.attrs)


def regrid(native: NativeRaster, variables: Variables, reading: Reading) -> NativeRaster:
    lat, lon = native.y, native.x
    located = (abs(lat) <= 90) & (abs(lon) <= 360)
    if not located.any():
        raise GridError("none of its pixels has a latitude and longitude. Download it again.")
    lat = np.where(located, lat, np.nan)
    lon = longitudes.about_their_mean(np.where(located, lon, np.nan))
    dy, dx = _cell_size(lat, lon)
    rows = np.floor(np.minimum(lat[located], 90 - dy / 2) / dy)
    columns = np.floor(lon[located] / dx)
    y, x = ((np.arange(a.min(), a.max() + 1) + 0.5) * step for a, step in ((rows, dy), (columns, dx)))
    cell = ((rows - rows.min()) * len(x) + columns - columns.min()).astype(int)
    if len(y) * len(x) > 200 * lat.size + 1e6:
        raise GridError("its pixels are scattered too widely for a grid. Check its latitudes and longitudes.")

    means, removals = [], Removals()
    for part, screens in zip(native.slices, native.screens or [()] * len(native.slices), strict=True):
        raw = part.transpose(*native.dims).values
        values = native.decode(raw)
        removals += Removals.of(native.decode.removed(raw))
        for screen in screens:
            is_rejected = screen.rejects(screen.flags.transpose(*native.dims).values) & ~np.isnan(values)
            removals += Removals(flagged=0 if screen.is_land else int(is_rejected.sum()))
            values = np.where(is_rejected, np.nan, values)
        observed = values > 0 if reading.options.chlorophyll else np.isfinite(values)
        good = _screen(observed, native, variables, reading)[located]
        total, count = (np.bincount(cell[good], w, len(y) * len(x)) for w in (values[located][good], None))
        means.append(xr.Variable(("y", "x"), (total / np.where(count, count, np.nan)).reshape(len(y), len(x))))
    reading.notes.append(
        f"A swath: its {located.sum():,} pixels are averaged onto cells of {dx:.4g} x {dy:.4g} degrees."
    )
    reading.notes += removals.notes(reading.options.chlorophyll)
    reading.warnings += removals.warnings(reading.options.chlorophyll)
    return replace(native, slices=means, dims=("y", "x"), y=y, x=x, decode=Decoder(), cell=(dy, dx), screens=())


def _cell_size(lat: np.ndarray, lon: np.ndarray) -> tuple[float, float]:
    """Whole fractions of a degree, as wide as most pixels' diagonal, so that few cells get no pixel."""
    shrink = np.cos(np.radians(np.nanmedian(lat)))
    gaps = [np.hypot(np.diff(lat, axis=axis), np.diff(lon, axis=axis) * shrink) for axis in (0, 1)]
    diagonal = np.hypot.reduce([np.nanpercentile(gap, 75) for gap in gaps if np.isfinite(gap).any()] or [0.0])
    size = float(diagonal) or 0.01
    dy, dx = (1 / np.floor(1 / side) if side < 1 else np.ceil(side) for side in (size, size / max(shrink, 0.1)))
    return float(dy), float(dx)


def _flags(native: NativeRaster, variables: Variables) -> Iterator[_Flag]:
    for variable in variables.values():
        if _holds_flags(variable, native):
            width = np.uint64(2 ** (8 * variable.dtype.itemsize) - 1)
            words = variable.transpose(*native.dims).values.astype("uint64")
            masks = np.atleast_1d(variable.attrs["flag_masks"]).astype("uint64") & width
            for name, mask in zip(str(variable.attrs["flag_meanings"]).split(), masks, strict=False):
                yield _Flag(name, words, mask)


def _own_test(native: NativeRaster, variables: Variables, reading: Reading) -> dict[str, bool]:
    """The flags in SNAP's valid-pixel expression, such as "c2rcc_flags.Valid_PE && !quality_flags.land".

    Each comes with whether a good pixel has it.
    """
    expression = str(variables[native.name].attrs.get("valid_pixel_expression", ""))
    terms = [re.fullmatch(r"\s*(!|not )?\s*\w+\.(\w+)\s*", term) for term in re.split("&&| and ", expression)]
    if expression and not all(terms):
        reading.warnings.append(f"Its valid-pixel expression '{expression}' is not applied; choose --flags.")
        return {}
    return {term[2]: not term[1] for term in terms if term}


def _screen(observed: np.ndarray, native: NativeRaster, variables: Variables, reading: Reading) -> np.ndarray:
    """The observed pixels that pass the quality flags."""
    flags, option = list(_flags(native, variables)), reading.options.flags
    if not flags:
        reading.notes += ["It has no quality flags, so every pixel is used."] * (not any(native.screens))
        return observed
    reading.options_used.add("flags")
    own_test = _own_test(native, variables, reading)
    usual = {*DEFAULT_FLAGS.split(), *_ALGORITHM_FLAGS.get(native.name.upper(), "").split()}
    chosen = _chosen(option, set(own_test) or usual, [flag.name for flag in flags])
    water = np.zeros(observed.shape, bool)
    if "LAND" not in re.findall(r"\w+", (option or "").upper()):
        water = np.any([water, *(flag.raised for flag in flags if flag.name in _WATER_FLAGS)], axis=0)

    good, removed = observed.copy(), {}
    for flag in (flag for flag in flags if flag.name in chosen):
        required = own_test.get(flag.name, False)
        bad = observed & (flag.raised != required) & ~(water & (flag.name == "LAND"))
        good &= ~bad
        if bad.any():
            removed[f"not {flag.name}" if required else flag.name] = int(bad.sum())
    _report(int(observed.sum()), int(good.sum()), removed, reading)

    for flag in flags:
        doubtful = np.count_nonzero(good & flag.raised) if own_test and option is None and flag.name in usual else 0
        if doubtful:
            reading.warnings.append(
                agreeing(
                    doubtful,
                    f"{doubtful:,} [pixel passes|pixels pass] the file's own test but [is|are] flagged {{flag}}. "
                    "To leave [it|them] out, pass --flags default,{flag}.",
                    flag=flag.name,
                )
            )
    return good


def _report(observed: int, passed: int, removed: dict[str, int], reading: Reading) -> None:
    message = f"{passed:,} of {observed:,} pixels pass the quality flags."
    reading.flagged += observed - passed
    if not removed:
        reading.notes.append(message)
        return
    worst_first = sorted(removed, key=lambda name: -removed[name])
    counts = ", ".join(f"{name} {removed[name]:,}" for name in worst_first)
    worst = worst_first[0].removeprefix("not ")
    reading.warnings.append(
        f"{message} Flagged: {counts}. To change that, pass --flags default,-{worst} or a list of flags, or none."
    )


def _chosen(option: str | None, default: set[str], names: list[str]) -> set[str]:
    """The flags that an option such as "default,-HIGLINT" chooses."""
    chosen: set[str] = set()
    words = [word for word in re.split(r"[,\s]+", option or "default") if word]
    for word in ["default", *words] if words[0][0] in "+-" else words:
        name = word.lstrip("+-")
        if name.lower() in ("default", "none"):
            chosen |= default if name.lower() == "default" else set()
            continue
        matches = {name} & set(names) or {known for known in names if known.lower() == name.lower()}
        if not matches:
            raise GridError(
                f"it has no quality flag '{name}'. Choose from: {', '.join(dict.fromkeys(names)) or 'none'}."
            )
        chosen = chosen - matches if word.startswith("-") else chosen | matches
    return chosen
