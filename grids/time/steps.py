"""Match the times of a forcing to the steps of a run, by the calendar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from planktide.grids.errors import GridError
from planktide.grids.time import dates
from planktide.grids.time.dates import DAY, MONTH, Date, Index, Time

_MONTHS_IN = {"month": 1, "year": 12, "yr": 12, "season": 3, "quarter": 3, "decade": 120}
_SECONDS_IN = {"week": 7 * DAY, "day": DAY, "d": DAY, "hour": 3600, "h": 3600, "minute": 60, "second": 1}
_ANY_YEAR = 2001  # for a start that is only a month of a climatology
_STRETCH = 5  # gaps between fields, whose median is the spacing in that part of a series
_LONGEST_BRIDGE = 3  # values or steps in a row that a table may lack


@dataclass(frozen=True)
class Clock:
    """How a run's steps lie in time."""

    steps: int
    length: float  # of a step
    unit: str
    to_the_day: bool = (
        False  # steps of months begin at the very start, as a count's do, and not on its month's first day
    )

    @property
    def _word(self) -> str:
        return self.unit.strip().lower().removesuffix("s")

    @property
    def has_calendar(self) -> bool:
        return self._word in _MONTHS_IN | _SECONDS_IN

    @property
    def seconds(self) -> float | None:
        """The length of a step on average, or None if the unit is not the calendar's."""
        if not self.has_calendar:
            return None
        return self.length * (_SECONDS_IN.get(self._word) or _MONTHS_IN[self._word] * MONTH)

    def edges(self, start: Date) -> np.ndarray:
        """When each of the steps 0 to N begins, and when the last ends, in seconds. Months are calendar months."""
        elapsed = np.arange(self.steps + 2) * self.length
        if self._word in _SECONDS_IN:
            length = _SECONDS_IN[self._word]
            return _seconds(start.start_of("day") if length >= DAY else start) + elapsed * length
        into_month = Clock(1, 1.0, "month").elapsed([start.start_of("month"), start])[1] if self.to_the_day else 0.0
        whole, share = np.divmod(np.round(into_month + elapsed * _MONTHS_IN[self._word], 9), 1)
        first = start.start_of("month").as_numpy().astype("M8[M]") + whole.astype("m8[M]")
        begins, ends = (months.astype("M8[s]").astype(float) for months in (first, first + np.timedelta64(1, "M")))
        return np.round(begins + share * (ends - begins))

    def elapsed(self, moments: Sequence[Date]) -> np.ndarray:
        """How many steps each of the `moments` lies after the first. Months are calendar months."""
        seconds = np.array([_seconds(moment) for moment in moments])
        if self._word in _SECONDS_IN:
            return (seconds - seconds[0]) / (_SECONDS_IN[self._word] * self.length)
        months = seconds.astype("M8[s]").astype("M8[M]")
        begins, ends = (month.astype("M8[s]").astype(float) for month in (months, months + np.timedelta64(1, "M")))
        counted = months.astype(float) + (seconds - begins) / (ends - begins)
        return (counted - counted[0]) / (_MONTHS_IN[self._word] * self.length)


def as_dated(times: Sequence[Time]) -> list[Time]:
    """One row a year or a month is elsewhere taken for all of that period. Here it is, only if it has its first day."""
    return [
        replace(time, span="day")
        if isinstance(time, Date) and not time.cover and time != time.start_of(time.span)
        else time
        for time in times
    ]


class Bridge(list[int]):
    """The positions for a step in a gap: of the few times that it has, or else of those before and after it."""


def positions_by_step(
    times: Sequence[Time], start: Time | None, clock: Clock, needs_last: bool, are_samples: bool = False
) -> list[list[int]]:
    """For each of the steps 0 to N, the positions of the `times` whose mean holds during it.

    Times with no dates, and those of a model whose unit of time is not the calendar's, are taken one to a step. Unless
    the model `needs_last`, which is for the terminal value, the times may end a step early. If they `are_samples`, as
    a table's rows are, each counts in the step that holds its date, and short gaps between them are bridged.
    """
    if times[0].month is None or not clock.has_calendar:
        found = _one_to_a_step(times, start, clock.steps)
        lacking = [f"step {step}" for step in range(len(found))]
    else:
        edges = clock.edges(_start_date(times, start))
        found = _by_the_calendar(times, edges, are_samples)
        lacking = [f"step {step}, from {_label(edge)}" for step, edge in enumerate(edges[:-1])]
    if not found[-1] and not needs_last:
        found[-1] = found[-2]
    for positions, what in zip(found, lacking, strict=True):
        if not positions:
            raise GridError(
                f"it has {dates.describe_times(times)}, and nothing for {what}. The run has {clock.steps} steps, and "
                "its end may need one more value. Give a longer series or a climatology, or fewer --steps."
            )
    return found


