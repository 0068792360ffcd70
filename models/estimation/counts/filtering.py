"""The likelihood of some counts under a state-space model, from an extended Kalman filter in logarithms.

After each step, or over each unit of an ODE's time, every state is multiplied by exp(process noise). A count is then
off by its observation error.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from planktide.models.compiler.tables import lane_table, table, zeros
from planktide.models.estimation.counts.paths import Paths
from planktide.models.estimation.counts.squares import Counts, Squares

_MOST_PIECES = 400  # into which an ODE's own steps cut the period
_UNKNOWN_START = 10.0  # its standard deviation, in multiples of the first count
_BELOW_ZERO = 1e-9  # of the largest count. A state that is further below has no likelihood


class Filtered(NamedTuple):
    """The last dimension of each array is the sets' of values."""

    log_likelihood: np.ndarray
    innovations: np.ndarray  # of each count: how far it lies above its prediction from the earlier ones
    means: np.ndarray  # along (times, states), given the counts up to each time
    covariances: np.ndarray  # along (times, states, states)

    def drawn(self, random: np.random.Generator, time: int) -> np.ndarray:
        """For each set, one draw of the states at a time, from the lognormal distribution that the filter gives."""
        mean = self.means[time].T.clip(0)
        inverse = np.divide(1, mean, out=np.zeros(mean.shape), where=mean > 0)
        relative = np.moveaxis(self.covariances[time], -1, 0) * inverse[:, None] * inverse[..., None]
        variances, directions = np.linalg.eigh(np.nan_to_num(relative, posinf=0, neginf=0))
        logs = np.vecdot(directions, (np.sqrt(variances.clip(0)) * random.standard_normal(mean.shape))[:, None])
        return np.asarray(mean * np.exp(logs.clip(-10, 10))).T


class Filter:
    """Follows the period of some `squares`, and takes in the `heeded` counts. By default that is all of them."""

    def __init__(self, squares: Squares, heeded: Counts | None = None) -> None:
        history, times = squares.history, squares.counts.times
        self.counts = counts = heeded or squares.counts
        steps = np.arange(0, times[-1], history.step)
        self.paths = paths = Paths(
            history, np.append(times, steps[:: -(-len(steps) // _MOST_PIECES)]), squares.fineness
        )
        self._kernel = paths.program("kalman")
        exposures = paths.lengths if history.model.continuous else np.ones(paths.pieces)
        self._pieces = np.column_stack([paths.offsets[:-1], paths.lengths, exposures])
        self._firsts = np.searchsorted(paths.places[counts.when], np.arange(paths.pieces + 2))
        self._values = np.array(counts.detected if counts.in_logarithms else counts.values, float)

        stated, is_first = {*history.free, *history.numbers}, counts.when == 0
        self._unknown_starts = {
            state: value
            for state, value in zip(counts.states[is_first].tolist(), counts.detected[is_first], strict=True)
            if history.model.states[state] not in stated
        }

    @np.errstate(all="ignore")
    def of(self, unknowns: np.ndarray, process: np.ndarray, error: np.ndarray) -> Filtered:
        """Each set is a column of `unknowns`, with standard deviations of `process` noise and observation `error`."""
        paths, counts, states, sets = self.paths, self.counts, self.paths.states, unknowns.shape[1]
        controls = zeros(2 * paths.unknowns, sets)
        start = zeros(states + states**2 + 2, sets)
        controls[: paths.unknowns] = unknowns
        paths.start(unknowns, start)
        for state, count in self._unknown_starts.items():  # which are taken from their first counts
            start[state], start[states + state * (states + 1)] = count, (_UNKNOWN_START * count) ** 2
        start[-2], start[-1] = process**2, error**2

        moments = table((paths.pieces + 1) * (states + states**2), sets)
        innovations = table(2 * len(counts), sets)
        least = counts.next_to_none if counts.in_logarithms else 0.0
        observed = self._firsts, counts.states.astype(np.intp), self._values, counts.are_limits, least
        tables = controls, start, moments, innovations, lane_table(self._kernel.WORK)
        self._kernel.filter_counts(paths.constants, self._pieces, paths.substeps, *observed, *tables)

        misses, variances = innovations[::2], innovations[1::2]
        terms = -(misses**2 / variances + np.log(2 * np.pi * variances)) / 2
        if (limits := counts.are_limits).any():
            terms[limits] = log_ndtr(misses[limits] / np.sqrt(variances[limits]))
        by_time = moments.reshape(paths.pieces + 1, 1 + states, states, sets)
        total, lowest = terms.sum(axis=0), by_time[:, 0].min(axis=(0, 1))
        is_possible = np.isfinite(total + by_time[-1].sum(axis=(0, 1))) & (lowest >= -_BELOW_ZERO * self._values.max())
        return Filtered(np.where(is_possible, total, -np.inf), misses, by_time[:, 0], by_time[:, 1:])
