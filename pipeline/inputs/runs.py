"""The inputs of the two workflows that make a plan: optimal control, and least-cost load allocation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from planktide.grids.origins import Origin
from planktide.inputs.cells import CellInputs
from planktide.inputs.reference import Record
from planktide.inputs.waters import Bay, SeaMaps
from planktide.models.ensemble import Ensemble
from planktide.models.solvers.budget import Budget
from planktide.models.targets.measures import Measures
from planktide.result.calibration import ZoneResponse
from planktide.result.description import Missing, RunDescription

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a single cell needs none
    from shapely import MultiPolygon

    from planktide.grids.readers.sources.over_time import Points
    from planktide.grids.space.zones import Zones


def _blank_description() -> RunDescription:
    missing = Missing(outside_zones=0, not_positive=0, layer_gaps={}, out_of_range=0, no_value=0, flagged_pixels=0)
    return RunDescription(notes=[], warnings=[], synthetic=False, budget=[], missing=missing, is_coarse_sea=False)


@dataclass(frozen=True)
class Provenance:
    """Where the inputs came from, and what is to be said of them. It is filled in as they are loaded and surveyed."""

    files: list[Path] = field(default_factory=list)
    description: RunDescription = field(default_factory=_blank_description)

    def add(self, *, files: Iterable[Origin] = (), notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> None:
        """Each is kept once. An object in memory is no file."""
        self.files[:] = dict.fromkeys([*self.files, *(file for file in files if isinstance(file, Path))])
        self._extend("notes", *notes)
        self._extend("warnings", *warnings)

    def warn(self, warning: str) -> None:
        self._extend("warnings", warning)

    def state_basis(self, sentence: str) -> None:
        """Of a load allocation: how its loads, its reference period or its costs were chosen."""
        self._extend("basis", sentence)

    def assume(self, *assumptions: str) -> None:
        """What a load allocation rests on, and its inputs do not show."""
        self._extend("assumptions", *assumptions)

    def _extend(self, key: Literal["notes", "warnings", "basis", "assumptions"], *texts: str) -> None:
        if texts:
            self.description[key] = list(dict.fromkeys([*self.description.get(key, []), *texts]))

    def describe_units(self, points: Points) -> None:
        """Those in which their table gives loads and money."""
        if points.load_unit:
            self.description["load_unit"] = points.load_unit
        if points.currency:
            self.description["currency"] = points.currency


@dataclass(frozen=True)
class GriddedZones:
    """Any zones, with their shapes in the grid's coordinates."""

    as_read: Zones | None = None
    shapes: tuple[MultiPolygon, ...] = ()

    def __len__(self) -> int:
        return len(self.shapes)

    def names_in(self, cells: CellInputs) -> tuple[str, ...]:
        """With no zones, the whole water body is the one, or each of its segments is."""
        return tuple(self.as_read.names) if self.as_read else cells.names if isinstance(cells, Bay) else ("whole sea",)


@dataclass(frozen=True)
class Risks:
    """What is left to chance in a single cell, and how surely its floors must hold."""

    floors: np.ndarray  # of each state; 0 where none is set
    reliability: float | None  # None if the plan keeps only the central path above them
    ranges: Mapping[str, tuple[float, float]]  # of the inputs that are drawn uniformly
    process_noise: np.ndarray  # its standard deviation, in each of any `draws`
    draws: Mapping[str, np.ndarray] = field(default_factory=dict)  # of inputs, from a fit
    first_time: float = 0.0  # a time is shown as this, plus `stretch` times what has elapsed
    stretch: float = 1.0


@dataclass(frozen=True)
class ControlInputs:
    cells: CellInputs
    zones: GriddedZones = field(default_factory=GriddedZones)
    budget: Budget | None = None  # for each map: an amount, or a percentage of the cost with no cap
    has_own_plan: bool = False  # some controls are among the cells' inputs, to be compared with the optimum
    ensemble: Ensemble = field(default_factory=Ensemble)
    dtype: str = "float64"  # of the result
    provenance: Provenance = field(default_factory=Provenance)
    is_verified: bool = True
    risks: Risks | None = None


@dataclass(frozen=True)
class Targets:
    """Each array has a value for every zone or, with no zones, for the whole water body."""

    amounts: np.ndarray  # infinite where there is no target
    are_shares: np.ndarray  # of today's level
    are_named: np.ndarray  # the target was given for this zone, and not for all
    months: tuple[int, ...]  # of the season, if there is one
    reliability: float | None  # the least chance that a year meets each; None if they are for the long-term mean

    @property
    def has_a_level(self) -> bool:
        """Whether any is a level of its own, and not a share of today's."""
        return bool(((self.amounts < np.inf) & ~self.are_shares).any())


@dataclass(frozen=True)
class GivenMeasures:
    measures: Measures
    own_choice: np.ndarray  # in a plan of the user's own; none is chosen if that names none
    set_inputs: frozenset[str]  # those that the user has set for all sources, among which may be a price


@dataclass(frozen=True)
class AllocationInputs:
    cells: SeaMaps | Bay  # of one map at most
    zones: GriddedZones
    targets: Targets
    budget: Budget | None  # an amount, or a percentage of the cost of meeting the targets
    record: Record | None  # of the reference period, if the level is that of the observed input
    evidence: Sequence[ZoneResponse]  # a calibration's cross-validation of the response to loads, if it is of this run
    has_fitted_share: bool
    has_own_plan: bool
    ensemble: Ensemble
    provenance: Provenance
    measures: GivenMeasures | None = None

    dtype: ClassVar[str] = "float64"  # a small source changes a cell by less than single precision could hold