def usual_if_lacking(times: Sequence[Time], start: Time | None, clock: Clock) -> tuple[list[list[int]], int]:
    """For each step, the positions of the `times` whose mean holds during it; and how many steps they do not cover.

    Such a step takes the times of its calendar months in all years or, if there are none, all the times.
    """
    is_dated = isinstance(start, Date) and not start.climatological
    begins = (
        start if isinstance(start, Date) else Date(_ANY_YEAR, (start if start is not None else times[0]).month or 1)
    )
    if start is None and isinstance(times[0], Date):
        begins, is_dated = times[0], True
    edges = clock.edges(begins if is_dated else replace(begins, year=_ANY_YEAR))[:-1]
    has_month = start is None or start.month is not None
    own: list[list[int]] = [[]] * clock.steps
    if is_dated or (has_month and is_climatology(times)):
        own = _by_the_calendar(times, edges)
    year = [Date(_ANY_YEAR, month, span="month", climatological=True) for month in range(1, 13)]
    is_yearly = isinstance(times[0], Date) and (times[0].span == "year" or times[0].cover is not None)
    months = np.array([time.month if has_month and not is_yearly else 0 for time in times])
    usual = [np.flatnonzero(np.isin(months - 1, group)).tolist() for group in _by_the_calendar(year, edges)]
    groups = [exact or typical or list(range(len(times))) for exact, typical in zip(own, usual, strict=True)]
    return groups, sum(not group for group in own)


def own_times(times: Sequence[Time], start: Date, clock: Clock) -> list[list[int]]:
    """For each step, the positions of the `times` that hold during it, if any do."""
    return _by_the_calendar(times, clock.edges(start)[:-1])


def is_climatology(times: Sequence[Time]) -> bool:
    return all(time.climatological if isinstance(time, Date) else time.month is not None for time in times)


def _start_date(times: Sequence[Time], start: Time | None) -> Date:
    start = times[0] if start is None else start
    if isinstance(start, Date) and (is_climatology(times) or not start.climatological):
        return start
    if start.month is not None and is_climatology(times):
        return Date(_ANY_YEAR, start.month)
    raise GridError(
        "it has dates, but the run's start has none to match them to. Put one in the name of the first file, as in "
        "chl_2019-05.tif."
    )


def _one_to_a_step(times: Sequence[Time], start: Time | None, steps: int) -> list[list[int]]:
    first = 0
    if times[0].month is not None and start is not None:
        matches = dates.matching(_start_date(times, start), times)
        first = matches[0] if matches else len(times)
    positions = first + np.arange(steps + 1)
    if is_climatology(times) and first < len(times):
        positions %= len(times)
    return [[position] if position < len(times) else [] for position in positions.tolist()]


def _by_the_calendar(times: Sequence[Time], edges: np.ndarray, are_samples: bool = False) -> list[list[int]]:
    """A step takes the times that lie mostly within it or, if there are none, the one that covers its middle."""
    own = [Date(_ANY_YEAR, time.month or 1, span="month") if isinstance(time, Index) else time for time in times]
    positions = np.arange(len(own))
    if is_climatology(times):
        years = range(_date(edges[0]).year - 1, _date(edges[-1]).year + 1)
        own = [replace(date, year=year) for year in years for date in own]
        positions = np.tile(positions, len(years))
    begins, ends = _periods(own, are_samples)
    composites = np.array([date.cover is not None for date in own])
    instants = np.array([_seconds(date) for date in own])
    usual_gap = float(np.median(np.diff(instants))) if len(own) > 1 else DAY
    are_instants = are_samples and not composites.any() and {date.span for date in own} <= {"day", ""}

    found: list[list[int]] = []
    for first, last in pairwise(edges):
        overlap = (np.minimum(ends, last) - np.maximum(begins, first)).clip(0)
        chosen = (overlap > 0) & (overlap >= (ends - begins) / 2)
        chosen &= ~composites | (begins + ends < 2 * last)  # one that is half in each of two steps is the later's
        covered = overlap.sum()
        if are_instants:
            chosen = (first <= instants) & (instants < last)
            covered = max(covered, chosen.sum() * usual_gap)
        if not chosen.any():
            chosen = (begins <= (first + last) / 2) & ((first + last) / 2 < ends)
        found.append(positions[chosen].tolist() if covered >= (last - first) / 2 else [])
        after = int(np.searchsorted(instants, first))
        if are_samples and not found[-1] and after > 0 and instants[-1] >= last:
            if chosen.any():  # the step lies within the series, and what it has is the best that is known
                found[-1] = Bridge(positions[chosen].tolist())
            elif instants[after] - instants[after - 1] <= (_LONGEST_BRIDGE + 1.5) * max(usual_gap, last - first):
                found[-1] = Bridge(positions[after - 1 : after + 1].tolist())
    return found


