"""A single well-mixed box, such as a bay that is known from one series of samples.

A tracer obeys dn/dt = r - k n, where the release r is constant within a step, and the decay k includes any flushing.
With a = (1 - exp(-k)) / k, a step that starts at n ends at exp(-k) n + a r, and has the mean a n + (1 - a) r / k.
"""

import math
from collections.abc import Sequence

import numpy as np

from planktide.models.water.body import MassBudget, Tracer, UsualPlumes, WaterBody, WeightedSum, usual_plumes_by


class BoxTransport:
    """A `LoadTransport` in closed form. Every source enters the one cell."""

    is_steady = False

    def __init__(self, tracer: Tracer, area: float, steps: int, sources: int) -> None:
        self._area, self._sources, self._decay = area, sources, tracer.decay
        self._release = tracer.level_of_a_load / area  # r, for one tonne a year
        self._kept = math.exp(-tracer.decay)
        self._gain = -math.expm1(-tracer.decay) / tracer.decay

        # Both matrices are along (steps, the steps of release), for an r of 1 in that step of every year.
        ages = (np.arange(steps)[:, None] - np.arange(steps) - 1) % steps
        self._at_the_start = self._gain * np.exp(-tracer.decay * ages) / -math.expm1(-tracer.decay * steps)
        self._in_the_mean = self._mean(self._at_the_start, np.eye(steps))

    def _mean(self, start: np.ndarray, release: np.ndarray) -> np.ndarray:
        return self._gain * start + (1 - self._gain) / self._decay * release

    def _releases(self, discharge: np.ndarray) -> np.ndarray:
        return self._release * discharge.sum(axis=-1)

    def periodic(self, discharges: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return (self._releases(discharges) @ self._in_the_mean.T)[..., None][..., cells]

    def everywhere(self, discharge: np.ndarray) -> tuple[np.ndarray, MassBudget]:
        releases = self._releases(discharge)
        means = self._in_the_mean @ releases
        budget = MassBudget(self._area * releases.sum(), self._area * self._decay * means.sum(), left=0.0)
        return np.append(means, means[0])[:, None], budget

    def following(self, usual: np.ndarray, discharge: np.ndarray, cells: np.ndarray) -> np.ndarray:
        releases = self._releases(discharge)
        starts = [self._at_the_start[0] @ self._releases(usual)]
        for release in releases[:-1]:
            starts.append(self._kept * starts[-1] + self._gain * release)
        return self._mean(np.array(starts), releases)[:, None][:, cells]

    def adjoint(self, cells: np.ndarray, gradients: np.ndarray, sums: Sequence[WeightedSum]) -> np.ndarray:
        in_means = np.array([gradients[:, own.cells] @ own.weights for own in sums])
        in_a_tonne = self._release * in_means @ self._in_the_mean
        return np.repeat(in_a_tonne[..., None], self._sources, axis=-1)


class Box(WaterBody[BoxTransport]):
    """Its `area` is in km2. The model gives the depth."""

    def __init__(self, area: float) -> None:
        self.areas = np.array([area])

    def usual_plumes(
        self, tracers: Sequence[Tracer], untreated: np.ndarray, has_steady_loads: bool
    ) -> UsualPlumes[BoxTransport]:
        steps, _, sources = untreated.shape
        return usual_plumes_by([BoxTransport(tracer, self.areas[0], steps, sources) for tracer in tracers], untreated)
