"""What is to be solved, and how a cell can end."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from numbers import Integral

import numpy as np

from planktide.models.declaration.model import Model
from planktide.models.errors import ModelError, suggest
from planktide.models.solvers import METHODS, SAVED_STEPS

MAX_STEPS = 10_000
MAX_STARTS = 1_000


class Status(IntEnum):
    CONVERGED = 0
    NO_DATA = 1
    NOT_CONVERGED = 2
    INFEASIBLE = 3


@dataclass(frozen=True)
class Problem:
    """A model with its horizon, and how it is to be solved and kept."""

    model: Model
    steps: int
    method: str = "fbsm"
    starts: int = 1
    save: str = "all"
    floors: tuple[str, ...] = ()  # the states whose floors are set, and so have their price reported
    cell_dims: tuple[str, ...] = ()  # names that no variable of the result may take
    follows_plan: bool = False  # the controls are given among the inputs, and not optimised
    coupled: bool = False  # the cells exchange water
    season: tuple[int, ...] = ()  # in a plan for targets, the steps over which a zone's level is averaged

    @property
    def has_levels(self) -> bool:
        """Whether the result is judged by the model's level, and not by its benefit."""
        return bool(self.season) or self.model.repeats

    @property
    def reported_states(self) -> list[str]:
        """In a bay with no map, the loads are mixed into no known volume, so their levels are left out."""
        fed = self.model.source.loads if self.model.source and not self.coupled else ()
        return [state for state in self.model.reported_states if state not in fed]

    @property
    def season_weights(self) -> np.ndarray:
        """Of each step in a level. With no season, all steps count."""
        counts = np.isin(np.arange(self.steps), self.season or range(self.steps))
        return counts / counts.sum()

    def with_floors_among(self, given: Iterable[str]) -> "Problem":
        """The problem for a run in which the inputs of these names are given."""
        names = set(given)
        return replace(self, floors=tuple(state for name, state in self.model.floors.items() if name in names))

    def __post_init__(self) -> None:
        _check_count("steps", self.steps, MAX_STEPS)
        _check_count("starts", self.starts, MAX_STARTS)
        object.__setattr__(self, "steps", int(self.steps))  # NumPy's integers cannot be stored as JSON
        _check_choice("method", self.method, METHODS)
        _check_choice("save", self.save, SAVED_STEPS)
        if self.method == "sqp" and self.model.steady:
            raise ModelError(f"The method sqp cannot hold {min(self.model.steady)} steady. Use fbsm.")
        if self.model.repeats and self.steps != self.model.steps:
            raise ModelError(
                f"The steps of '{self.model.name}' are the 12 months of a periodic steady state. Drop steps."
            )
        if self.coupled:
            self._check_coupling()

    def _check_coupling(self) -> None:
        model = self.model
        if not (model.drifting or self.season):  # targets join cells even in still water
            advice = model.traits.why_it_cannot_drift or "Declare those that do with State(..., drifts=True)."
            raise ModelError(f"No state of the model '{model.name}' can drift with currents or diffusion. {advice}")
        if model.integers and not self.follows_plan:
            raise ModelError(
                f"Whole numbers are chosen in each cell alone, and these cells are one problem. Drop integer=True from "
                f"{min(model.integers)}."
            )
        if self.method != "fbsm":
            raise ModelError(f"The method {self.method} takes each cell alone, so it cannot follow currents. Use fbsm.")


def _check_count(name: str, count: object, most: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= most:
        raise ModelError(f"{name} is {count!r}, but must be a whole number from 1 to {most:,}.")


def _check_choice(name: str, word: object, choices: tuple[str, ...]) -> None:
    if word not in choices:
        raise ModelError(f"{name} cannot be {word!r}. {suggest(str(word), choices)}")
