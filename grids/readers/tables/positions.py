"""The position of each row of a table: in degrees however they are written, or in a projection that the user names."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.tables.numbers import exact_numbers, is_amount
from planktide.grids.readers.tables.table import (
    Column,
    ExactNumber,
    Table,
    is_missing,
    listed,
    name_and_unit,
    words_of,
)
from planktide.grids.space import longitudes
from planktide.grids.units import metres_in

if TYPE_CHECKING:  # slow to import, and positions in degrees have no use for it
    import pyproj

OWN_POSITION = ("the longitude", "the latitude")  # the columns that a point file's geometry becomes

_WORDS = {"lon": r"lon|long|lng|longitude|longitud", "lat": r"lat|latitude|latitud"}
_PROJECTED = {"lon": r"x|eastings?", "lat": r"y|northings?"}
_IN_EVERY_AXIS = re.compile("lat|lon|lng|easting|northing|[xy]", re.IGNORECASE)
_LENGTHS = r"m|km|ft|feet"
_HEMISPHERES = {"lon": "EW", "lat": "NS"}
_OTHER_WAY = {"lon": r"\b(w|west)\b", "lat": r"\b(s|south)\b"}
_PARTS = {60: r"\b(min|mins|minutes?)\b", 3600: r"\b(sec|secs|seconds?)\b"}
_AT_THE_WATER = r"\b(out|outfall|outlet|mouth|discharge|dcp|effluent)\b"
_LIMITS = {"lon": longitudes.TURN, "lat": 90}
_NUMBER = r"\d+(?:[.,]\d*)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])?\s*(?P<sign>[-+])?\s*(?P<degrees>{_NUMBER})(?:\s*(?:[°º˚:]|d(?:eg)?|(?<=\d)-(?=\d)))?"
    rf"(?:\s*(?<![\d.,])(?P<minutes>{_NUMBER})(?:\s*(?:[':m]|-(?=\d)))?)?"
    rf"(?:\s*(?<![\d.,])(?P<seconds>{_NUMBER})(?:\s*(?:\"|''|s(?=\s*[NSEW])))?)?\s*(?P<after>[NSEWnew])?"
)
_PLAIN_MARKS = str.maketrans("\u2032\u2019\u00b4\u2033\u201d\u2212\u2013", "'''\"\"--")


class Positions(NamedTuple):
    lon: np.ndarray  # NaN where a row has none
    lat: np.ndarray
    columns: tuple[Column, ...]


@lru_cache(2**12)
def axis_named(heading: str) -> str | None:
    """Whether a heading names a longitude or a latitude, or else an x or a y, which count as those."""
    if not _IN_EVERY_AXIS.search(heading):  # which spares the many cells of data that are asked about
        return None
    name = name_and_unit(heading)[0]
    words = words_of(name).split()
    for kind, pattern in _WORDS.items():
        in_words = any(re.fullmatch(pattern, word) for word in words) and not re.search(
            r"\blong term\b", " ".join(words)
        )
        if role(name, {}) == kind or in_words:
            return kind
    for kind, pattern in _PROJECTED.items():
        if role(name, {}) == pattern[0] or re.fullmatch(
            rf"((utm|point|coord\w*) )?({pattern})( ({_LENGTHS}))?", " ".join(words)
        ):
            return kind
    return None


def has_positions(table: Table) -> bool:
    return bool(table.options.position) or all(_candidates(table, kind) for kind in _WORDS)


def read_positions(table: Table) -> Positions:
    """A row whose position cannot be read has none. More than a few such rows are a refusal."""
    columns = dict(zip(_WORDS, _columns(table), strict=True))
    used = [*columns.values()]
    if crs := table.options.crs:
        x, y = (exact_numbers(table, column) * _metres(column, crs) for column in columns.values())
        degrees = dict(zip(_WORDS, in_degrees(x, y, crs), strict=True))
        advice = f"That is no position in {crs}. Check :crs=."
    else:
        degrees = {kind: _degrees(table, column, kind, used) for kind, column in columns.items()}
        advice = "Write {} in degrees or, for projected positions, name their system, as in FILE:crs=EPSG:32617."
    for kind, column in columns.items():
        is_blank = column.rows_where(is_missing)
        is_bad = ~(np.abs(degrees[kind]) <= _LIMITS[kind])
        need = advice.replace("{}", "a longitude" if kind == "lon" else "a latitude")
        if is_bad.any():
            table.check_few(column, is_bad if is_bad.all() else is_bad & ~is_blank, need)
        degrees[kind] = np.where(is_bad, np.nan, degrees[kind])
    is_known = ~np.isnan(degrees["lon"] + degrees["lat"])
    lon, lat = (np.where(is_known, degrees[kind], np.nan) for kind in _WORDS)
    return Positions(lon, lat, tuple(used))


def in_degrees(x: np.ndarray, y: np.ndarray, crs: object) -> tuple[np.ndarray, np.ndarray]:
    from planktide.grids.space.grid import LONLAT, transformer

    return transformer(_system(crs), LONLAT).transform(x, y)


def _system(crs: object) -> pyproj.CRS:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise GridError(f"'{crs}' is no coordinate system that PROJ knows. Give a code such as EPSG:32617.") from error


def _metres(column: Column, crs: str) -> float:
    """The factor from a column's unit, if it states one, to that of the coordinate system."""
    system = _system(crs)
    unit = column.unit or next((word for word in column.words.split() if re.fullmatch(_LENGTHS, word)), "")
    if not (unit and system.is_projected):
        return 1.0
    if not (metres := metres_in(unit)):
        raise GridError(f"{column.name} is in '{unit}', which is no length. Correct that, or drop :crs=.")
    factor = metres / system.axis_info[0].unit_conversion_factor
    return 1.0 if abs(factor - 1) < 1e-5 else factor  # "ft" is the system's own kind of foot


