"""A water body: some cells of water, which transport a load that decays, and give the adjoint of that.

`network.py` has well-mixed boxes, and `transport/plumes.py` a gridded sea. The cells need not lie on a grid, and
nothing here says how they exchange water. Discharges are in tonnes a year, along (steps, sources).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

AT_ONCE = 4  # discharges, or sums, in one call. In a gridded sea, they share the kernel's loading of the weights

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Tracer(NamedTuple):
    """A substance that decays at one rate, and that nothing in the cells acts on."""

    decay: float  # for each step
    level_of_a_load: float  # the concentration that one tonne a year adds to one km2 in a step


class MassBudget(NamedTuple):
    """What became of a load over a year, as its concentration times km2."""

    released: float
    decayed: float
    left: float


class WeightedSum(NamedTuple):
    """Of a value in some of the cells that are read."""

    cells: np.ndarray  # by their positions among those
    weights: np.ndarray


class LoadTransport(Protocol):
    """The way from the sources' discharge of one tracer to its mean concentration in each step. It is linear."""

    is_steady: bool  # whether the concentration is the same in all steps of the year, under every plan

    def periodic(self, discharges: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """In the periodic steady state of up to `AT_ONCE` discharges, along (discharges, steps, cells)."""

    def everywhere(self, discharge: np.ndarray) -> tuple[np.ndarray, MassBudget]:
        """The same for one discharge in all cells, along (steps + 1, cells); and the year's budget."""

    def following(self, usual: np.ndarray, discharge: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Under a `discharge` of any number of steps, from the periodic steady state of the `usual` one."""

    def adjoint(self, cells: np.ndarray, gradients: np.ndarray, sums: Sequence[WeightedSum]) -> np.ndarray:
        """The exact adjoint of `periodic`, for up to `AT_ONCE` sums of what some `cells` give.

        The `gradients` are of that, in their concentrations, along (steps, cells). Gives those in the discharges,
        along (sums, steps, sources).
        """


Transport = TypeVar("Transport", bound=LoadTransport)


class UsualPlumes(NamedTuple, Generic[Transport]):
    """The periodic steady state of the usual loads. Each list has an entry for each tracer."""

    plumes: list[Transport]
    means: list[np.ndarray]  # along (steps + 1, cells)
    budgets: list[MassBudget]
    change: float | None = None  # of those means, as a share of their total, when any sub-steps are halved


def usual_plumes_by(plumes: list[Transport], untreated: np.ndarray) -> UsualPlumes[Transport]:
    """`untreated` is the usual discharge, along (steps, tracers, sources)."""
    found = [own.everywhere(untreated[:, load]) for load, own in enumerate(plumes)]
    return UsualPlumes(plumes, [means for means, _ in found], [budget for _, budget in found])


class WaterBody(ABC, Generic[Transport]):
    """Cells of water, with the sources that enter them."""

    areas: np.ndarray  # of each cell in km2, and 0 for any that only pads an array

    @abstractmethod
    def usual_plumes(
        self, tracers: Sequence[Tracer], untreated: np.ndarray, has_steady_loads: bool
    ) -> UsualPlumes[Transport]:
        """The transport of each tracer, made accurate enough for the `untreated` discharge, and what that gives.

        That discharge is along (steps, tracers, sources). Loads are steady if no plan makes them differ by step.
        """

    def each(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Independent work on groups of its cells, which a large body does in parallel."""
        return [work(item) for item in items]

    def checkpointed(self, facts: Sequence[object], work: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
        """What `work` gives. A large body keeps that for resuming, under the `facts` that decide it."""
        return work()