def weights_in_a_mean(times: Sequence[Time]) -> np.ndarray:
    """How long each of the `times` lasts, so that a series' hours do not outweigh its days. Months count alike."""
    own = [time for time in times if isinstance(time, Date)]
    if len(own) == len(times):
        begins, ends = _periods(own)
        if (lengths := ends - begins).max() >= 2 * lengths.min() > 0:
            return lengths
    return np.ones(len(times))


def unstated_period(times: Sequence[Time], clock: Clock) -> float | None:
    """The days between dates that are months and steps apart, if nothing says what period each one stands for."""
    own = [time for time in times if isinstance(time, Date) and not time.cover and time.span in ("", "day")]
    if len(own) < max(len(times), 2) or not clock.seconds:
        return None
    gap = float(np.median(np.diff([_seconds(date) for date in own])))
    return gap / DAY if gap > 1.5 * max(clock.seconds, MONTH) else None


def _periods(own: Sequence[Date], are_samples: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The seconds at which each date's period begins and ends. With no stated span, it lasts until the next date."""
    instants = np.array([_seconds(date) for date in own])
    usual_gap = float(np.median(np.diff(instants))) if len(own) > 1 else DAY
    covers = np.array([(date.cover.begins, date.cover.ends) for date in own if date.cover])
    if len(covers) == len(own):
        begins, ends = instants + covers[:, 0], instants + covers[:, 1]
        if (ends[:-1] <= begins[1:]).all() or (ends - begins).max() <= 1.5 * usual_gap:  # running means overlap
            return begins, ends
    spans = {date.span for date in own}
    if spans in ({"month"}, {"year"}):
        span = own[0].span
        starts = np.array([date.start_of(span).as_numpy() for date in own]).astype("M8[M]")
        ends = starts + np.timedelta64(1 if span == "month" else 12, "M")
        return starts.astype("M8[s]").astype(float), ends.astype("M8[s]").astype(float)
    days = instants // DAY * DAY
    begins = days if usual_gap >= DAY and (are_samples or np.diff(days).all()) else instants
    gaps, spacing = np.diff(begins), np.full(len(own), usual_gap)
    if len(gaps) >= _STRETCH and not are_samples:  # a stretch of daily fields among hourly ones has no gaps
        nearby = np.median(sliding_window_view(np.pad(gaps, _STRETCH // 2, "reflect"), _STRETCH), axis=1)
        spacing = np.maximum(usual_gap, np.append(nearby, nearby[-1]).clip(max=MONTH))
    gaps = np.append(gaps, spacing[-1])
    return begins, begins + np.where(gaps > 1.5 * spacing, spacing, gaps)


def _seconds(date: Date) -> float:
    return float(date.as_numpy().astype(float))


def _date(seconds: float) -> Date:
    return Date.of(np.datetime64(round(seconds), "s"))


def _label(seconds: float) -> str:
    return dates.label(_date(seconds))


def as_a_year(times: Sequence[Time]) -> list[list[int]] | None:
    """The positions of the `times` in each calendar month, if they have all twelve."""
    own = [dates.month_of(time) for time in times]
    months = [[position for position, its in enumerate(own) if its == month] for month in range(1, 13)]
    return months if all(months) else None


def lies_within_a_step(times: Sequence[Time], start: Time | None, clock: Clock) -> bool:
    """Whether dated `times` fall in the run's period, and span less than one of its steps."""
    first, last = times[0], times[-1]
    if not (isinstance(first, Date) and isinstance(last, Date) and isinstance(start, Date) and clock.seconds):
        return False
    edges = clock.edges(start)
    begins, ends = _seconds(first), _seconds(last)
    if first.cover and last.cover:
        begins, ends = begins + first.cover.begins, ends + last.cover.ends
    return ends - begins < 0.9 * clock.seconds and edges[0] <= _seconds(last) < edges[-2]
