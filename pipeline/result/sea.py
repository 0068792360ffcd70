"""What a result says of each map's transport and sources. It is stored among the result's attributes."""

from typing import NotRequired, TypedDict


class Balance(TypedDict):
    """What became of a drifting state over the whole run. Released plus entered is the sum of the next three."""

    state: str
    run: str
    unit: str
    released: float  # by sources
    entered: float  # over the edge of the grid
    decayed: float  # the net loss within the cells
    left: float
    stored: float  # the end less the start
    error: float  # of that equation, as a share of its largest term


class SourceRow(TypedDict):
    """Loads are in tonnes a year. The outcomes are None where the sea has no result."""

    name: str
    lon: float
    lat: float
    load: float
    moved_km: float
    sea_lon: float  # of the cell that it enters
    sea_lat: float
    zones: list[int]  # those that cover the most of that cell
    rank: int | None  # by value per tonne, among the sources that have a load
    value_per_tonne: float | None  # the benefit of removing one tonne, evenly over the steps, with no treatment
    treatment: list[float] | None  # at each step
    treatment_mean: float | None
    tonnes_removed: float | None  # over the whole run
    cost: float | None
    gain: float | None  # its share of the total
    plan_cost: NotRequired[float | None]
    value_p10: NotRequired[float]  # these five are among the members of an ensemble
    value_p90: NotRequired[float]
    rank_p10: NotRequired[int | None]
    rank_p90: NotRequired[int | None]
    share_first: NotRequired[float]


class LeftOut(TypedDict):
    cause: str
    count: int
    load: float


class SeaDescription(TypedDict):
    cells: int
    cells_filled: int  # of those inside any zones, the ones that are not observed
    cells_outside_zones: int
    diffusivity: float
    substeps: int  # of the water in one step, at most
    has_currents: bool
    share_without_current: float  # of the area, where the files have no value
    current_change: float  # the root mean square of what removing divergence changed, over that of the currents
    share_grid_diffusion: float  # of the area, where the grid's own diffusion exceeds the diffusivity
    largest_diffusivity: float
    balances: list[Balance]
    sources: list[SourceRow]
    left_out: list[LeftOut]
    rank_agreement: NotRequired[float | None]  # the median rank correlation of a member's ranking with the run's own
    warnings: list[str]


def ranked(sources: list[SourceRow]) -> list[SourceRow]:
    """Those that have a rank, the first first."""
    return sorted((row for row in sources if row["rank"]), key=lambda row: row["rank"] or 0)
