"""What a result says of each map's transport. It is stored among the result's attributes."""

from typing import NotRequired, TypedDict

from planktide.result.sources import SourceRow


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


class LeftOut(TypedDict):
    cause: str
    count: int
    load: float


class SeaDescription(TypedDict):
    cells: int
    cells_filled: int  # of those inside any zones, the ones that are not observed
    cells_outside_zones: int
    cells_without_data: NotRequired[int]  # of lakes and seas in which an input has no value at all; not among `cells`
    diffusivity: float
    substeps: int  # of the water in one step, at most
    # These four come from the check of the steps, which a bay and a map with no data do not have.
    parts: NotRequired[int]  # of a step, between which reaction and transport alternate
    parts_at_first: NotRequired[int]
    change_on_halving: NotRequired[float | None]  # of the answer, when the steps are halved; None if not checked
    shortfalls: NotRequired[list[str]]  # what was asked for and could not be had; they are among the warnings too
    has_currents: bool
    share_without_current: float  # of the area, where the files have no value
    current_change: float  # the root mean square of what removing divergence changed, over that of the currents
    share_grid_diffusion: float  # of the area, where the grid's own diffusion exceeds the diffusivity
    largest_diffusivity: float
    balances: list[Balance]
    sources: list[SourceRow]  # from the result's variables; they are not stored here
    left_out: list[LeftOut]
    rank_agreement: NotRequired[float | None]  # the median rank correlation of a member's ranking with the run's own
    warnings: list[str]


def empty_sea(diffusivity: float, has_currents: bool) -> SeaDescription:
    """That of a map with no data."""
    return SeaDescription(
        cells=0,
        cells_filled=0,
        cells_outside_zones=0,
        diffusivity=diffusivity,
        substeps=0,
        has_currents=has_currents,
        share_without_current=0.0,
        current_change=0.0,
        share_grid_diffusion=0.0,
        largest_diffusivity=diffusivity,
        balances=[],
        sources=[],
        left_out=[],
        warnings=[],
    )
