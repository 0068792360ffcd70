"""`plankton-outfalls` written out again in jitted JAX, whose gradient comes from automatic differentiation.

It takes the same finite-volume scheme and sub-steps as planktide, and so has the same accuracy. It is spared what a
careful author would spare it: the currents arrive without divergence, and the untreated pollutant is worked out once.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

jax.config.update("jax_enable_x64", True)

STEPS, PARTS, LIMIT = 12, 8, 50


def stencil(areas: np.ndarray, east: np.ndarray, north: np.ndarray, mixing: Any, seconds: float) -> np.ndarray:
    """The weights of a cell, of its four neighbours and of the water outside. Land has an area of zero.

    `east` and `north` are the fluxes through the faces, and `mixing` the diffusivity times their conductances.
    """
    beside, above = np.pad(areas, [(0, 0), (1, 1)]), np.pad(areas, [(1, 1), (0, 0)])
    weights, outside, leaving = [], np.zeros(areas.shape), np.zeros(areas.shape)
    for axis, flux, mix, padded in ((1, east, mixing[0], beside), (0, north, mixing[1], above)):
        low, high = np.delete(padded, -1, axis), np.delete(padded, 0, axis)
        inner = (low > 0) & (high > 0)
        exchange = np.maximum(inner * (mix + flux**2 * seconds / np.maximum(low + high, 1)), abs(flux) / 2)
        upward, downward = exchange + flux / 2, exchange - flux / 2
        weights += [np.delete(inner * upward, -1, axis), np.delete(inner * downward, 0, axis)]
        outside += np.delete(~inner * upward, -1, axis) + np.delete(~inner * downward, 0, axis)
        leaving += np.delete(downward, -1, axis) + np.delete(upward, 0, axis)
    scale = np.where(areas > 0, seconds / np.maximum(areas, 1), 0)
    return np.array([(areas > 0) - scale * leaving, *(scale * weight for weight in (*weights, outside))])


class JaxSea:
    """`areas` are in m2, `cells` are the sources' rows and columns, and `p` has the model's parameters."""

    def __init__(
        self,
        weights: np.ndarray,
        substeps: int,
        areas: np.ndarray,
        chlorophyll: np.ndarray,
        cells: tuple[np.ndarray, np.ndarray],
        loads: np.ndarray,
        p: Mapping[str, float],
        unroll: int = 1,
        checkpoint: bool = False,
    ) -> None:
        self.loads, self.shape, self.price = loads, areas.shape, p["treatment_price"]
        own, west, east, south, north, outside = map(jnp.asarray, weights)
        half, h = substeps // (2 * PARTS), 1 / PARTS
        per_substep = loads / 12 * 1e9 / (areas[cells] * p["mixed_depth"]) / substeps
        halfway = np.exp(-p["decay"] * h / 2)
        worth = p["carbon_to_chlorophyll"] * np.nan_to_num(chlorophyll) * areas / 1e6

        def move(c: Any, added: Any) -> Any:
            def substep(c: Any, _: Any) -> Any:
                wide = jnp.pad(c, 1)
                mixed = own * c + west * wide[1:-1, :-2] + east * wide[1:-1, 2:]
                return mixed + south * wide[:-2, 1:-1] + north * wide[2:, 1:-1] + added, None

            return jax.lax.scan(substep, c, None, half, unroll=unroll)[0]

        def move_pollutant(c: Any, w: Any) -> Any:
            added = jnp.zeros(areas.shape).at[cells].add(per_substep * (1 - w))
            return move(c + added / 2, added) - added / 2

        def harm(c: Any) -> Any:
            return halfway * c / (halfway * c + p["half_harm"])

        def untreated_month(c: Any) -> Any:
            def part(c: Any, _: Any) -> Any:
                c = move_pollutant(c, 0.0)
                return move_pollutant(halfway**2 * c, 0.0), harm(c)

            return jax.lax.scan(part, c, None, PARTS)

        def part(carried: Any, untreated_harm: Any) -> Any:
            x, y, c, w = carried
            x, y, c = move(x, outside), move(y, outside), move_pollutant(c, w)
            r, s, a, b = p["recovery"], p["zooplankton_recovery"], p["grazing"], p["feeding"]
            big_p, big_q, relief = np.expm1(r * h) / r, np.expm1(s * h) / s, untreated_harm - harm(c)
            x = x * (1 + big_p * (r + a + relief * p["delta1"])) / (1 + big_p * (r * x + a * y))
            y = y * (1 + big_q * (s + b * x + relief * p["delta2"])) / (1 + big_q * (s * y + b))
            return (move(x, outside), move(y, outside), move_pollutant(halfway**2 * c, w), w), None

        def benefit(plan: Any, settled: Any, harms: Any) -> Any:
            def month(carried: Any, w: Any) -> Any:
                x, y, c, _ = jax.lax.scan(jax.checkpoint(part) if checkpoint else part, (*carried, w), harms)[0]
                return (x, y, c), (worth * (x - 1 + p["zooplankton_ratio"] * (y - 1))).sum()

            sea = jnp.asarray(areas > 0, float)
            return jax.lax.scan(month, (sea, sea, settled), plan)[1].sum()

        self._untreated_month, self._gain_and_gradient = jax.jit(untreated_month), jax.jit(jax.value_and_grad(benefit))

    def solve(self, tolerance: float) -> tuple[float, np.ndarray, int]:
        """The gain, the plan and the number of sweeps, by the Hamiltonian's own update with spectral steps."""

        def month(c: np.ndarray) -> np.ndarray:
            return np.asarray(self._untreated_month(c.reshape(self.shape))[0]).ravel()

        first = month(np.zeros(self.shape))
        settled, _ = gmres(
            LinearOperator((first.size,) * 2, lambda c: c - month(c) + first, dtype=float), first, rtol=1e-9
        )
        settled, harms = self._untreated_month(settled.reshape(self.shape))

        plan, length, last = np.zeros((STEPS, len(self.loads))), 1.0, None
        curvature = np.where(self.loads > 0, self.price * self.loads / 12, 1.0)
        for sweeps in range(LIMIT):
            gain, gradient = self._gain_and_gradient(plan, settled, harms)
            update = np.asarray(gradient) / curvature - plan
            if abs(np.clip(plan + update, 0, 1) - plan).max() <= tolerance:
                return float(gain), plan, sweeps
            if last is not None:
                move, turn = plan - last[0], last[1] - update
                length = (curvature * move * move).sum() / (curvature * move * turn).sum()
            last, plan = (plan, update), np.clip(plan + length * update, 0, 1)
        raise RuntimeError(f"JAX's sweep has not converged after {LIMIT} sweeps")
