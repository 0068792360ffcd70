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
from scipy.sparse.linalg import splu

from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import lane_table
from planktide.models.transport.mesh import OUTSIDE, Mesh

MOST_EXCHANGED = 0.9  # the share of a cell's water that may leave it in a sub-step; beyond 1, values could go negative
LEAST_SUBSTEPS = 16

_OWN, _WEST, _EAST, _SOUTH, _NORTH = range(5)


def divergence_remover(mesh: Mesh) -> Callable[[np.ndarray], np.ndarray]:
    """The function that makes the least change to fluxes after which as much water leaves each cell as enters it.

    It solves a Poisson equation, whose matrix is factorised here once. Its potential is zero beyond the grid's edge.
    """
    faces, size = mesh.faces, mesh.width
    weights = np.where(faces.is_inner, 1, 2) * faces.conductance  # the edge is half a cell from the centre
    numbers, sides = np.tile(np.arange(len(weights)), 2), np.concatenate([faces.low, faces.high])
    signs, inside = np.repeat([1.0, -1.0], len(weights)), sides != OUTSIDE
    outflow = sparse.csr_array((signs[inside], (sides[inside], numbers[inside])), shape=(size, len(weights)))

    # A body of water that touches no edge has a potential only up to a constant, so one of its cells fixes that.
    bodies, first_cells = np.unique(mesh.bodies, return_index=True)
    open_bodies = mesh.bodies[np.maximum(faces.low, faces.high)[~faces.is_inner]]
    free = np.setdiff1d(np.arange(size), first_cells[~np.isin(bodies, open_bodies)])
    if not len(free):
        return np.zeros_like
    outflow = outflow[free]
    laplacian = (outflow @ sparse.diags_array(weights) @ outflow.T).tocsc()
    factors = splu(laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def remove(fluxes: np.ndarray) -> np.ndarray:
        for _ in range(2):  # the second pass removes what rounding left of a large potential
            fluxes = fluxes - weights * (outflow.T @ factors.solve(outflow @ fluxes))
        return fluxes

    return remove


class Weights(NamedTuple):
    """Of a cell and of its neighbours in one sub-step, as the kernel takes them."""

    tiles: np.ndarray
    seam: np.ndarray

    @property
    def own(self) -> np.ndarray:
        """The share of each cell's water that stays in it."""
        return self.own_by_tile.ravel()

    @property
    def own_by_tile(self) -> np.ndarray:
        """The same, as a view of `tiles`."""
        return self.tiles[_OWN::5]


@dataclass(frozen=True)
class Flow:
    """Fluxes with no divergence, and diffusion, during one step of a model."""

    mesh: Mesh
    fluxes: np.ndarray  # through `mesh.faces`
    diffusivity: np.ndarray | float  # in m2/s, at those faces
    seconds: float
    carries_steady_plumes: bool = False  # which lose no spreading to a forward step, so none is made up for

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
        return exchange + self.fluxes / 2, exchange - self.fluxes / 2

    def _leaving(self, upward: np.ndarray, downward: np.ndarray) -> np.ndarray:
        """The share of each cell's water that leaves it in a second."""
        return self._per_area(self._by_cell(upward, downward))

    def _by_cell(self, at_low: np.ndarray, at_high: np.ndarray) -> np.ndarray:
        """The sum over each cell's faces. What belongs outside falls in the last cell, which is never sea."""
        faces, size = self.mesh.faces, self.mesh.width
        return np.bincount(faces.low % size, at_low, size) + np.bincount(faces.high % size, at_high, size)

    def _per_area(self, values: np.ndarray) -> np.ndarray:
        return np.divide(values, 1e6 * self.mesh.areas, out=np.zeros(len(values)), where=self.mesh.areas > 0)

    def weights(self, substeps: int, backward: bool = False) -> Weights:
        """Going `backward` gives the exact adjoint, for adjoints that are per unit of area."""
        mesh, faces, seconds = self.mesh, self.mesh.faces, self.seconds / substeps
        upward, downward = self._rates(seconds)
        weights = np.zeros((5, mesh.width))
        weights[_OWN] = (mesh.areas > 0) - seconds * self._leaving(upward, downward)
        if backward:
            upward, downward = downward, upward
        inner = faces.is_inner
        low, high, across = faces.low[inner], faces.high[inner], faces.is_across_rows[inner]
        weights[np.where(across, _SOUTH, _WEST), high] = seconds * upward[inner] / (1e6 * mesh.areas[high])
        weights[np.where(across, _NORTH, _EAST), low] = seconds * downward[inner] / (1e6 * mesh.areas[low])

        first, last = mesh.seam.T
        seam = np.column_stack([weights[_WEST, first], weights[_EAST, last]])
        weights[_WEST, first] = weights[_EAST, last] = 0
        tiles = lane_table(weights.size // LANES)
        tiles.reshape(-1, 5, LANES)[...] = weights.reshape(5, -1, LANES).swapaxes(0, 1)
        return Weights(tiles, seam)

    def over_the_edge(self, substeps: int) -> tuple[np.ndarray, np.ndarray]:
        """The shares of each cell's water that come in over the grid's edge in a sub-step, and that go out."""
        at_edge = np.where(self.mesh.faces.is_inner, 0, self.fluxes) * self.seconds / substeps
        upward, downward = np.maximum(at_edge, 0), np.maximum(-at_edge, 0)
        return self._per_area(self._by_cell(downward, upward)), self._leaving(upward, downward)

    def actual_diffusivity(self, substeps: int) -> np.ndarray:
        """For each cell, the most that any of its faces spreads a patch, in m2/s. Upwind differences add to it."""
        faces, seconds = self.mesh.faces, self.seconds / substeps
        spreading = (self._exchange(seconds) - self._lost_spreading(seconds)) / faces.conductance
        largest, inner = np.zeros(self.mesh.width), faces.is_inner
        for side in (faces.low, faces.high):
            np.maximum.at(largest, side[inner], spreading[inner])
        return largest
