"""What the times and the steps of a single cell's plan are called."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from planktide.grids.time.date_text import DAY_FIRST, parse_date
from planktide.grids.time.dates import Date, label
from planktide.grids.time.steps import Clock
from planktide.result.fit import FitUse

_MONTHS_IN = {"year": 12, "month": 1}


class Calendar(NamedTuple):
    heading: str
    short: list[str]  # each time, under that heading
    times: list[str]  # each time, in a sentence
    are_ends: bool  # a step has the name of the time at its end, and otherwise of that at its start
    at: str = "in"  # the word before a time
    during: str = "in"  # and before a step

    @classmethod
    def of(cls, times: np.ndarray, axis: str, fit: FitUse | None) -> Calendar:
        """The `times` lie on an `axis`, which is that of the `fit` if there is one."""
        are_ends, last = (fit["counted_after"], fit["last_date"]) if fit else (False, None)
        if last and (start := parse_date(last, DAY_FIRST)) and start.year > 1000:
            unit = axis.split()[0].removesuffix("s") if " since " in axis else "year"
            return cls._dated(start, times - times[0], unit, are_ends)
        short = [f"{time:.6g}" for time in times]
        return cls(axis, short, [f"{axis} {time}" for time in short], are_ends)

    @classmethod
    def _dated(cls, start: Date, elapsed: np.ndarray, unit: str, are_ends: bool) -> Calendar:
        """Steps that are whole calendar years or months are named as those. Any others are named by their dates."""
        months = elapsed * _MONTHS_IN.get(unit, 0)
        first = start.morrow if start.morrow.day == 1 else start  # a count on a period's last day is of its end
        for period, code in (("year", "M8[Y]"), ("month", "M8[M]")):
            begins = first.as_numpy().astype(code)
            if begins == first.as_numpy() and np.allclose(np.diff(months), _MONTHS_IN[period]):
                are_ends = are_ends or first != start
                names = [str(begins + place - are_ends) for place in range(len(elapsed))]
                return cls(period, names, names, are_ends)
        seconds = np.array([Clock(0, time, unit, to_the_day=True).edges(start)[1] for time in elapsed])
        code = "M8[D]" if np.diff(seconds).min() >= 24 * 3600 else "M8[s]"
        names = [label(Date.of(moment)) for moment in seconds.astype("M8[s]").astype(code)]
        return cls("date", names, names, False, "on", "after")

    @property
    def steps(self) -> list[str]:
        return self.times[1:] if self.are_ends else self.times[:-1]

    def end_of(self, step: int) -> str:
        return self.times[step + 1] if self.during == "after" else self.steps[step]
