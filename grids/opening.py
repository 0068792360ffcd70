"""Open one or more files as one stack of dates on the canonical grid."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import cast

from planktide.grids import COMPOSITE_PERIODS, dates
from planktide.grids.dates import Date, Span
from planktide.grids.errors import GridError
from planktide.grids.fields import Mean
from planktide.grids.raster import Raster
from planktide.grids.readers.formats import is_product_folder, read_file
from planktide.grids.readers.source import ReadOptions
from planktide.grids.regions import as_box, describe_box
from planktide.grids.stacking import stack

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_NEEDED = {  # by each option that is refused if no file has a use for it
    "depth": "has levels of depth",
    "flags": "is a swath with quality flags",
}


def expand(paths: Paths) -> list[Path]:
    """Absolute paths, with any wildcard filled in: Windows shells and scenario files leave that to us."""
    found = []
    for path in map(str, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if "://" in path:
            raise GridError(
                f"{path} is an address, not a file. Download it first; `planktide fetch` does so for ERDDAP."
            )
        path = str(Path(path).expanduser())
        if in_folder := _netcdf_or_geotiff_in(Path(path)):
            found += in_folder
            continue
        found += [path] if Path(path).exists() else sorted(glob.glob(path)) or [path]  # noqa: PTH207
    if not found:
        raise GridError("No file was given. Name at least one raster.")
    return list(dict.fromkeys(Path(path).absolute() for path in found))


def _netcdf_or_geotiff_in(folder: Path) -> list[str]:
    """The files that a plain folder of downloads stands for."""
    if not folder.is_dir() or is_product_folder(folder):
        return []
    files = (file for file in sorted(folder.iterdir()) if not file.name.startswith("."))
    return [str(file) for file in files if file.suffix.lower() in (".nc", ".nc4", ".tif", ".tiff")]


def open_stack(
    paths: Paths,
    bbox: str | Sequence[float] | None = None,
    time: object = None,
    composite: str | None = None,
    **options: object,
) -> Raster:
    """`options` are the fields of `ReadOptions`. Values at or below zero are kept, for the caller to count."""
    if composite is not None and composite not in COMPOSITE_PERIODS:
        raise GridError(f"The composite cannot be '{composite}'. Choose from: {', '.join(COMPOSITE_PERIODS)}.")
    box = None if bbox is None else as_box(bbox)
    chosen = ReadOptions(**options)  # type: ignore[arg-type]
    rasters = [raster for path in expand(paths) for raster in read_file(path, chosen)]
    for option, needed in _NEEDED.items():
        if getattr(chosen, option) is not None and not any(option in raster.options_used for raster in rasters):
            raise GridError(
                f"--{option} needs a file that {needed}, and {rasters[0].name} is not one. Drop the option."
            )

    return selected(stack(rasters), box, time, composite)


def selected(
    raster: Raster, bbox: str | Sequence[float] | None = None, time: object = None, composite: str | None = None
) -> Raster:
    """The part of a stack in a box and at some times, averaged over a period."""
    box = None if bbox is None else as_box(bbox)
    if time is not None:
        raster = _at_times(raster, time)
    if composite:
        raster = _composite(raster, composite)
    for earlier, later in pairwise(raster.times):
        if earlier == later:
            raise GridError(
                f"Two fields have the date {dates.label(later)}. Leave one out, or average them with --composite day."
            )
    return raster if box is None else raster.cropped(box).noting(f"Cropped to {describe_box(box)}.")


def _at_times(raster: Raster, time: object) -> Raster:
    raster.check_date_is_clear()
    picked = raster.at(dates.pick(raster.times, time))
    by_index = [period for period in dates.periods_in(time) if dates.is_index(period)]
    if by_index and raster.times[0].month is not None:
        months = dates.describe_times(raster.at(dates.pick(raster.times, by_index)).times)
        return picked.warning(
            f"--time {', '.join(by_index)} is a position, counted from 0, and so picks {months}. To pick a month, "
            "name it, as in --time May."
        )
    return picked


def _composite(raster: Raster, period: str) -> Raster:
    if period == "all":
        first = raster.times[0]
        starts = [first if isinstance(first, Date) or len(raster.times) == 1 else dates.Index(first)] * len(
            raster.times
        )
    elif raster.dated:
        starts = [cast(Date, time).start_of(cast(Span, period)) for time in raster.times]
    else:
        raise GridError(f"{raster.name} has no dates to group by {period}. Use --composite all.")

    groups = {start: [i for i, _ in group] for start, group in groupby(enumerate(starts), key=lambda pair: pair[1])}
    return replace(
        raster,
        times=tuple(groups),
        fields=tuple(Mean([raster.fields[i] for i in group], raster.positive) for group in groups.values()),
        averaged=tuple(tuple(raster.times[i] for i in group) for group in groups.values()),
    ).noting(f"Composite ({period}): the mean of the valid values of {dates.describe_times(raster.times)}.")
