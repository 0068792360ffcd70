"""The loads of a periodic year: those of the reference period, of the present and of the plan."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from planktide.errors import RunError
from planktide.grids.readers.sources.over_time import Points, plain_name
from planktide.grids.readers.tables.table import some
from planktide.grids.time.dates import describe_years
from planktide.inputs.reference import Loads, PeriodicLoads
from planktide.inputs.runs import Provenance
from planktide.loading.reference.period import PeriodRule, ReferencePeriod
from planktide.models.declaration.sources import SourceEquations
from planktide.models.loads.background import Background, Match, background_of, matches, remainder
from planktide.models.loads.history import (
    ExtremeYear,
    PeriodLoads,
    Step,
    closed_sources,
    extreme_years,
    lasting_steps,
    loads_of,
    renamed_source,
    trends,
    without_years,
    years_for,
)
from planktide.models.loads.monthly import MonthlyLoads, calendar_means, years_with_loads


@dataclass(frozen=True)
class LoadRecord:
    """A run's sources, and those of any calibration whose river share it takes."""

    source: SourceEquations
    points: Points  # with each calendar month's mean over all their dates
    listed: MonthlyLoads
    fitted: MonthlyLoads | None
    outliers: str | None  # the user's choice

    @cached_property
    def _extremes(self) -> list[ExtremeYear]:
        return [] if self.outliers == "keep" else extreme_years(self.listed)

    @cached_property
    def _ordinary(self) -> MonthlyLoads:
        """The listed loads, less the years that a plan cannot count on cutting again."""
        return without_years(self.listed, self._extremes)

    @cached_property
    def _matches(self) -> list[Match]:
        return matches(self.listed, self.fitted, plain_name) if self.fitted else []

    @cached_property
    def _remainder(self) -> MonthlyLoads | None:
        return remainder(self.listed, self.fitted, self._matches) if self.fitted else None

    @cached_property
    def _steps(self) -> tuple[list[Step], list[Step]]:
        """In the listed sources, and in what those leave of the fitted ones."""
        if not (self.fitted and self._remainder):
            return lasting_steps(self._ordinary), []
        total = calendar_means(self.fitted).mean(axis=0).sum()
        return lasting_steps(self._ordinary, total), lasting_steps(self._remainder, total)

    @property
    def step_years(self) -> list[int]:
        return [step.year for steps in self._steps for step in steps if step.is_large]

    def during(
        self, period: ReferencePeriod | None, rule: PeriodRule, anchored: str | None, provenance: Provenance
    ) -> PeriodicLoads:
        """With no `period`, the whole record stands for today."""
        if names := renamed_source(self.listed):
            old, new = names
            raise RunError(
                f"The loads of {new} begin where those of {old} end, and both would be counted. If they are one "
                f"source, give them one name. If {old} has closed, give it loads of 0 since; or else fill in its later "
                "loads."
            )
        own = self._of_the_period(self._ordinary, self._steps[0], period, rule, provenance)
        self._say_which_years(own.years, period, provenance)
        self._say_which_are_extreme([*own.years, *(period.years if period else ())], rule, provenance)
        whole, points = Background([], own.observed, own.present, own.observed, 0.0), self.points
        if self.fitted and (rest := self._remainder):
            of_the_rest = self._of_the_period(rest, self._steps[1], period, rule, provenance)
            whole = background_of(self.listed, own, self.fitted, of_the_rest, self._matches)
            points = _with_more(points, rest, whole.fitted)
            self._say_which_were_not_fitted(provenance)

        is_background = np.arange(len(points.names)) >= len(self.listed.names)
        if tonnes := whole.present[..., is_background].mean(axis=0).sum():
            provenance.state_basis(
                f"The calibration also had {tonnes / whole.present.mean(axis=0).sum():.0%} of its load from what "
                f"this run does not list: {some(points.names[len(self.listed.names) :])}. That stays, as a "
                "background that cannot be cut."
            )
        if closed := closed_sources(self.listed):
            since = some(f"{self.listed.names[source]} (after {year})" for source, year in closed.items())
            provenance.state_basis(f"Taken as closed, with no load in the table's last two years: {since}.")
        is_untreated = is_background | np.isin(np.arange(len(is_background)), list(closed))
        bounds = {
            name: np.where(is_untreated, 0.0, points.own.get(name, np.nan))
            for name in (f"{control}_{end}" for control in self.source.controls for end in ("min", "max"))
            if is_untreated.any()
        }
        own_values = {key: values for key, values in points.own.items() if key != Points.CHANGE} | bounds
        points = replace(points, loads=self._by_column(whole.present * _growth(points)), own=own_values)
        return PeriodicLoads(
            **{item.name: getattr(points, item.name) for item in fields(Points)},
            present=self._by_column(whole.present),
            observed=self._by_column(whole.observed),
            usual=self._by_column(whole.usual if anchored else whole.observed),
            is_background=is_background,
            anchored=anchored,
            mismatch=whole.mismatch,
        )

    def _of_the_period(
        self,
        loads: MonthlyLoads,
        steps: Sequence[Step],
        period: ReferencePeriod | None,
        rule: PeriodRule,
        provenance: Provenance,
    ) -> PeriodLoads:
        """A step is late if the period began before it. The model then carries the level, unless the user named it."""
        if period is None:
            return loads_of(loads, years_with_loads(loads), [])
        first = period.years[0] if period.years else np.inf
        late = [step for step in steps if step.year > first]
        for step in steps:
            change = (
                f"The load of {loads.names[step.source]} went from {step.before:,.4g} to {step.after:,.4g} t a year by "
                f"{step.year}"
            )
            if step in late and not (step.is_large or rule.is_named):
                provenance.state_basis(f"{change}, so its usual load is its mean since.")
            elif step in late and rule.is_named:
                provenance.warn(f"{change}, which --time leaves out of account. Drop it to plan from today.")
            elif step in late:
                carried = "Too few years are observed since, so the model carries the level to that load."
                provenance.state_basis(f"{change}. {carried} If it will not last, name earlier years with --time.")
            elif step.year == first and step.is_large and not rule.is_named:
                provenance.state_basis(f"{change}, so the reference period starts there.")
        since = max((year for year in self.step_years if year <= first), default=0)
        return loads_of(loads, years_for(loads, period.years, since), [] if rule.is_named else late)

    def _say_which_years(self, years: list[int], period: ReferencePeriod | None, provenance: Provenance) -> None:
        if not years:
            return
        sentence = f"The usual loads are the means of {describe_years(years)}."
        if period and period.years and not set(years) <= set(period.years):
            sentence += " They are the table's last years, since it shares fewer than three with the chlorophyll."
        provenance.state_basis(sentence)
        settled = {*closed_sources(self.listed), *(step.source for step in self._steps[0] if step.year > years[0])}
        for source, (mean, last) in trends(self._ordinary, years).items():
            if source not in settled:
                provenance.state_basis(
                    f"The load of {self.listed.names[source]} has a trend: it is planned for at its mean, "
                    f"{mean:,.4g} t a year, and was {last:,.4g} in the last of those years. Set that beside its "
                    "allowed load, or name fewer years with --time."
                )

    def _say_which_are_extreme(self, years: list[int], rule: PeriodRule, provenance: Provenance) -> None:
        """Of those that would have counted among the `years`."""
        if not years:
            return
        for source, year, load, next_highest in self._extremes:
            if year >= min(years) and (year <= max(years) or not rule.is_named):
                provenance.state_basis(
                    f"The load of {self.listed.names[source]} was {load:,.4g} t in {year}, and at most "
                    f"{next_highest:,.4g} in the years around it, so that year is left out of its usual load. If "
                    "such years recur, pass --outliers keep."
                )

    def _say_which_were_not_fitted(self, provenance: Provenance) -> None:
        matched = {row for match in self._matches for row in match.listed}
        if others := [name for row, name in enumerate(self.listed.names) if row not in matched]:
            provenance.state_basis(
                f"The calibration had no load from {some(others)}, which is taken to discharge already, and so to "
                f"be part of today's level. Give a load that is yet to come as a {Points.CHANGE} of its neighbour."
            )

    def _by_column(self, values: np.ndarray) -> Loads:
        """Loads that are the same in every month have one row, which lets a steady plume be found at once."""
        by_load = zip(self.points.loads, values.swapaxes(0, 1), strict=True)
        return {key: own[0] if np.allclose(own, own[0], 1e-12, 0) else own for key, own in by_load}


def _growth(points: Points) -> np.ndarray | float:
    change = points.own.get(Points.CHANGE)
    if change is None:
        return 1.0
    if (change < -1).any():
        raise RunError(f"A {Points.CHANGE} is below -100%, which would leave less than no load. Correct it.")
    return 1 + np.nan_to_num(np.atleast_2d(change))[:, None]


def _with_more(points: Points, fitted: MonthlyLoads, rows: list[int]) -> Points:
    """With some of the `fitted` sources, which have no values of their own. Their loads are yet to be given."""
    names, lon, lat = [fitted.names[row] for row in rows], fitted.lon[rows], fitted.lat[rows]
    labels = {key: (*own, *[""] * len(rows)) for key, own in points.labels.items()}
    if fitted.segments and Points.SEGMENT in labels:
        labels[Points.SEGMENT] = (*points.labels[Points.SEGMENT], *(fitted.segments[row] for row in rows))
    own = {
        key: np.concatenate([values, np.full((*values.shape[:-1], len(names)), np.nan)], axis=-1)
        for key, values in points.own.items()
    }
    lon, lat = np.append(points.lon, lon), np.append(points.lat, lat)
    return replace(points, names=(*points.names, *names), lon=lon, lat=lat, own=own, dated=None, labels=labels)
