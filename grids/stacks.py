"""Stacks of dates: joined from several files and the tiles of a mosaic, and then selected and composited."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from typing import cast

import numpy as np

from planktide.grids.alignment import align
from planktide.grids.errors import GridError
from planktide.grids.fields import Field, Mean
from planktide.grids.raster import Raster, crop, lattice
from planktide.grids.space import longitudes
from planktide.grids.space.grid import Grid
from planktide.grids.space.regions import as_box, describe_box, widened
from planktide.grids.time import dates
from planktide.grids.time.date_text import month_in
from planktide.grids.time.dates import Date, Index, Span, Time

_SAME_PLACE = 0.5  # the share of the smaller of two undated files in their overlap, beyond which they are not tiles


def stack(rasters: list[Raster]) -> Raster:
    """One raster, on the earliest one's grid extended to hold the others."""
    if len(rasters) == 1:
        return _with_spans(rasters[0])
    for raster in rasters:
        raster.check_date_is_clear()
    if len({raster.dated for raster in rasters}) > 1:
        undated = next(raster.name for raster in rasters if not raster.dated)
        raise GridError(
            f"{undated} has no date, and the other files do. Put one in its name, as in chl_2019-05-01.tif."
        )

    warnings = [warning for raster in rasters for warning in raster.warnings]
    if rasters[0].dated:
        rasters = sorted(rasters, key=lambda raster: raster.times[0])
    else:
        rasters = _by_month(rasters) or _numbered(rasters, warnings)
    grid = _union([raster.grid for raster in rasters])
    for raster in rasters:
        if not raster.grid.lines_up_with(grid):
            warnings.append(f"{raster.name} is resampled (nearest) to the grid of {rasters[0].name}.")

    times, fields = _mosaics(rasters, grid, warnings)
    joined = replace(
        rasters[0],
        grid=grid,
        fields=tuple(fields),
        times=tuple(times),
        files=tuple(dict.fromkeys(file for raster in rasters for file in raster.files)),
        notes=tuple(dict.fromkeys(note for raster in rasters for note in raster.notes)),
        warnings=tuple(dict.fromkeys(warnings)),
        removed=tuple(removed for raster in rasters for removed in raster.removed),
        flagged=sum(raster.flagged for raster in rasters),
        synthetic=any(raster.synthetic for raster in rasters),
    )
    return _with_spans(joined.in_time_order())


def _with_spans(raster: Raster) -> Raster:
    times = tuple(dates.with_spans(raster.times))
    guesses = [guess for guess in dates.guessed_periods(times) if not dates.guessed_periods(raster.times)]
    return replace(raster, times=times, warnings=(*raster.warnings, *guesses))


def _by_month(rasters: list[Raster]) -> list[Raster] | None:
    """Undated files as a climatology, if each is of one month and they are not all of the same."""
    months = [raster.times[0].month or month_in(raster.member or raster.name) for raster in rasters]
    order = sorted({month for month in months if month})
    if len(order) < 2 or not all(months) or any(len(raster.times) > 1 for raster in rasters):
        return None
    return [
        raster.retimed([Index.of_month(order.index(month), month)])
        for raster, month in zip(rasters, months, strict=True)
        if month
    ]


def _numbered(rasters: list[Raster], warnings: list[str]) -> list[Raster]:
    """Undated files, numbered in their order. Those of different places are tiles, and each place is numbered apart."""
    places: list[list[Raster]] = []
    for raster in rasters:
        place = next((place for place in places if _overlap(place[0].grid, raster.grid) > _SAME_PLACE), None)
        if place is None:
            places.append([raster])
        else:
            place.append(raster)
    if len({sum(len(raster.times) for raster in place) for place in places}) > 1:
        places = [rasters]
    if len(places[0]) > 1:
        warnings.append("The files have no dates, so they are numbered in the order given.")

    renumbered = []
    for place in places:
        first = 0
        for raster in place:
            count = len(raster.times)
            renumbered.append(raster.retimed(dates.numbered(first + count)[first:]) if len(place) > 1 else raster)
            first += count
    return renumbered


