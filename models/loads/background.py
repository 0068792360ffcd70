"""Set a run's sources beside those that its river share was fitted with. Any load that it does not list stays."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from planktide.models.loads.history import PeriodLoads
from planktide.models.loads.monthly import MonthlyLoads, calendar_means, in_years, yearly_totals, years_with_loads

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

    fitted: list[int]  # the positions of the background's among the fitted sources
    observed: np.ndarray
    present: np.ndarray
    usual: np.ndarray  # what the fit had
    mismatch: float  # of the yearly loads that should be the same as the fit's, as a share of all the fit's


def matches(listed: MonthlyLoads, fitted: MonthlyLoads, plain_name: Callable[[str], str]) -> list[Match]:
    """By their `plain_name`, or else by place. A segment is one place, and so is a bay.

    Every fitted source is in one match.
    """
    names = list(map(plain_name, fitted.names))
    counts = Counter(names)
    by_name = {name: row for row, name in enumerate(names) if counts[name] == 1 and not re.fullmatch(_NAMELESS, name)}
    named: dict[int, list[int]] = {}
    others: list[int] = []
    for row, name in enumerate(map(plain_name, listed.names)):
        (named.setdefault(by_name[name], []) if name in by_name else others).append(row)
    found = [Match(rows, [own], True) for own, rows in named.items()]

    rest = [own for own in range(len(fitted.names)) if own not in named]
    if fitted.segments and listed.segments:
        by_segment: dict[str, Match] = {}
        for own in rest:
            by_segment.setdefault(plain_name(fitted.segments[own]), Match([], [], False)).fitted.append(own)
        for row in others:
            by_segment.get(plain_name(listed.segments[row]), Match([], [], False)).listed.append(row)
        return [*found, *by_segment.values()]
    if np.isnan(fitted.lon).all() or np.isnan(listed.lon).all():
        return [*found, Match(others, rest, False)] if rest else found
    places: dict[tuple[float, float], Match] = {}
    for own in rest:
        places.setdefault((fitted.lon[own], fitted.lat[own]), Match([], [], False)).fitted.append(own)
    (lon, lat), at = np.reshape(list(places), (-1, 2)).T, list(places.values())
    if places:
        for row in others:
            distances = np.hypot((lon - listed.lon[row] + 180) % 360 - 180, lat - listed.lat[row])
            if distances.min() < _SAME_PLACE:
                at[distances.argmin()].listed.append(row)
    return found + at


def _are_dated_alongside(listed: MonthlyLoads, fitted: MonthlyLoads) -> np.ndarray:
    """For each listed source: whether its load changes from year to year, and is known in some of the fit's years."""
    if not len(listed.years):
        return np.zeros(len(listed.names), bool)
    changes = (np.fmax.reduce(listed.values) > np.fmin.reduce(listed.values)).any(axis=(0, 1))
    return np.asarray(changes & ~np.isnan(listed.values[np.isin(listed.years, fitted.years)]).all(axis=(0, 1, 2)))


def remainder(listed: MonthlyLoads, fitted: MonthlyLoads, matched: Sequence[Match]) -> MonthlyLoads:
    """The `fitted` loads, less those of the `listed` that are dated too. Only the fit knows the history of the rest."""
    values = fitted.values.copy()
    names = list(fitted.names)
    is_dated = _are_dated_alongside(listed, fitted)
    alongside = np.full((*values.shape[:-1], len(listed.names)), np.nan)
    if is_dated.any():
        alongside[np.isin(fitted.years, listed.years)] = listed.values[np.isin(listed.years, fitted.years)]
    means = calendar_means(listed), calendar_means(fitted)
    for rows, those, is_by_name in matched:
        for row in those:
            if (rows and not is_by_name) or re.fullmatch(_NAMELESS, names[row]):
                names[row] = "other loads"
        if dated := [row for row in rows if is_dated[row]]:
            part = _sum_of(alongside, means[0], dated)
            whole = _sum_of(fitted.values, means[1], those)
            left = 1 - np.divide(part, whole, out=np.ones(whole.shape), where=whole != 0)
            values[..., those] *= np.where(is_by_name | (abs(left) < 1 - _ALL_OF_IT), 0, left)
    return fitted._replace(names=tuple(names), values=values)