def _candidates(table: Table, kind: str) -> list[Column]:
    """Plain names, else those such as mouth_lon, else x or y. A projection that the user names reverses that order."""
    own = [column for column in table.columns if column.heading == OWN_POSITION[kind == "lat"]]
    named = [column for column in table.columns if column.headings and axis_named(column.headings[-1]) == kind]
    named = [column for column in named if any(re.search(r"\d", cell) for cell in column.sample)] or named
    projected = [column for column in named if not re.search("lat|lon|lng", column.name, re.IGNORECASE)]
    angles = [column for column in named if column not in projected]
    angles = [column for column in angles if not any(re.search(part, column.words) for part in _PARTS.values())]
    plain = [column for column in angles if role(column.name, {}) == kind]
    at_the_water = [column for column in angles if re.search(_AT_THE_WATER, column.words)]
    if table.options.crs and _system(table.options.crs).is_projected:
        return projected or plain or angles
    decimal = [column for column in angles if re.search(r"\b(dec|decimal|dd)\b", column.words)]
    return own or at_the_water or plain or decimal or angles or projected


def _columns(table: Table) -> list[Column]:
    if table.options.position:
        named = table.named(table.options.position, ",")
        if len(named) != 2 or axis_named(named[0].name) == "lat":
            raise GridError(":position= takes two columns: the longitude or x, and then the latitude or y.")
        return named
    lon, lat = (_candidates(table, kind) for kind in _WORDS)
    if not (lon and lat):
        raise GridError(
            f"no line names its longitude and latitude columns; it has {listed(table.columns)}. Name them lon and "
            "lat, or say which they are, as in FILE:position=LON,LAT."
        )
    if len(lon) > 1 or len(lat) > 1:
        raise GridError(
            f"it has several coordinates: {listed(lon + lat)}. Say where the source is, as in "
            f"FILE:position={lon[0].name},{lat[0].name}."
        )
    if lon[0].heading != OWN_POSITION[0]:
        others = [c for c in table.columns if c not in lon + lat and c.headings and axis_named(c.headings[-1])]
        is_outfall = others and re.search(_AT_THE_WATER, lon[0].words)
        (table.warn if is_outfall else table.guess if others else table.note)(
            f"positions are {lon[0].name} and {lat[0].name}"
            + (f", the outfall's, and not {listed(others)}. For those, add :position=LON,LAT." if is_outfall else ".")
        )
    return [lon[0], lat[0]]