def _mosaics(rasters: list[Raster], grid: Grid, warnings: list[str]) -> tuple[list[Time], list[Field]]:
    """A field for each time. Fields of one time and one extent stay apart, for the caller to refuse or average."""
    by_time: dict[Time, list[tuple[Grid, Field]]] = {}
    for raster in rasters:
        # By nearest neighbour, since a mean would mix in the zeros that stand for no data.
        for time, field in zip(raster.times, align(raster, grid, "nearest").fields, strict=True):
            by_time.setdefault(time, []).append((raster.grid, field))

    times: list[Time] = []
    fields: list[Field] = []
    tiles = shared_cells = 0
    for time, parts in by_time.items():
        grids, own = [part[0] for part in parts], [part[1] for part in parts]
        if len(parts) > 1 and len({tuple(np.round(tile.box, 6)) for tile in grids}) == len(parts):
            tiles += len(parts)
            shared_cells += sum(round(_overlap(a, b) * min(a.size, b.size)) for a, b in combinations(grids, 2))
            own = [Mean(own, rasters[0].positive)]
        times += [time] * len(own)
        fields += own
    if tiles:
        overlap = (
            f" Where they overlap, in about {shared_cells:,} cells, their values are averaged." if shared_cells else ""
        )
        warnings.append(
            f"{tiles:,} fields of one date and different extents are joined as a mosaic.{overlap} If they are "
            "different dates, put those in their names."
        )
    return times, fields


def _overlap(first: Grid, second: Grid) -> float:
    """The share of the smaller grid's box that lies in the other's."""
    a, b = np.array(first.box), np.array(second.box)
    b[::2] += longitudes.shift_towards(a[::2].mean(), b[::2].mean())
    common = np.maximum(np.minimum(a[2:], b[2:]) - np.maximum(a[:2], b[:2]), 0)
    if first.shares_crs(second) and not first.geographic:
        a, b = np.array(first.bounds), np.array(second.bounds)
        common = np.maximum(np.minimum(a[2:], b[2:]) - np.maximum(a[:2], b[:2]), 0)
    return float(common.prod() / min((a[2:] - a[:2]).prod(), (b[2:] - b[:2]).prod()))


def _union(grids: list[Grid]) -> Grid:
    """The first grid, extended to hold all the others."""
    first = grids[0]
    boxes = np.array([grid.bounds_in(first.crs) for grid in grids])
    if (boxes == boxes[0]).all():
        return first
    (west, south), (east, north) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    if not first.geographic:
        return lattice(first, (west, south, east, north))
    west, east = longitudes.narrowest_span(boxes[:, 0], boxes[:, 2], least_gap=first.x.step / 2)
    union = lattice(first, (west, south, east, north))
    return crop(union, widened((west, -90, east, 90), 0, 0)) or union


def selected(
    raster: Raster, bbox: str | Sequence[float] | None = None, time: object = None, composite: str | None = None
) -> Raster:
    """The part of a stack in a box and at some times, averaged over a period."""
    box = None if bbox is None else as_box(bbox)
    if time is not None:
        raster = _at_times(raster, time)
    if composite:
        raster = _composite(raster, composite)
    if repeated := [later for earlier, later in pairwise(raster.times) if earlier == later]:
        others = f", and {len(repeated) - 1:,} more repeat a date" if len(repeated) > 1 else ""
        advice = f"Remove the repeats from {raster.name}, as xarray's drop_duplicates('time') does."
        if raster.positive:  # a layer or a current takes no --composite
            advice = "Average them with --composite day (in Python, composite='day'), or remove one from the files."
        raise GridError(f"Two fields have the date {dates.label(repeated[0])}{others}. {advice}")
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
    dates.check_none_lies_within_another(raster.times)
    starts: Sequence[Time]
    if period == "all":
        first = raster.times[0]
        start: Time = first if isinstance(first, Date) or len(raster.times) == 1 else dates.Index(first)
        if isinstance(start, Date) and len(raster.times) > 1:
            start = replace(start, cover=None) if start.middle.month == start.month else start.middle.start_of("month")
        starts = [start] * len(raster.times)
    elif raster.dated:
        own = cast(Sequence[Date], raster.times)
        starts = [(date if period == "day" else date.middle).start_of(cast(Span, period)) for date in own]
    else:
        raise GridError(f"{raster.name} has no dates to group by {period}. Use --composite all.")

    groups: dict[Time, list[int]] = {}
    for position, time in sorted(enumerate(starts), key=lambda pair: pair[1]):
        groups.setdefault(time, []).append(position)
    if period != "day" and any(isinstance(time, Date) and time.cover for time in raster.times):
        raster = raster.noting("Each composite of several days counts in the month of its middle.")
    return replace(
        raster,
        times=tuple(dates.with_spans(list(groups)) if period == "day" else groups),
        fields=tuple(Mean([raster.fields[i] for i in group], raster.positive) for group in groups.values()),
        averaged=tuple(tuple(raster.times[i] for i in group) for group in groups.values()),
    ).noting(f"Composite ({period}): the mean of the valid values of {dates.describe_times(raster.times)}.")
