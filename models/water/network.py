"""A network of well-mixed boxes, such as the segments of an estuary. A bay is a network of one.

Each flows to one other or to the sea. Its outflow F is the freshwater that enters it and all above it, and it exchanges
E in each direction with the one below. A tracer obeys dn/dt = A n + r, which is solved exactly over each step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planktide.models.water.body import MassBudget, Tracer, UsualPlumes, WaterBody, WeightedSum, usual_plumes_by

SEA = -1  # in place of the segment below


@dataclass(frozen=True)
class Segments:
    """Each array has a value for every segment."""

    areas: np.ndarray  # km2
    volumes: np.ndarray  # m3
    below: np.ndarray  # the position of the one that it flows to, or `SEA`
    freshwater: np.ndarray  # m3/s, that enters it from the land
    exchange: np.ndarray  # m3/s, with the one below

    @classmethod
    def closed_box(cls, km2: float) -> "Segments":
        """One that is a metre deep, and exchanges no water. A bay is such a box, whose decay includes any flushing."""
        return cls(np.array([km2]), np.array([1e6 * km2]), np.array([SEA]), np.zeros(1), np.zeros(1))

    def outflows(self, freshwater: np.ndarray) -> np.ndarray:
        """For any array of `freshwater` that ends with the segments."""
        passes_on = np.arange(len(self.below))[:, None] == self.below
        return np.asarray(freshwater @ np.linalg.inv(np.eye(len(self.below)) - passes_on).T)

    def rates(self, freshwater: np.ndarray) -> np.ndarray:
        """The matrix by which concentrations change in a second, for a tracer that the sea and the rivers lack."""
        leaving = self.outflows(freshwater) + self.exchange
        inner = np.flatnonzero(self.below != SEA)
        flows = np.diag(-leaving)
        flows[self.below[inner], inner] += leaving[inner]
        flows[inner, self.below[inner]] += self.exchange[inner]
        np.subtract.at(flows, (self.below[inner], self.below[inner]), self.exchange[inner])
        return flows / self.volumes[:, None]


class Step:
    """One step of dn/dt = A n + r with a constant r, by the matrix exponential of an augmented system."""

    def __init__(self, rates: np.ndarray) -> None:
        from scipy.linalg import expm  # slow to import, and a mistake in the inputs is told before that

        count = len(rates)
        augmented = np.eye(3 * count, k=count)
        augmented[:count, :count] = rates
        self._kept, self._gain, self._mean_gain = np.hsplit(expm(augmented)[:count], 3)

    def end(self, start: np.ndarray, release: np.ndarray) -> np.ndarray:
        return np.asarray(self._kept @ start + self._gain @ release)

    def mean(self, start: np.ndarray, release: np.ndarray) -> np.ndarray:
        return np.asarray(self._gain @ start + self._mean_gain @ release)


class NetworkTransport:
    """A `LoadTransport` in closed form, under the mean flows."""

    is_steady = False

    def __init__(self, network: "Network", tracer: Tracer, steps: int) -> None:
        segments, count = network.segments, len(network.areas)
        rates = network.seconds * segments.rates(segments.freshwater)
        self._step, self._decay = Step(rates - tracer.decay * np.eye(count)), tracer.decay
        self._sizes = segments.volumes / 1e6 / network.depth if network.depth else segments.areas
        self._leaving = -self._sizes @ rates  # to the sea in a step, for a concentration of 1 in each segment
        # r in each segment, for one tonne a year of each source
        self._release = (np.arange(count)[:, None] == network.entered) * tracer.level_of_a_load / self._sizes[:, None]

        # Each column is the response to an r of 1 in one step and segment, of every year.
        releases = np.eye(steps * count).reshape(steps, count, -1)
        nothing = np.zeros((count, steps * count))
        kept = np.linalg.matrix_power(self._step.end(np.eye(count), np.zeros((count, count))), steps)
        self._at_the_start = np.linalg.solve(np.eye(count) - kept, self._follow(nothing, releases)[1])
        self._in_the_mean = self._follow(self._at_the_start, releases)[0].reshape(steps * count, -1)

    def _follow(self, start: np.ndarray, releases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of each step, and the concentrations after the last."""
        means = np.empty(releases.shape)
        for step, release in enumerate(releases):
            means[step] = self._step.mean(start, release)
            start = self._step.end(start, release)
        return means, start

    def periodic(self, discharges: np.ndarray, cells: np.ndarray) -> np.ndarray:
        releases = discharges @ self._release.T
        return (releases.reshape(len(releases), -1) @ self._in_the_mean.T).reshape(releases.shape)[..., cells]

    def everywhere(self, discharge: np.ndarray) -> tuple[np.ndarray, MassBudget]:
        (means,) = self.periodic(discharge[None], np.arange(len(self._sizes)))
        released = self._sizes @ self._release @ discharge.sum(axis=0)
        total = means.sum(axis=0)
        budget = MassBudget(float(released), float(self._decay * self._sizes @ total), float(self._leaving @ total))
        return np.concatenate([means, means[:1]]), budget

    def following(self, usual: np.ndarray, discharge: np.ndarray, cells: np.ndarray) -> np.ndarray:
        start = self._at_the_start @ (usual @ self._release.T).ravel()
        return self._follow(start, discharge @ self._release.T)[0][:, cells]

    def adjoint(self, cells: np.ndarray, gradients: np.ndarray, sums: Sequence[WeightedSum]) -> np.ndarray:
        in_means = np.zeros((len(sums), len(gradients), len(self._sizes)))
        for row, own in zip(in_means, sums, strict=True):
            row[:, cells[own.cells]] = gradients[:, own.cells] * own.weights
        return np.asarray((in_means.reshape(len(sums), -1) @ self._in_the_mean).reshape(in_means.shape) @ self._release)


class Network(WaterBody[NetworkTransport]):
    """Each source has `entered` one segment. A step lasts so many `seconds`.

    A tracer's dilution is stated for the model's own `depth` in metres, which each segment's replaces. There is none
    for a tracer that is an amount for each km2.
    """

    def __init__(self, segments: Segments, entered: np.ndarray, seconds: float, depth: float | None) -> None:
        self.segments, self.entered, self.seconds, self.depth = segments, entered, seconds, depth
        self.areas = segments.areas

    def usual_plumes(
        self, tracers: Sequence[Tracer], untreated: np.ndarray, has_steady_loads: bool
    ) -> UsualPlumes[NetworkTransport]:
        return usual_plumes_by([NetworkTransport(self, tracer, len(untreated)) for tracer in tracers], untreated)
