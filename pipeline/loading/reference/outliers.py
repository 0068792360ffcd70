"""What becomes of outliers among samples and loads. Only the user can say if they are real."""

from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.time import dates
from planktide.models.estimation.outliers import outlying_loads

_MATTERS = 0.01  # of all the loads of a table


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
            if not (is_far := outlying_loads(own)).any():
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