def _sum_of(values: np.ndarray, means: np.ndarray, rows: list[int]) -> np.ndarray:
    """Of some sources' monthly `values`. It is known where any of them is, and the others then take their `means`."""
    is_lacking = np.isnan(values[..., rows])
    total = np.where(is_lacking, means[..., rows], values[..., rows]).sum(axis=-1, keepdims=True)
    return np.where(is_lacking.all(axis=-1, keepdims=True), np.nan, total)


def background_of(
    listed: MonthlyLoads, own: PeriodLoads, fitted: MonthlyLoads, rest: PeriodLoads, matched: Sequence[Match]
) -> Background:
    """`own` and `rest` are the reference period's means of the `listed` loads and of the `remainder`."""
    shared = sorted(set(years_with_loads(listed)) & set(years_with_loads(fitted)))
    ours, of_the_fit = own.observed, rest.present
    if compared := [year for year in shared if year in own.years] or shared:
        ours, of_the_fit = (calendar_means(loads, in_years(loads, compared)) for loads in (listed, fitted))
    by_year = [yearly_totals(loads)[np.isin(loads.years, shared)] for loads in (listed, fitted)] if shared else []

    whole_record = calendar_means(fitted)
    is_dated = _are_dated_alongside(listed, fitted)
    differences = 0.0
    observed, usual = own.observed.copy(), own.observed.copy()
    left, left_of_the_fit = np.zeros((2, *whole_record.shape[1:]))  # by load and fitted source
    for rows, those, is_by_name in matched:
        undated = [row for row in rows if not is_dated[row]]
        amount, whole = _totals(ours, rows), _totals(of_the_fit, those)
        ratio = _ratio(amount, whole, 1.0 * bool(rows))
        remaining = _totals(rest.present, those)
        if not is_by_name:
            unlisted = remaining - _totals(own.present, undated)
            left[:, those] = _ratio(unlisted * (unlisted >= (1 - _ALL_OF_IT) * whole), remaining, 1.0)[:, None]
            left_of_the_fit[:, those] = np.where(ratio < _ALL_OF_IT, 1 - ratio, 0)[:, None]
        if not rows:
            continue
        observed[..., undated] *= _ratio(_totals(rest.observed, those), remaining, 1.0)[:, None]  # after a late step
        sizes = own.observed[..., rows].mean(axis=0) + 1e-300
        parts = ratio[:, None] * sizes / sizes.sum(axis=1, keepdims=True)
        as_fitted = whole_record[..., those].sum(axis=2, keepdims=True) * parts
        usual[..., rows] = np.where(((whole > 0) | (amount == 0))[:, None], as_fitted, usual[..., rows])
        moved = np.hypot(listed.lon[rows[0]] - fitted.lon[those[0]], listed.lat[rows[0]] - fitted.lat[those[0]])
        if moved > _SAME_PLACE:
            differences += whole.sum() / 12
        elif not left_of_the_fit[:, those].any():
            pair = (by_year[0][:, rows], by_year[1][:, those]) if shared else (amount[None] / 12, whole[None] / 12)
            differences += np.nan_to_num(abs(pair[0].sum(axis=1) - pair[1].sum(axis=1))).mean()

    background = np.array([left * rest.observed, left * rest.present, left_of_the_fit * whole_record]).clip(0)
    kept = np.flatnonzero(background.any(axis=(0, 1, 2))).tolist()
    observed, present, usual = np.concatenate([[observed, own.present, usual], background[..., kept]], axis=-1)
    return Background(kept, observed, present, usual, differences / whole_record.mean(axis=0).sum())


def _totals(means: np.ndarray, rows: list[int]) -> np.ndarray:
    """Of some sources over the twelve months, for each load."""
    return np.asarray(means[..., rows].sum(axis=(0, 2)))


def _ratio(part: np.ndarray, whole: np.ndarray, otherwise: float) -> np.ndarray:
    return np.asarray(np.divide(part, whole, out=np.full(len(whole), otherwise), where=whole > 0))
