"""From samples to months: replicates are averaged, then each station's month, and then the stations."""

import numpy as np
import pandas as pd

from planktide.grids.readers.monitoring.samples import Samples
from planktide.grids.time.dates import Date, Time

_LEAST_SHARED = 6  # months with another station, from which a station's usual ratio to the others is told
_CURRENT = 36  # the last months, whose stations are those that the level stands for
_MOST_ROUNDS = 1000


def monthly_levels(samples: Samples) -> Samples:
    """One value for each month that has any, or for each longer period that dates a sample. None may be a gap."""
    day_of, days = pd.factorize(np.fromiter((_start(time, "day") for time in samples.times), object))
    month_of, months = pd.factorize(np.fromiter((_start(day, "month") for day in days), object))
    rows = {"month": month_of[day_of], "station": samples.stations, "day": day_of, "value": samples.values}
    by_day = pd.DataFrame(rows).groupby(["month", "station", "day"])["value"].mean()
    by_month = by_day.groupby(["month", "station"]).mean().unstack().to_numpy()
    is_sampled = ~np.isnan(by_month)
    levels = np.nansum(by_month, axis=1) / (is_sampled @ _usual_ratios(np.nan_to_num(by_month), is_sampled))
    return Samples.of_one_site(list(months), levels)


def _start(time: Time, span: str) -> Time:
    if not isinstance(time, Date) or time.cover or time.span in ("year", "month"):
        return time
    return time.start_of("day" if span == "day" else "month")


def _usual_ratios(values: np.ndarray, is_sampled: np.ndarray) -> np.ndarray:
    """Of each station to the mean of the current ones, by iterative proportional fitting of months and stations.

    A month that lacks some stations then has the mean that it would have had with them.
    """
    is_shared = is_sampled & (is_sampled.sum(axis=1, keepdims=True) > 1)
    is_known = is_shared.sum(axis=0) >= _LEAST_SHARED
    is_used = is_shared & is_known
    is_used &= is_used.sum(axis=1, keepdims=True) > 1
    is_known, ratios = is_used.any(axis=0), np.ones(values.shape[1])
    if not is_known.any():
        return ratios
    is_current = is_known & is_sampled[-_CURRENT:].any(axis=0)
    used = np.where(is_used, values, 0)
    for _ in range(_MOST_ROUNDS):
        levels = used.sum(axis=1) / np.maximum(is_used @ ratios, 1e-300)
        before, ratios = ratios, np.where(is_known, used.sum(axis=0) / np.maximum(levels @ is_used, 1e-300), 1)
        ratios[is_known] /= ratios[is_current if is_current.any() else is_known].mean()
        if np.allclose(ratios, before, 1e-10, 0):
            break
    return ratios
