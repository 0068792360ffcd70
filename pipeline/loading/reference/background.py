"""Set a run's sources beside those that its river share was fitted with. Any load that it does not list stays."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from planktide.grids.readers.sources.over_time import plain_name
from planktide.loading.reference.history import PeriodLoads, calendar_means, in_years, yearly_totals, years_with_loads
from planktide.result.tables.loads import MonthlyLoads

_SAME_PLACE = 0.1  # degrees
_ALL_OF_IT = 0.98  # of a fitted load. What is left of it is then another estimate's rounding
_NAMELESS = r"source \d+"


class Match(NamedTuple):
    """Some of the run's sources, and the fitted ones that they are, or are part of."""

    listed: list[int]
    fitted: list[int]
    is_by_name: bool


class Background(NamedTuple):
    """Arrays are along (months, loads, sources): the run's own, and then the background's."""

    names: list[str]  # of the background's
    fitted: list[int]  # their positions among the fitted sources
    observed: np.ndarray
    present: np.ndarray
    usual: np.ndarray  # what the fit had
    mismatch: float  # of the yearly loads that should be the same as the fit's, as a share of all the fit's


def matches(listed: MonthlyLoads, fitted: MonthlyLoads) -> list[Match]:
    """By name, or else by place. In a bay, all is one place. Every fitted source is in one match."""
    names = list(map(plain_name, fitted.names))
    counts = Counter(names)
    by_name = {name: row for row, name in enumerate(names) if counts[name] == 1 and not re.fullmatch(_NAMELESS, name)}
    named: dict[int, list[int]] = {}
    others: list[int] = []
    for row, name in enumerate(map(plain_name, listed.names)):
        (named.setdefault(by_name[name], []) if name in by_name else others).append(row)
    found = [Match(rows, [own], True) for own, rows in named.items()]

    rest = [own for own in range(len(fitted.names)) if own not in named]
    if np.isnan(fitted.lon).all() or np.isnan(listed.lon).all():
        return [*found, Match(others, rest, False)] if rest else found
    places: dict[tuple[float, float], Match] = {}
    for own in rest:
        places.setdefault((fitted.lon[own], fitted.lat[own]), Match([], [], False)).fitted.append(own)
    (lon, lat), at = np.reshape(list(places), (-1, 2)).T, list(places.values())
    for row in others if places else ():
        distances = np.hypot((lon - listed.lon[row] + 180) % 360 - 180, lat - listed.lat[row])
        if distances.min() < _SAME_PLACE:
            at[distances.argmin()].listed.append(row)
    return found + at


def background_of(listed: MonthlyLoads, own: PeriodLoads, fitted: MonthlyLoads, theirs: PeriodLoads) -> Background:
    """`own` and `theirs` are the reference period's means of the `listed` loads and of the `fitted` ones."""
    shared = sorted(set(years_with_loads(listed)) & set(years_with_loads(fitted)))
    compared = [year for year in shared if year in own.years] or shared
    ours, of_the_fit = own.observed, theirs.observed
    if compared:
        ours, of_the_fit = (calendar_means(loads, in_years(loads, compared)) for loads in (listed, fitted))
    by_year = [yearly_totals(loads)[np.isin(loads.years, shared)] for loads in (listed, fitted)] if shared else []

    whole_record, usual, differences = calendar_means(fitted), own.observed.copy(), 0.0
    left, present = np.zeros(theirs.observed.shape[1:]), theirs.present.copy()  # by load and fitted source
    is_shared = np.zeros(len(fitted.names), bool)
    for rows, those, is_by_name in matches(listed, fitted):
        amount, whole = ours[..., rows].sum(axis=(0, 2)), of_the_fit[..., those].sum(axis=(0, 2))
        ratio = np.divide(amount, whole, out=np.full(len(whole), 1.0 * bool(rows)), where=whole > 0)
        if not is_by_name:
            left[:, those] = np.where(ratio < _ALL_OF_IT, 1 - ratio, 0)[:, None]
        if not rows:
            continue
        sizes = own.observed[..., rows].mean(axis=0) + 1e-300
        parts = ratio[:, None] * sizes / sizes.sum(axis=1, keepdims=True)
        as_fitted = whole_record[..., those].sum(axis=2, keepdims=True) * parts
        usual[..., rows] = np.where(((whole > 0) | (amount == 0))[:, None], as_fitted, usual[..., rows])
        present[..., those], is_shared[those] = theirs.observed[..., those], True  # any step is the listed part's
        if (
            np.hypot(listed.lon[rows[0]] - fitted.lon[those[0]], listed.lat[rows[0]] - fitted.lat[those[0]])
            > _SAME_PLACE
        ):
            differences += whole.sum() / 12
        elif not left[:, those].any():
            pair = (by_year[0][:, rows], by_year[1][:, those]) if shared else (amount[None] / 12, whole[None] / 12)
            differences += np.nan_to_num(abs(pair[0].sum(axis=1) - pair[1].sum(axis=1))).mean()

    kept = np.flatnonzero((left * whole_record).any(axis=(0, 1))).tolist()
    arrays = [
        np.concatenate([of_listed, (left * of_fitted)[..., kept]], axis=2)
        for of_listed, of_fitted in ((own.observed, theirs.observed), (own.present, present), (usual, whole_record))
    ]
    is_nameless = is_shared | [bool(re.fullmatch(_NAMELESS, name)) for name in fitted.names]
    names = ["other loads" if is_nameless[row] else fitted.names[row] for row in kept]
    return Background(names, kept, arrays[0], arrays[1], arrays[2], differences / whole_record.mean(axis=0).sum())
