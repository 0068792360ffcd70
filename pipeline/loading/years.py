"""A periodic year: the order in which its loads and its chlorophyll settle the reference period between them.

The loads are read first, since a step in them starts the period. The chlorophyll's dates then give its years, and those
give the usual loads.
"""

from dataclasses import dataclass
from typing import NamedTuple

from planktide.grids.readers.sources.over_time import Points
from planktide.inputs.reference import Record
from planktide.inputs.runs import GriddedZones, Provenance
from planktide.inputs.waters import Bay, LoadHistory, SeaMaps
from planktide.loading.calibrations import baseline_to_be_observed, fitted_loads
from planktide.loading.reference.loads import LoadRecord
from planktide.loading.reference.period import PeriodRule, ReferencePeriod, check_is_recent
from planktide.loading.sources import monthly_loads, usual_year
from planktide.loading.timeline import Timeline
from planktide.models.declaration.model import Model
from planktide.scenario.options import Scenario
from planktide.scenario.values import months_of_season


@dataclass(frozen=True)
class PeriodicYear:
    """Its loads, before the chlorophyll is read."""

    loads: LoadRecord
    history: LoadHistory | None
    rule: PeriodRule
    baseline: str | None  # the input that a dated series anchors, so that today's level is the observed one
    is_for_a_fit: bool  # which takes the whole record

    @classmethod
    def of(
        cls, scenario: Scenario, model: Model, table: Points | None, provenance: Provenance, is_for_a_fit: bool
    ) -> "PeriodicYear | None":
        """None for a model whose year is not periodic."""
        if not (model.repeats and model.source and table):
            return None
        usual, history = usual_year(table)
        provenance.add(files=usual.files, notes=usual.notes, warnings=usual.warnings)
        listed = monthly_loads(usual, history)
        loads = LoadRecord(model.source, usual, listed, fitted_loads(scenario, model, listed), scenario.outliers)
        season = months_of_season(scenario.season) if scenario.season else ()
        rule = PeriodRule(is_named=True) if is_for_a_fit else PeriodRule(season, bool(scenario.time), loads.step_years)
        return cls(
            loads, history, rule, None if model.level_state else baseline_to_be_observed(scenario, model), is_for_a_fit
        )

    def sources(self, period: ReferencePeriod | None, has_a_series: bool, provenance: Provenance) -> Points:
        """There is no `period` where a calibration gives the level."""
        if self.is_for_a_fit:
            return self.loads.points
        if period and has_a_series:
            check_is_recent(period)
        return self.loads.during(period, self.rule, self.baseline if has_a_series else None, provenance)


class LoadedWater(NamedTuple):
    """A sea or a bay, and the times that its data are of."""

    cells: SeaMaps | Bay
    zones: GriddedZones
    timeline: Timeline
    year: PeriodicYear | None = None
    record: Record | None = None  # of its reference period
    is_other_water: bool = False  # than the calibration's
