"""A few values far above all the others, as a slip of the unit gives. Only the user can say if they are real."""

from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.time import dates

_LEAST_VALUES = 6
_MATTERS = 0.01  # of all the loads of a table


def outlying_samples(values: np.ndarray) -> np.ndarray:
    """Blooms are real: among 53 stations of Tampa Bay and the Chesapeake, the widest such gap is 3.8 times."""
    return _far_above(values, gap=4, medians=10, share=0.02)


def _far_above(values: np.ndarray, gap: float, medians: float, share: float) -> np.ndarray:
    """Those of the highest `share` that are over so many `medians`, and `gap` times as large as all below them."""
    ranked = np.sort(values[values > 0])[::-1]
    if len(ranked) < _LEAST_VALUES:
        return np.zeros(len(values), bool)
    highest = ranked[: max(2, int(share * len(ranked)))]
    is_apart = (highest >= gap * ranked[1 : len(highest) + 1]) & (highest >= medians * np.median(ranked))
    return values >= highest[is_apart].min(initial=np.inf)


def refusal(file: str, finding: str) -> RunError:
    return RunError(
        f"{file} has {finding}. That would decide the plan, and may be a slip of the unit. Correct it, or pass "
        "--outliers drop to count it as a gap, or --outliers keep if it is real."
    )


def without_outlying_loads(points: Points, file: str, choice: str | None) -> Points:
    """Those that are dropped count as gaps. With no `choice`, any is refused."""
    if choice == "keep" or not points.times:
        return points
    loads, filled, warnings = dict(points.loads), dict(points.filled), []
    for key, given in points.loads.items():
        values, gaps = given.copy(), filled[key].copy()
        for source in np.flatnonzero(given.sum(axis=0) > _MATTERS * given.sum()):
            own = np.where(gaps[:, source], 0, given[:, source])
            if not (is_far := _far_above(own, gap=8, medians=50, share=0.1)).any():
                continue
            when = dates.describe_times([points.times[time] for time in np.flatnonzero(is_far)])
            times = own.max() / np.median(own[own > 0])
            finding = f"a load of {points.names[source]} that is {times:,.0f} times its median, at {when}"
            if choice is None:
                raise refusal(file, finding)
            warnings.append(f"{file} has {finding}, which counts as a gap.")
            gaps[:, source] |= is_far
            values[gaps[:, source], source] = given[~gaps[:, source], source].mean()
        loads[key], filled[key] = values, gaps
    return replace(points, loads=loads, filled=filled, warnings=(*points.warnings, *warnings))
