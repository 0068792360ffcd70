"""What is to be solved, and the arrays that come back."""

from dataclasses import dataclass
from enum import IntEnum
from numbers import Integral
from typing import NamedTuple

import numpy as np

from planktide.models.declaration import Model
from planktide.models.errors import ModelError, suggest

MAX_STEPS = 10_000
MAX_STARTS = 1_000


class Status(IntEnum):
    CONVERGED = 0
    NO_DATA = 1
    NOT_CONVERGED = 2
    INFEASIBLE = 3


class Output(NamedTuple):
    dimension: str | None = None  # "step" or "interval", ahead of the cells' own
    dtype: str | None = None  # None is the run's floating-point type
    empty: float = np.nan  # in a cell with no data


@dataclass(frozen=True)
class Problem:
    model: Model
    steps: int
    method: str = "fbsm"
    starts: int = 1
    save: str = "all"

    def __post_init__(self) -> None:
        for name, count, most in (("steps", self.steps, MAX_STEPS), ("starts", self.starts, MAX_STARTS)):
            if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= most:
                raise ModelError(f"{name} is {count!r}, but must be a whole number from 1 to {most:,}.")
        for name, word, known in (("method", self.method, ("fbsm", "sqp")), ("save", self.save, ("all", "final"))):
            if word not in known:
                raise ModelError(f"{name} cannot be {word!r}. {suggest(str(word), known)}")

    @property
    def axes(self) -> dict[str, np.ndarray]:
        if self.save == "final":
            return {"step": np.array([0, self.steps], "int32")}
        return {"step": np.arange(self.steps + 1, dtype="int32"), "interval": np.arange(self.steps, dtype="int32")}

    @property
    def outputs(self) -> dict[str, Output]:
        model, runs = self.model, ("controlled", "uncontrolled")
        outputs = {f"{state}_{run}": Output("step") for state in model.states for run in runs}
        for control in model.controls:
            outputs |= {control: Output("interval")} if self.save == "all" else {f"{control}_mean": Output()}
        outputs |= {name: Output() for name in ("objective_controlled", "objective_uncontrolled", "cost", "residual")}
        outputs |= {
            "status": Output(dtype="int8", empty=Status.NO_DATA),
            "iterations": Output(dtype="int32", empty=0),
            "failed_state": Output(dtype="int8", empty=-1),
            "failed_step": Output(dtype="int16", empty=-1),
        }
        if self.starts > 1:
            outputs |= {"objective_spread": Output(), "starts_disagree": Output(dtype="int8", empty=0)}
        return outputs

    def shape(self, output: Output, cells: tuple[int, ...]) -> tuple[int, ...]:
        return (len(self.axes[output.dimension]), *cells) if output.dimension else cells
