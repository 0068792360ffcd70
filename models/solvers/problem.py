"""What is to be solved, and how a cell can end."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from numbers import Integral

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
        if self.coupled:
            self._check_coupling()

    def _check_coupling(self) -> None:
        model = self.model
        if not model.drifting:
            advice = model.traits.why_it_cannot_drift or "Declare those that do with State(..., drifts=True)."
            raise ModelError(f"No state of the model '{model.name}' can drift with currents or diffusion. {advice}")
        if self.method != "fbsm":
            raise ModelError(f"The method {self.method} takes each cell alone, so it cannot follow currents. Use fbsm.")


def _check_count(name: str, count: object, most: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= most:
        raise ModelError(f"{name} is {count!r}, but must be a whole number from 1 to {most:,}.")


def _check_choice(name: str, word: object, choices: tuple[str, ...]) -> None:
    if word not in choices:
        raise ModelError(f"{name} cannot be {word!r}. {suggest(str(word), choices)}")
