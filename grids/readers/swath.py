"""Level-2 swaths: apply their quality flags, then average their pixels onto a regular grid."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from planktide.grids import longitudes
from planktide.grids.errors import GridError
from planktide.grids.readers.decoding import Decoder
from planktide.grids.readers.source import Reading, Source

DEFAULT_FLAGS = (
    # Those that NASA leaves out of its Level-3 chlorophyll
    "ATMFAIL LAND HIGLINT HILT HISATZEN STRAYLIGHT CLDICE COCCOLITH HISOLZEN LOWLW CHLFAIL NAVWARN MAXAERITER "
    "CHLWARN ATMWARN NAVFAIL FILTER "
    # Sentinel-3 OLCI water products
    "INVALID CLOUD CLOUD_AMBIGUOUS CLOUD_MARGIN COSMETIC SATURATED SUSPECT HIGHGLINT SNOW_ICE "
    # SNAP's IdePix
    "IDEPIX_INVALID IDEPIX_CLOUD IDEPIX_CLOUD_BUFFER IDEPIX_CLOUD_SHADOW IDEPIX_SNOW_ICE IDEPIX_LAND"
)
_ALGORITHM_FLAGS = {"CHL_OC4ME": "AC_FAIL WHITECAPS OC4ME_FAIL", "CHL_NN": "OCNN_FAIL"}


def regrid(source: Source, variables: Mapping[str, xr.Variable], reading: Reading) -> Source:
    lat, lon = source.y, source.x
    located = (abs(lat) <= 90) & (abs(lon) <= 360)
    if not located.any():
        raise GridError("none of its pixels has a latitude and longitude. Download it again.")
    lat, lon = np.where(located, lat, np.nan), longitudes.about_their_mean(np.where(located, lon, np.nan))
    dy, dx = _cell_size(lat, lon)
    rows, columns = np.floor(np.minimum(lat[located], 90 - dy / 2) / dy), np.floor(lon[located] / dx)
    y, x = ((np.arange(a.min(), a.max() + 1) + 0.5) * step for a, step in ((rows, dy), (columns, dx)))
    cell = ((rows - rows.min()) * len(x) + columns - columns.min()).astype(int)
    if len(y) * len(x) > 200 * lat.size + 1e6:
        raise GridError("its pixels are scattered too widely for a grid. Check its latitudes and longitudes.")

    means = []
    for part in source.slices:
        values = source.decode(part.transpose(*source.dims).values)
        observed = values > 0 if reading.chlorophyll else np.isfinite(values)
        good = _screen(observed, source, variables, reading)[located]
        total, count = (np.bincount(cell[good], w, len(y) * len(x)) for w in (values[located][good], None))
        means.append(xr.Variable(("y", "x"), (total / np.where(count, count, np.nan)).reshape(len(y), len(x))))
    reading.notes.append(f"A swath: its pixels are averaged onto cells of {dx:.4g} x {dy:.4g} degrees.")
    return replace(source, slices=means, dims=("y", "x"), y=y, x=x, decode=Decoder(), cell=(dy, dx))


def _cell_size(lat: np.ndarray, lon: np.ndarray) -> tuple[float, float]:
    """Whole fractions of a degree, as wide as most pixels' diagonal, so that few cells get no pixel."""
    shrink = np.cos(np.radians(np.nanmedian(lat)))
    gaps = [np.hypot(np.diff(lat, axis=axis), np.diff(lon, axis=axis) * shrink) for axis in (0, 1)]
    diagonal = np.hypot.reduce([np.nanpercentile(gap, 75) for gap in gaps if np.isfinite(gap).any()] or [0.0])
    size = float(diagonal) or 0.01
    dy, dx = (1 / np.floor(1 / side) if side < 1 else np.ceil(side) for side in (size, size / max(shrink, 0.1)))
    return float(dy), float(dx)


def _flags(source: Source, variables: Mapping[str, xr.Variable]) -> Iterator[tuple[str, np.ndarray, np.uint64]]:
    """Each flag's name, the words that hold it, and its bits."""
    for variable in variables.values():
        if set(variable.dims) == set(source.dims) and {"flag_masks", "flag_meanings"} <= set(variable.attrs):
            width = np.uint64(2 ** (8 * variable.dtype.itemsize) - 1)
            words = variable.transpose(*source.dims).values.astype("uint64")
            masks = np.atleast_1d(variable.attrs["flag_masks"]).astype("uint64") & width
            for name, mask in zip(str(variable.attrs["flag_meanings"]).split(), masks, strict=False):
                yield name, words, mask


def _screen(observed: np.ndarray, source: Source, variables: Mapping[str, xr.Variable], reading: Reading) -> np.ndarray:
    flags = list(_flags(source, variables))
    names = [name for name, _, _ in flags]
    # SNAP states its own test, as in "c2rcc_flags.Valid_PE && !quality_flags.land", which is then the default.
    expression = str(variables[source.name].attrs.get("valid_pixel_expression", ""))
    terms = [re.fullmatch(r"\s*(!|not )?\s*\w+\.(\w+)\s*", term) for term in re.split("&&| and ", expression)]
    if expression and not all(terms):
        reading.warnings.append(f"Its valid-pixel expression '{expression}' is not applied; choose --flags.")
        terms = []
    required = {term[2] for term in terms if term and not term[1]}
    usual = {*DEFAULT_FLAGS.split(), *_ALGORITHM_FLAGS.get(source.name.upper(), "").split()}
    chosen = _chosen(reading.flags, {term[2] for term in terms if term} or usual, names)

    good, removed = observed.copy(), {}
    for name, words, mask in (flag for flag in flags if flag[0] in chosen):
        bad = observed & (((words & mask) != 0) != (name in required))
        good &= ~bad
        if bad.any():
            removed[f"not {name}" if name in required else name] = int(bad.sum())
    counts = ", ".join(f"{name} {count:,}" for name, count in sorted(removed.items(), key=lambda item: -item[1]))
    message = f"{good.sum():,} of {observed.sum():,} pixels pass the quality flags."
    if removed:
        worst = max(removed, key=lambda name: removed[name]).removeprefix("not ")
        message += f" Flagged: {counts}. To change that, pass --flags default,-{worst} or a list of flags, or none."
    (reading.warnings if good.sum() < 0.5 * observed.sum() else reading.notes).append(
        message if flags else "It has no quality flags, so every pixel is used."
    )
    for name, words, mask in flags if reading.flags is None else ():
        if name in usual and (doubtful := np.count_nonzero(good & ((words & mask) != 0))):
            reading.warnings.append(
                f"{doubtful:,} pixels pass the file's own test but are flagged {name}. To leave them out, "
                f"pass --flags default,{name}."
            )
    return good


def _chosen(option: str | None, default: set[str], names: list[str]) -> set[str]:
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
