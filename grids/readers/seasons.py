"""The calendar months that each field of a seasonal climatology stands for."""

import re
from collections.abc import Sequence

import numpy as np

from planktide.grids.errors import GridError
from planktide.grids.readers.options import Reading
from planktide.grids.time.dates import MONTH_NAMES, Date, Time, describe_months, month_number

Seasons = list[list[int]]  # the months of each field, from 1

_INITIALS = "".join(name[0] for name in MONTH_NAMES) * 2
_NORTHERN = {"winter": "DJF", "spring": "MAM", "summer": "JJA", "autumn": "SON", "fall": "SON"}


def names_seasons(dim: str) -> bool:
    return bool(re.fullmatch(r"(clim[a-z]*_?)?(seasons?|quarters?)", dim, re.IGNORECASE))


def from_labels(dim: str, labels: Sequence[str], reading: Reading) -> Seasons:
    """From labels such as DJF, Jan-Mar or winter, or from the numbers of the year's quarters."""
    if dim.lower().startswith("quarter") and list(labels) == ["1", "2", "3", "4"]:
        labels = ["JFM", "AMJ", "JAS", "OND"]
    seasons = [_months(_NORTHERN.get(label.strip().lower(), label.strip())) for label in labels]
    if not (seasons and all(seasons) and _are_apart(seasons)):
        raise GridError(
            f"its seasons ({', '.join(labels) or dim}) do not say which months each one covers. Label them by their "
            "months, as in DJF, MAM, JJA and SON."
        )
    if any(label.strip().lower() in _NORTHERN for label in labels):
        reading.warnings.append(
            "Its seasons are taken as the northern hemisphere's, with winter from December to February. For any "
            "others, label them by their months, as in JFM."
        )
    return seasons


def from_dates(times: Sequence[Time], bounds: Sequence[Time] | None, reading: Reading) -> Seasons | None:
    """The seasons of a climatology of a few dates, by CF's climatological `bounds` if it has them; else None."""
    own = [time for time in times if isinstance(time, Date) and time.climatological]
    if not 1 < len(own) == len(times) < 12:
        return None
    ends = [time for time in bounds or () if isinstance(time, Date)]
    if len(ends) == 2 * len(own):
        # A season ends on its last day, or at the instant after it.
        seasons = [
            _run(first.month, last.month - (last.day == 1)) for first, last in zip(ends[::2], ends[1::2], strict=True)
        ]
        return seasons if _are_apart(seasons) and max(map(len, seasons)) > 1 else None
    if len(own) != 4 or (np.diff(sorted(date.month for date in own)) != 3).any():
        return None
    are_starts = all(date.day == 1 for date in own)
    seasons = [_run(date.month - (not are_starts), date.month + 1 + are_starts) for date in own]
    reading.warnings.append(
        f"Its four dates are taken as the {'first days' if are_starts else 'middles'} of seasons, of which the first "
        f"is {describe_months(seasons[0])}. To change that, add climatological bounds."
    )
    return seasons


def _months(label: str) -> list[int]:
    ends = [month_number(word) for word in re.split(r"\s*(?:[-_/]|\bto\b)\s*", label)]
    if len(ends) > 1 and ends[0] and ends[-1]:
        return _run(ends[0], ends[-1])
    first = _INITIALS.find(label.upper()) + 1
    return _run(first, first + len(label) - 1) if first and len(label) > 1 else []


def _run(first: int, last: int) -> list[int]:
    return [(first - 1 + step) % 12 + 1 for step in range((last - first) % 12 + 1)]


def _are_apart(seasons: Seasons) -> bool:
    return len({month for season in seasons for month in season}) == sum(map(len, seasons))
