"""The flow through a mesh's faces, and the weights of the finite-volume sub-step that it gives.

A flux is in m2/s, from a face's low side to its high one: a speed times the face's length.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import lane_table
from planktide.models.errors import ModelError
from planktide.models.transport.mesh import OUTSIDE, Mesh

MOST_EXCHANGED = 0.9  # the share of a cell's water that may leave it in a sub-step; beyond 1, values could go negative
LEAST_SUBSTEPS = 16
MOST_FACTORISED = 100_000  # cells

_LEAST_NEAR = 1 / 8  # of a narrow face's exchange, that never leaps, so that odd and even cells stay mixed
_LEAST_TO_LEAP = 256  # times in a step that a cell's water is renewed, by when a patch is over ten cells wide
_NEARLY_ALL = 0.999
_SLIVER = 100  # times as high as it is wide, as a cell of a geographic grid is within 0.6 degrees of a pole
_COARSEST = 2000  # unknowns, on the last level of multigrid

OWN, WEST, EAST, SOUTH, NORTH = range(5)


def divergence_remover(mesh: Mesh) -> Callable[[np.ndarray], np.ndarray]:
    """The function that makes the least change to fluxes after which as much water leaves each cell as enters it.

    It solves a Poisson equation, whose matrix is prepared here once. Its potential is zero beyond the grid's edge.
    """
    faces, size = mesh.faces, mesh.width
    weights = np.where(faces.is_inner, 1, 2) * faces.conductance  # the edge is half a cell from the centre
    # Water that was sent through the slivers at a pole would set the whole sea's sub-steps, so it is sent round them.
    weights *= np.minimum(_SLIVER / faces.conductance, 1) ** 2

    # A body of water that touches no edge has a potential only up to a constant, so one of its cells fixes that.
    bodies, first_cells = np.unique(mesh.bodies, return_index=True)
    is_free = np.ones(size, bool)
    is_free[first_cells[~np.isin(bodies, mesh.bodies[mesh.edge])]] = False
    if not (count := int(np.count_nonzero(is_free))):
        return np.zeros_like
    numbers = np.where(is_free, is_free.cumsum() - 1, count).astype("int32")  # those with no potential come last
    low, high = numbers[faces.low], numbers[faces.high]
    diagonal = (np.bincount(low, weights, count + 1) + np.bincount(high, weights, count + 1))[:count]
    joins = (low < count) & (high < count)
    one_way = sparse.csr_array((-weights[joins], (low[joins], high[joins])), shape=(count, count))
    solve = _poisson_solver(one_way + one_way.T + sparse.diags_array(diagonal))

    def remove(fluxes: np.ndarray) -> np.ndarray:
        for _ in range(2):  # the second pass removes what the first left, by its tolerance or by rounding
            outflow = np.bincount(low, fluxes, count + 1) - np.bincount(high, fluxes, count + 1)
            potential = np.append(solve(outflow[:count]), 0)
            fluxes = fluxes - weights * (potential[low] - potential[high])
        return fluxes

    return remove


def _poisson_solver(laplacian: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """Factors serve many fields of currents quickly, but outgrow the memory in a large sea. That takes multigrid."""
    if laplacian.shape[0] <= MOST_FACTORISED:
        return splu(laplacian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    import pyamg

    matrix = sparse.csr_matrix(laplacian)
    sweeps = [("gauss_seidel", {"sweep": way}) for way in ("forward", "backward")]
    levels = pyamg.ruge_stuben_solver(
        matrix,
        CF=("RS", {"second_pass": True}),
        presmoother=sweeps[0],
        postsmoother=sweeps[1],
        max_coarse=_COARSEST,
        coarse_solver="splu",
    )

    def solve(outflow: np.ndarray) -> np.ndarray:
        potential, unfinished = cg(matrix, outflow, rtol=1e-7, maxiter=500, M=levels.aspreconditioner())
        if unfinished:
            raise ModelError("The currents' divergence could not be removed. Check them for wild values.")
        return potential

    return solve


class Weights(NamedTuple):
    """Of a cell and of its neighbours in one sub-step."""

    by_cell: np.ndarray  # along (batches, the cell and its four sides, lanes)
    seam: np.ndarray  # for each row of `Mesh.across_the_seam`, what its two cells take of each other
    leaps: np.ndarray  # along (`Mesh.leaping_batches`, the second cell to the west and that to the east, lanes)

    @property
    def own(self) -> np.ndarray:
        """The share of each cell's water that stays in it."""
        return self.by_cell[:, OWN].ravel()