def _degrees(table: Table, column: Column, kind: str, used: list[Column]) -> np.ndarray:
    """East and north are positive. Columns of minutes, seconds or hemispheres that go with it are added to `used`."""
    if re.search(r"\b(rad|radians?|km|m|ft|met(er|re)s?)\b", column.unit.lower()):
        raise GridError(f"{column.name} is in {column.unit}. Give degrees, or name a projection: FILE:crs=EPSG:32617.")
    if re.search(r"\bd{2,3} ?mm", words_of(column.heading)) and all(map(is_amount, column.sample)):
        raise GridError(
            f"'{column.heading}' packs degrees and minutes into one number. Write decimal degrees, or set the minutes "
            "apart, as in 38°30'."
        )
    codes, texts = column.distinct
    angles = [_angle(text, kind) for text in texts]
    degrees, has_letter = (np.array(part)[codes] for part in zip(*angles, strict=True))
    if not all(map(is_amount, column.sample)):
        table.note(f"{column.name} is read as an angle: '{column.labels[0]}' is {degrees[0]:.6g} degrees.")

    for other in table.columns[table.columns.index(column) + 1 :][:3]:
        divisor = next((size for size, part in _PARTS.items() if re.search(part, other.words)), None)
        if divisor and (axis_named(other.name) == kind or re.fullmatch(_PARTS[divisor], other.words)):
            part = exact_numbers(table, other)
            degrees = np.copysign(
                np.abs(degrees) + np.where((part >= 0) & (part < 60), part, np.nan) / divisor, degrees
            )
        elif (
            other.sample
            and {cell.upper() for cell in other.sample} <= set(_HEMISPHERES[kind])
            and (axis_named(other.name) == kind or re.search(r"\b(hemi\w*|dir\w*|ns|ew|n s|e w)\b", other.words))
        ):
            signs = pd.Series(other.labels).str.upper().map(dict(zip(_HEMISPHERES[kind], (1, -1), strict=True)))
            degrees = np.abs(degrees) * signs.to_numpy(float)
            has_letter = np.ones(len(table), bool)
        else:
            break
        used.append(other)
        table.note(f"{other.name} is part of {column.name}.")

    heading = words_of(f"{column.heading} {column.unit_below}")
    says_both = re.search(r"\b(e|east)\b" if kind == "lon" else r"\b(n|north)\b", heading)
    if re.search(_OTHER_WAY[kind], heading) and not says_both and not has_letter.all():
        way = "west" if kind == "lon" else "south"
        if not (degrees[~has_letter] > 0).any() or re.search(r"\bneg(ative)?\b", heading):
            table.warn(f"{column.heading} is taken to be negative to the {way}, and its values are kept as they are.")
        else:
            table.note(f"{column.name} is in degrees {way}.")
            degrees = np.where(has_letter, degrees, -degrees)
    return degrees


def _angle(text: str, kind: str) -> tuple[float, bool]:
    """In degrees, or NaN; and whether it names its hemisphere."""
    if isinstance(text, ExactNumber) or re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text), False
    if not (match := _ANGLE.fullmatch(text.translate(_PLAIN_MARKS))):
        return np.nan, False
    written = [part for part in match.group("degrees", "minutes", "seconds") if part]
    parts = [float(part.replace(",", ".")) for part in written]
    letter = ((match["before"] or "") + (match["after"] or "")).upper()
    is_clear = (
        all(part.is_integer() for part in parts[:-1])
        and all(part < 60 for part in parts[1:])
        and letter in ("", *_HEMISPHERES[kind])
        and not (match["sign"] == "-" and letter in ("N", "E"))
        and not (len(parts) == 2 and re.search(r"(\"|'')\s*\w?$", match[0]))  # seconds with no minutes
    )
    size = sum(part / 60**place for place, part in enumerate(parts)) if is_clear else np.nan
    return -size if match["sign"] == "-" or letter in ("S", "W") else size, bool(letter)
