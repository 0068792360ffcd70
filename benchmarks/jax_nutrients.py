"""A plan for `plankton-nutrients` written out again in jitted JAX, for SciPy's constrained methods.

It takes planktide's own weights, sub-steps and spin-up, and so has the same accuracy. It is spared what a careful
author would spare it: the usual nitrogen arrives worked out, only the targeted zones' cells react, and only their
levels are differentiated, in reverse mode.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

jax.config.update("jax_enable_x64", True)

YEARS = 6  # of the plankton's spin-up


class JaxPlan:
    """`sea` is the `ZoneLevels` of some `inputs` whose currents are steady."""

    def __init__(self, inputs: Any, sea: Any, targets: np.ndarray, unroll: int) -> None:
        dynamics, sources = sea.dynamics, sea.control_space.sources
        mesh, p, motion = inputs.mesh, dynamics.values, inputs.water.whole.motion(0)
        loss = p["decay"] / motion.substeps
        gain, spin_up = -np.expm1(-loss) / loss, int(np.ceil(np.log(1e5) / p["decay"]))
        by_cell = motion.weights.by_cell.swapaxes(0, 1).reshape(5, -1)
        own, west, east, south, north = jnp.asarray(gain * mesh.on_the_grid(by_cell, 0))
        own += (np.exp(-loss) - gain) * mesh.sea
        mouths = np.unravel_index(mesh.grid_position[dynamics.outlets.cells], mesh.sea.shape)
        loads = dynamics.outlets.untreated[:, 0]
        released = loads / 12 * dynamics.dilution[0] / mesh.areas[dynamics.outlets.cells] * gain / motion.substeps

        weights = sea.weights[np.flatnonzero(targets < np.inf)].toarray()
        cells, weights = sea.receptors.cells[weights.any(axis=0)], weights[:, weights.any(axis=0)]
        places = np.unravel_index(mesh.grid_position[cells], mesh.sea.shape)
        names = ("usual_nitrogen", "river_share", "baseline", "mean_ratio", "recovery")
        usual, share, baseline, ratio, r = (np.broadcast_to(p[name], (13, mesh.width))[:12, cells] for name in names)
        s, a, b = p["zooplankton_recovery"], p["grazing"], p["feeding"]

        def month(n: Any, added: Any) -> Any:
            def substep(n: Any, _: Any) -> Any:
                wide = jnp.pad(n, 1)
                mixed = own * n + west * wide[1:-1, :-2] + east * wide[1:-1, 2:]
                return mixed + south * wide[:-2, 1:-1] + north * wide[2:, 1:-1] + added, n[places]

            end, seen = jax.lax.scan(substep, n, None, motion.substeps, unroll=unroll)
            return end, (seen.sum(axis=0) + (-1 / np.expm1(-loss) - 1 / loss) * (end - n)[places]) / motion.substeps

        def react(state: Any, inputs: Any) -> Any:
            (x, y), (capacity, r) = state, inputs
            big_p, big_q = jnp.expm1(r) / r, np.expm1(s) / s
            x = x * (1 + big_p * (r + a)) / (1 + big_p * (r * x / capacity + a * y))
            return (x, y * (1 + big_q * (s + b * x)) / (1 + big_q * (s * y + b))), x

        def levels(w: Any) -> Any:
            added = jnp.zeros((12, *mesh.sea.shape)).at[:, *mouths].add(released * (1 - w))
            means = jax.lax.scan(month, jnp.zeros(mesh.sea.shape), added[np.arange(-spin_up, 12) % 12])[1][-12:]
            by_month = [jnp.tile(values, (YEARS, 1)) for values in (1 + share * (means - usual) / (usual + 1e-12), r)]
            x = jax.lax.scan(react, (jnp.ones(len(cells)),) * 2, by_month)[1][-12:]
            return weights @ (sea.season @ (baseline * ratio * x)) / targets[targets < np.inf]

        self.levels, self.jacobian = jax.jit(levels), jax.jit(jax.jacrev(levels))
        self.tonnes, self.first, self.last = loads.mean(axis=0), sources.values["first_price"], sources.values["price"]

    def solve(self, method: str, tolerance: float) -> tuple[float, float]:
        """The cost, and the largest share by which a target is missed.

        The unknowns are scaled so that the cost's Hessian is the identity, which both methods start from.
        """
        curvature = self.tonnes * (self.last - self.first)
        size = curvature.sum() / 100
        scale = np.sqrt(np.maximum(curvature, 1e-12 * size) / size)

        def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
            linear = self.tonnes * self.first / size / scale
            return float(linear @ z + z @ z / 2), linear + z

        def jacobian(z: np.ndarray) -> np.ndarray:
            return 100 * np.asarray(self.jacobian(z / scale)) / scale

        def levels(z: np.ndarray) -> np.ndarray:
            return 100 * np.asarray(self.levels(z / scale))

        limits = {"bounds": Bounds(0, scale), "constraints": NonlinearConstraint(levels, -np.inf, 100, jacobian)}
        found = minimize(cost, 0 * scale, jac=True, method=method, tol=tolerance, options={"maxiter": 200}, **limits)
        return found.fun * size, float(levels(found.x).max() / 100 - 1)