@dataclass(frozen=True)
class Flow:
    """Fluxes with no divergence, and diffusion, during one step of a model."""

    mesh: Mesh
    fluxes: np.ndarray  # through `mesh.faces`
    diffusivity: np.ndarray | float  # in m2/s, at those faces
    seconds: float
    carries_steady_plumes: bool = False  # which lose no spreading to a forward step, so none is made up for
    mouths: tuple[np.ndarray, np.ndarray] | None = None  # the cells that sources enter, and their loads

    def substeps(self, multiple: int = 1) -> int:
        """The fewest, as a `multiple`, in which no value can go negative."""
        count = LEAST_SUBSTEPS
        for seconds in (0.0, None):  # shorter sub-steps exchange less, so the second count is safe
            leaving = self._leaving(*self._rates(self.seconds / count if seconds is None else seconds))
            count = max(count, math.ceil(leaving.max() * self.seconds / MOST_EXCHANGED))
        return multiple * math.ceil(count / multiple)

    @cached_property
    def exchanged(self) -> float:
        """How many times, at most, a cell's water is renewed in the step."""
        return float(self._leaving(*self._rates(0.0)).max() * self.seconds)

    def _exchange(self, seconds: float) -> np.ndarray:
        """What crosses each face both ways, besides half of its flux, in a sub-step that lasts so long.

        These are central differences, with Lax and Wendroff's term, which makes up for the spreading that a forward
        step loses. Where they would take a value below zero, at a cell Peclet number above about 2, they are upwind.
        """
        faces = self.mesh.faces
        central = self.diffusivity * faces.conductance + self._lost_spreading(seconds)
        return np.maximum(np.where(faces.is_inner, central, 0), abs(self.fluxes) / 2)

    def _lost_spreading(self, seconds: float) -> np.ndarray:
        return self.fluxes**2 * (0 if self.carries_steady_plumes else seconds) / (2 * self.mesh.faces.area)

    def _rates(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """The water that crosses each face towards its high side, and towards its low one."""
        exchange = self._exchange(seconds)
        for crossed in self.mesh.second_neighbours.faces.T:
            exchange[crossed] -= 2 * self.leaping
        return exchange + self.fluxes / 2, exchange - self.fluxes / 2

    @cached_property
    def leaping(self) -> np.ndarray:
        """What passes both ways along each of `Mesh.second_neighbours`.

        Diffusion between narrow cells can set very short sub-steps for the whole sea. A leap is twice as long as the
        way to a neighbour, and two of them cross each face. So a quarter as much exchange spreads a patch just as fast.

        But leaps would put stripes in a patch that is only a few cells wide, as a plume is at its mouth. So only what a
        cell exchanges beyond the `mouths` of nearly all the load, and beyond all cells that are not narrow, leaps.
        """
        mesh, crossed = self.mesh, self.mesh.second_neighbours.faces
        if not len(crossed):
            return np.empty(0)
        exchange = self._exchange(0.0)
        leaving = self._per_area(self._by_cell(exchange + self.fluxes / 2, exchange - self.fluxes / 2))
        ends = mesh.second_neighbours
        cells = np.column_stack([ends.west, mesh.faces.high[crossed[:, 0]], ends.east])
        allowed = max(np.delete(leaving, cells.ravel()).max(), _LEAST_TO_LEAP / self.seconds)
        if self.mouths and (loads := self.mouths[1]).any():
            at_mouths = np.quantile(leaving[self.mouths[0]], _NEARLY_ALL, weights=loads, method="inverted_cdf")
            allowed = max(allowed, at_mouths)
        excess = (leaving[cells] - allowed) * 1e6 * mesh.areas[cells]
        # Each unit that leaps takes four from each of a cell's two faces, and adds two of its own.
        needed = excess.max(axis=1).clip(0) / 6
        spare = exchange[crossed] - np.maximum(_LEAST_NEAR * exchange[crossed], abs(self.fluxes[crossed]) / 2)
        return np.minimum(needed, spare.min(axis=1) / 4)

    def leapt_shares(self) -> np.ndarray:
        """For each cell, the largest share of the exchange through one of its faces that leaps."""
        faces, shares = self.mesh.faces, np.zeros(self.mesh.width)
        crossed = self.mesh.second_neighbours.faces[self.leaping > 0]
        by_face = 4 * self.leaping[self.leaping > 0, None] / self._exchange(0.0)[crossed]
        for side in (faces.low, faces.high):
            np.maximum.at(shares, side[crossed], by_face)
        return shares

    def _leaving(self, upward: np.ndarray, downward: np.ndarray) -> np.ndarray:
        """The share of each cell's water that leaves it in a second."""
        leaving = self._by_cell(upward, downward)
        for ends in (self.mesh.second_neighbours.west, self.mesh.second_neighbours.east):
            leaving[ends] += self.leaping
        return self._per_area(leaving)

    def _by_cell(self, at_low: np.ndarray, at_high: np.ndarray) -> np.ndarray:
        """The sum over each cell's faces. What belongs outside falls in the last cell, which is never sea."""
        faces, size = self.mesh.faces, self.mesh.width
        sums = np.bincount(faces.low % size, at_low, size) + np.bincount(faces.high % size, at_high, size)
        return sums.astype(float, copy=False)  # with no faces, they would be whole numbers

    def _per_area(self, values: np.ndarray) -> np.ndarray:
        return np.divide(values, 1e6 * self.mesh.areas, out=np.zeros(len(values)), where=self.mesh.areas > 0)

    def weights(self, substeps: int) -> Weights:
        mesh, faces, seconds = self.mesh, self.mesh.faces, self.seconds / substeps
        upward, downward = self._rates(seconds)
        weights = np.zeros((5, mesh.width))
        weights[OWN] = (mesh.areas > 0) - seconds * self._leaving(upward, downward)
        inner = faces.is_inner
        low, high, across = faces.low[inner], faces.high[inner], faces.is_across_rows[inner]
        weights[np.where(across, SOUTH, WEST), high] = seconds * upward[inner] / (1e6 * mesh.areas[high])
        weights[np.where(across, NORTH, EAST), low] = seconds * downward[inner] / (1e6 * mesh.areas[low])

        first, last = mesh.seam.T
        seam = np.column_stack([weights[WEST, first], weights[EAST, last]])
        weights[WEST, first] = weights[EAST, last] = 0
        by_cell = lane_table(weights.size // LANES).reshape(-1, 5, LANES)
        by_cell[...] = weights.reshape(5, -1, LANES).swapaxes(0, 1)
        over_the_seam, leaps = self._weights_of_leaps(seconds)
        return Weights(by_cell, np.vstack([seam, over_the_seam]), leaps)

    def _weights_of_leaps(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Of those that cross the seam, and of the others, as `Weights` holds them."""
        mesh, crosses = self.mesh, self.mesh.second_neighbours.crosses_the_seam
        takers = np.column_stack([mesh.second_neighbours.east, mesh.second_neighbours.west])
        taken = seconds * self.leaping[:, None] / (1e6 * mesh.areas[takers])
        by_batch = np.zeros((len(mesh.leaping_batches), 2, LANES))
        batches, lanes = np.divmod(takers[~crosses], LANES)
        by_batch[np.searchsorted(mesh.leaping_batches, batches), [0, 1], lanes] = taken[~crosses]
        return taken[crosses], by_batch

    def over_the_edge(self, substeps: int) -> tuple[np.ndarray, np.ndarray]:
        """For the cells of `Mesh.edge`, the shares of their water that come in over it in a sub-step, and go out."""
        faces, edge = self.mesh.faces, self.mesh.edge
        outer = np.flatnonzero(~faces.is_inner)
        cells = np.searchsorted(edge, np.maximum(faces.low[outer], faces.high[outer]))
        inward = np.where(faces.low[outer] == OUTSIDE, 1, -1) * self.fluxes[outer] * self.seconds / substeps
        entering, leaving = (np.bincount(cells, np.maximum(way, 0), len(edge)) for way in (inward, -inward))
        return entering / (1e6 * self.mesh.areas[edge]), leaving / (1e6 * self.mesh.areas[edge])

    def actual_diffusivity(self, substeps: int) -> np.ndarray:
        """For each cell, the most that any of its faces spreads a patch, in m2/s. Upwind differences add to it."""
        faces, seconds = self.mesh.faces, self.seconds / substeps
        spreading = (self._exchange(seconds) - self._lost_spreading(seconds)) / faces.conductance
        largest, inner = np.zeros(self.mesh.width), faces.is_inner
        for side in (faces.low, faces.high):
            np.maximum.at(largest, side[inner], spreading[inner])
        return largest
