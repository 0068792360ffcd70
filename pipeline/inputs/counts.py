"""The inputs of a fit to counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from planktide.grids.time.dates import Date
from planktide.grids.time.steps import Clock
from planktide.inputs.runs import Provenance
from planktide.models.estimation.counts.squares import Squares


@dataclass(frozen=True)
class Timing:
    """When each count was made, in the model's own unit of time."""

    elapsed: np.ndarray  # since the first of the table's times, for each of them
    labels: list[str]
    dates: list[Date] | None
    clock: Clock  # whose step is the model's unit of time, as the calendar has it
    axis: str  # figures and tables show a time as `origin` plus `stretch` times what has elapsed
    origin: float
    stretch: float

    def shown(self, elapsed: np.ndarray) -> np.ndarray:
        return self.origin + self.stretch * elapsed


@dataclass(frozen=True)
class FitInputs:
    squares: Squares  # the counts, the unknowns with their bounds and guesses, and all that is taken as known
    timing: Timing
    places: np.ndarray  # of the counts' times among the table's
    noise: str
    process_noise: float | None  # its standard deviation; None if that is to be estimated
    counted_after: bool  # each row's count was made after that row's controls
    controls: dict[str, str]  # what is taken of each one's past, in words
    declaration: dict[str, Any] | None  # of the model, unless it is built in
    provenance: Provenance
