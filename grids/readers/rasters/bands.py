"""Tell what a GDAL raster's bands are: dates, a numbered series, variables, or both at once."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from planktide.grids.readers.options import Reading
from planktide.grids.readers.times import date_without_an_axis, decode_times, from_parts, plain_date
from planktide.grids.readers.variables import choose_variable
from planktide.grids.time import date_text
from planktide.grids.time.dates import Date, Index, Time, numbered

_DATE_TAGS = ("date", "time", "date_time", "datetime", "acquisition_date")
_MEANINGLESS = r"b|band"  # names that number the bands and say nothing of what they are


class Band(NamedTuple):
    number: int
    description: str
    stem: str  # the description without its date or its place in a series
    time: Time | None
    place: int | None  # in a numbered series


def terra_sidecar(path: Path) -> tuple[Path, dict[str, list[str]]]:
    """The file in which R's terra keeps each band's time and unit, and what it holds."""
    sidecar = path.with_name(f"{path.name}.aux.json")
    with suppress(OSError, ValueError, AttributeError):
        lists = json.loads(sidecar.read_bytes()).items()
        return sidecar, {key: list(map(str, values)) for key, values in lists if isinstance(values, list)}
    return sidecar, {}


def choose_bands(file: DatasetReader, path: Path, reading: Reading) -> tuple[str, list[int], list[Time] | None]:
    """The variable's name, its bands and their times."""
    numbers = [number for number in file.indexes if file.colorinterp[number - 1] != ColorInterp.alpha]
    bands = [_band(file, number, terra_sidecar(path)[1], reading) for number in numbers]
    groups = _series(bands)

    wanted = str(reading.options.variable)
    by_number = {key: band for band in bands for key in (f"band_{band.number}", str(band.number))}
    alone = [band for band in bands if band.description == wanted]
    if wanted in by_number or (wanted not in groups and len(alone) == 1):
        chosen = [by_number[wanted]] if wanted in by_number else alone
        name = f"band_{chosen[0].number}" if wanted in by_number else wanted
    else:
        name = choose_variable({key: file.tags(group[0].number) for key, group in groups.items()}, reading)
        chosen = sorted(groups[name], key=lambda band: band.place or 0)

    times = [band.time for band in chosen if band.time is not None]
    if len(times) == len(chosen) and isinstance(times[0], Date):
        reading.notes.append("Dates are those of its bands.")
        return name, [band.number for band in chosen], times
    if len(chosen) == 1:
        return name, [chosen[0].number], date_without_an_axis(file.tags(), reading) or times or None
    if len(times) == len(chosen):
        reading.notes.append("Its bands are a climatology by month.")
        return name, [band.number for band in chosen], from_parts({"month": np.array([time.month for time in times])})
    reading.warnings.append(
        f"Its {len(chosen):,} bands have no dates, and are taken to be a series in time. To read one alone, pass "
        f"--variable band_{chosen[0].number}."
    )
    return name, [band.number for band in chosen], numbered(len(chosen))


def _band(file: DatasetReader, number: int, sidecar: dict[str, list[str]], reading: Reading) -> Band:
    tags = file.tags(number)
    description = file.descriptions[number - 1] or tags.get("NETCDF_VARNAME", "")
    time, stem, place = _tagged_time(file, number, sidecar), description, None
    if found := date_text.find_date(description, reading.options.day_order):
        time = found.date if time is None else time
        stem = re.sub(
            r"[\W_]*(?<!\d)\d{4}[\d\W_TZ]*", "_", description[: found.place[0]] + "_" + description[found.place[1] :]
        )
    elif (month := date_text.month_in(description)) and file.count > 1:
        time = Index.of_month(0, month) if time is None else time
        stem = "_".join(word for word in re.split(r"[\W_]+", description) if date_text.month_in(word) is None)
    elif numbered_name := re.fullmatch(r"X?(\d+)(?:[\W_]+(.*))?|(.*?)[\W_]+(\d+)", description):
        place, stem = int(numbered_name[1] or numbered_name[4]), numbered_name[2] or numbered_name[3] or ""
    return Band(number, description, re.sub("_+", "_", stem).strip("_ .-"), time, place)


def _tagged_time(file: DatasetReader, number: int, sidecar: dict[str, list[str]]) -> Time | None:
    tags, shared = file.tags(number), file.tags()
    for dim in (key.removeprefix("NETCDF_DIM_") for key in tags if key.startswith("NETCDF_DIM_")):
        with suppress(ValueError):
            if " since " in shared.get(f"{dim}#units", ""):
                value = np.array([float(tags[f"NETCDF_DIM_{dim}"])])
                times = decode_times(value, shared[f"{dim}#units"], shared.get(f"{dim}#calendar", ""))
                return times[0] if times else None
    if len(sidecar.get("time", [])) == file.count:
        text = re.sub(r"(-00)+$", "", sidecar["time"][number - 1])  # terra writes zeros for the parts that it lacks
        if month := re.fullmatch(r"0000-(\d\d)", text):
            return Index.of_month(0, int(month[1]))
        return date_text.parse_date(text)
    period = date_text.coverage(tags)
    return date_text.first_day(period) if period else plain_date(tags, _DATE_TAGS)


def _series(bands: list[Band]) -> dict[str, list[Band]]:
    """The bands by variable. Bands that share a stem are one variable if they run through time."""
    by_stem: dict[str, list[Band]] = {}
    for band in bands:
        by_stem.setdefault(band.stem, []).append(band)
    groups = {}
    for stem, group in by_stem.items():
        if _run_through_time(group):
            groups[stem or ("dated bands" if group[0].time is not None else "numbered bands")] = group
            continue
        distinct = len({band.description for band in group} - {""}) == len(group)
        groups |= {band.description if distinct else f"band_{band.number}": [band] for band in group}
    return groups


def _run_through_time(group: list[Band]) -> bool:
    if all(band.time is not None for band in group):
        return len({(band.time, band.time.month) for band in group if band.time is not None}) == len(group)
    if len(group) == 1 or re.fullmatch(_MEANINGLESS, group[0].stem, re.IGNORECASE):
        return False
    if len({band.description for band in group}) == 1:
        return bool(group[0].description)
    places = sorted(band.place for band in group if band.place is not None)
    return len(places) == len(group) and places == list(range(places[0], places[0] + len(group))) and places[0] <= 1
