"""The textbook sweep, vectorised over cells: in NumPy, and jitted in JAX.

Both run the same code: states forward, adjoints backward, then some or all of the way to the new controls,
until no control in the batch moves by more than a tolerance. Derivatives are generated once by SymPy, with
common terms shared, so that they cost what a careful hand-written version would.
"""

from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy
from textbook import MODELS

LIMIT = 500  # sweeps


class Sweep:
    def __init__(self, name: str, inputs: Iterable[str], steps: int, module: str) -> None:
        self.model, self.inputs, self.steps = MODELS[name], list(inputs), steps
        model, values = self.model, sympy.symbols(self.inputs)
        z, a = (sympy.symbols(f"_{letter}:{len(model.states)}") for letter in "za")
        u, p = (
            sympy.symbols(f"_u:{len(model.controls)}"),
            SimpleNamespace(**dict(zip(self.inputs, values, strict=True))),
        )
        step, cost = model.step(z, u, p), model.cost(u, p)
        hamiltonian = model.benefit(z, u, p) - cost + sum(left * right for left, right in zip(a, step, strict=True))
        earlier = [hamiltonian.diff(state) for state in z]
        update = [control + hamiltonian.diff(control) / cost.diff(control, 2) for control in u]
        final = [sympy.diff(model.terminal(z, p), state) for state in z]
        self.step, self.back, self.final = (
            sympy.lambdify((z, u, a, values), list(formulas), module, cse=True)
            for formulas in (step, earlier + update, final)
        )

    def once(self, xp: Any, scan: Callable[..., Any], controls: Any, values: list[Any]) -> Any:
        """The new controls, from the old."""
        p, count = dict(zip(self.inputs, values, strict=True)), len(self.model.states)
        cells = xp.ones(controls.shape[-1])

        def forward(z: list[Any], u: Any) -> Any:
            return self.step(z, u, z, values), z

        def backward(adjoint: list[Any], at: Any) -> Any:
            both = self.back(*at, adjoint, values)
            pairs = zip(self.model.controls, both[count:], strict=True)
            return both[:count], xp.stack(
                [xp.minimum(xp.maximum(u, p[f"{name}_min"]), p[f"{name}_max"]) for name, u in pairs]
            )

        last, path = scan(forward, [p[state] * cells for state in self.model.states], controls)
        final = [slope * cells for slope in self.final(last, controls[0], last, values)]
        return xp.asarray(scan(backward, final, (path, controls), reverse=True)[1])

    def results(self, xp: Any, scan: Callable[..., Any], controls: Any, values: list[Any]) -> list[Any]:
        """What `planktide.solve` gives: the objective and the states with control and without, and the controls."""
        p, cells = SimpleNamespace(**dict(zip(self.inputs, values, strict=True))), xp.ones(controls.shape[-1])

        def forward(carried: Any, u: Any) -> Any:
            z, total = carried
            return (self.step(z, u, z, values), total + self.model.benefit(z, u, p) - self.model.cost(u, p)), z

        found = []
        for schedule in (controls, 0 * controls):
            (z, total), path = scan(
                forward, ([getattr(p, state) * cells for state in self.model.states], 0 * cells), schedule
            )
            found += [total + self.model.terminal(z, p), xp.asarray(path), xp.asarray(z)]
        return [*found, controls]

    def start(self, xp: Any, values: list[Any]) -> Any:
        return xp.zeros((self.steps, len(self.model.controls), max(np.size(value) for value in values)))


# From inputs, a tolerance and the share of each move that is taken: the number of sweeps, and the `Sweep.results`
Solver = Callable[[Mapping[str, Any], float, float], tuple[int, list[np.ndarray]]]


def _scan(function: Callable[..., Any], carried: Any, over: Any, reverse: bool = False) -> Any:
    """A plain loop with the shape of `jax.lax.scan`."""
    items, outputs = list(zip(*over, strict=True) if isinstance(over, tuple) else over), []
    for item in items[::-1] if reverse else items:
        carried, output = function(carried, item)
        outputs.append(output)
    return carried, outputs[::-1] if reverse else outputs


def numpy_solver(name: str, inputs: Iterable[str], steps: int) -> Solver:
    sweep = Sweep(name, inputs, steps, "numpy")

    def solve(batch: Mapping[str, Any], tolerance: float, share: float) -> tuple[int, list[np.ndarray]]:
        values = [batch[key] for key in sweep.inputs]
        controls, sweeps, longest = sweep.start(np, values), 0, np.inf
        while longest > tolerance and sweeps < LIMIT:
            move = sweep.once(np, _scan, controls, values) - controls
            controls += share * move
            sweeps, longest = sweeps + 1, abs(move).max()
        return sweeps, sweep.results(np, _scan, controls, values)

    return solve


def jax_solver(name: str, inputs: Iterable[str], steps: int) -> Solver:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    sweep = Sweep(name, inputs, steps, "jax")

    @jax.jit
    def solve(values: list[Any], tolerance: float, share: float) -> Any:
        def iterate(state: Any) -> Any:
            controls, _, count = state
            move = sweep.once(jnp, jax.lax.scan, controls, values) - controls
            return controls + share * move, abs(move).max(), count + 1

        start = (sweep.start(jnp, values), jnp.inf, 0)
        controls, _, count = jax.lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < LIMIT), iterate, start)
        return count, sweep.results(jnp, jax.lax.scan, controls, values)

    def solve_batch(batch: Mapping[str, Any], tolerance: float, share: float) -> tuple[int, list[np.ndarray]]:
        sweeps, results = solve([batch[key] for key in sweep.inputs], tolerance, share)
        return int(sweeps), [np.asarray(array) for array in results]

    return solve_batch
