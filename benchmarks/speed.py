"""Cells per CPU second on one core, in float64: `planktide.solve` against four peers, in one run.

Every cell is a different problem, and every method's objectives are checked against IPOPT's. The peers that sweep get
the same cells as planktide, and the fastest of their settings that is accurate. Building and compiling are outside the
timing for all. Usage: python benchmarks/speed.py [MODEL...]
"""

import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

if hasattr(os, "sched_setaffinity"):  # before any library starts its threads
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numba
import numpy as np
import xarray as xr
from fatrop import fatrop_solver
from ipopt import Ipopt
from peers import LIMIT, Solver, jax_solver, numpy_solver

import planktide
from planktide.models.compiler.cache import compiled
from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers.domain import TOLERANCE
from planktide.outputs.notation import table

OURS = "planktide.solve"
CELLS, CHECKED, ACCURACY, ROUNDS = 2**17, 256, 1e-6, 5
SHARES = (1, 0.85, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05)  # of the way to the new controls
BATCHES = (256, 1024, 4096, 16384)
LOOSE = (1e-2, 3e-3, 1e-3, 1e-4, 1e-5)  # tolerances on the controls that may be enough for the objective
RANGES = {
    "plankton": {"chlorophyll": (0.03, 20), "delta1": (0.1, 0.3), "delta2": (0.2, 0.4)},
    "predator-prey-b": {"s": (0.2, 0.3), "delta1": (0.3, 0.5), "gamma": (0.02, 0.1), "M1": (0.3, 0.6), "N": (0.3, 0.7)},
    "competition": {"phi1": (0.1, 0.3), "phi2": (0.05, 0.15), "rho1": (0.8, 1.4), "A1": (2, 6), "B1": (1.5, 4)},
}


class Entry(NamedTuple):
    work: Callable[[], np.ndarray]  # gives the objectives of the first so many cells
    setting: str


def speed(work: Callable[[], np.ndarray]) -> float:
    started = time.process_time()
    return len(work()) / (time.process_time() - started)


def part(values: Mapping[str, Any], which: int | slice) -> dict[str, Any]:
    return {name: value[which] if np.ndim(value) else float(value) for name, value in values.items()}


def error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.nan_to_num(abs(found[: len(truth)] / truth - 1), nan=np.inf).max())


def in_batches(
    solver: Solver, values: Mapping[str, Any], count: int, size: int, tolerance: float, share: float
) -> tuple[np.ndarray, list[int]]:
    """The objectives of the first `count` cells, and the sweeps of each batch. All results are joined, as ours are."""
    batches = [solver(part(values, slice(first, first + size)), tolerance, share) for first in range(0, count, size)]
    sweeps, results = zip(*batches, strict=True)
    objectives, *_ = (np.concatenate(arrays, axis=-1) for arrays in zip(*results, strict=True))
    return objectives, list(sweeps)


def fewest_sweeps(
    solver: Solver, values: Mapping[str, Any], truth: np.ndarray, tolerances: Sequence[float]
) -> tuple[float, float]:
    """The tolerance and share with which a sample of cells takes the fewest sweeps, among those that are accurate."""
    sweeps = {}
    for setting in product(tolerances, SHARES):
        objectives, counts = in_batches(solver, values, 4 * CHECKED, 2 * CHECKED, *setting)
        if error(objectives, truth) <= ACCURACY:
            sweeps[setting] = sum(counts)
    return min(sweeps, key=sweeps.__getitem__, default=(TOLERANCE, SHARES[-1]))


def tuned(solver: Solver, values: Mapping[str, Any], tolerance: float, share: float) -> Entry:
    """A peer at its best batch size."""

    def work(count: int, size: int) -> np.ndarray:
        return in_batches(solver, values, count, size, tolerance, share)[0]

    size = max(BATCHES, key=lambda size: max(speed(partial(work, max(size, 2048), size)) for _ in range(3)))
    sweeps = in_batches(solver, values, CELLS, size, tolerance, share)[1]
    setting = f"batch {size}, tolerance {tolerance:g}, share {share:g}, {np.mean(sweeps):.1f} sweeps"
    if at_the_limit := sweeps.count(LIMIT):
        setting += f"; {at_the_limit} of {len(sweeps)} batches HIT THE LIMIT of {LIMIT}"
    return Entry(partial(work, CELLS, size), setting)


def tuned_fatrop(name: str, values: Mapping[str, Any], truth: np.ndarray) -> Entry:
    """At the quickest tolerance and first barrier that are accurate. Without a C compiler, it says that it has none."""
    model, cells = find_model(name), part(values, slice(CHECKED))
    build, speeds = partial(fatrop_solver, name, model.inputs, model.steps, CHECKED), {}
    for setting in product((1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9), (0.1, 1e-3, 1e-5)):
        work = partial(build(*setting, compiled=False), cells)
        if error(work(), truth) <= ACCURACY:
            speeds[setting] = max(speed(work) for _ in range(3))
    tolerance, weight = max(speeds, key=speeds.__getitem__, default=(1e-9, 0.1))
    can_compile = bool(shutil.which("gcc"))
    setting = (
        f"{'compiled' if can_compile else 'NOT COMPILED, for want of gcc'}, tolerance {tolerance:g}, mu {weight:g}"
    )
    return Entry(partial(build(tolerance, weight, can_compile), cells), setting)


def compare(name: str) -> bool:
    model, random = find_model(name), np.random.default_rng(0)
    varied = {key: np.exp(random.uniform(*np.log(ends), CELLS)) for key, ends in RANGES[name].items()}
    values, ipopt = resolve(model, varied), Ipopt(name, model.inputs, model.steps)
    cells = [part(values, index) for index in range(CHECKED)]
    arrays = {key: xr.DataArray(value, dims="cell") for key, value in varied.items()}
    result, truth = planktide.solve(name, **arrays), np.array([ipopt.solve(cell).objective for cell in cells])
    entries = {
        OURS: Entry(
            lambda: planktide.solve(name, **arrays)["objective_controlled"].values,
            f"{float(result['iterations'].mean()):.1f} sweeps a cell",
        ),
        "CasADi with IPOPT": Entry(
            lambda: np.array([ipopt.solve(cell).objective for cell in cells]), "built once, tolerance 1e-08"
        ),
        "CasADi with Fatrop": tuned_fatrop(name, values, truth),
    }
    solvers = {"NumPy": numpy_solver, "JAX": jax_solver}
    solvers = {label: build(name, model.inputs, model.steps) for label, build in solvers.items()}
    for aim, tolerances in (("to our tolerance", (TOLERANCE,)), ("stopping early", (*LOOSE, TOLERANCE))):
        setting = fewest_sweeps(solvers["JAX"], values, truth, tolerances)  # both take the same steps
        entries |= {f"{label}, {aim}": tuned(solver, values, *setting) for label, solver in solvers.items()}

    # In turn, so that a busy spell of the machine falls on all alike.
    rounds, errors = [], {}
    for _ in range(ROUNDS):
        rounds.append([])
        for label, entry in entries.items():
            started, objectives = time.process_time(), entry.work()
            rounds[-1].append(len(objectives) / (time.process_time() - started))
            errors[label] = error(objectives, truth)
    speeds = dict(zip(entries, np.median(rounds, axis=0), strict=True))
    rows = [
        [
            label,
            f"{speeds[label]:,.0f}",
            f"{speeds[OURS] / speeds[label]:,.1f}",
            f"{errors[label]:.0e}" + " TOO LARGE" * (errors[label] > ACCURACY),
            entry.setting,
        ]
        for label, entry in entries.items()
    ]
    print(
        table([name, "Cells/s", "Ours over it", "Error", "Setting"], rows),
        vector_share(name),
        sep="\n",
        end="\n\n",
        flush=True,
    )
    return errors[OURS] <= ACCURACY and not result["status"].any()


def vector_share(name: str) -> str:
    """From the sweep's assembly, compiled afresh because cached code keeps none."""
    cached = compiled(find_model(name)).optimise
    fresh = numba.njit(cached.signatures[0], error_model="numpy", _nrt=False)(cached.py_func)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    found = re.findall(
        r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)(pd|sd)\b|\bf(?:add|sub|mul|div|ml[as])(\.2d|\s+v|\s+d)", assembly
    )
    scalar = sum(x86 == "sd" or arm.strip() == "d" for x86, arm in found)
    widest = next((register for register in ("zmm", "ymm", "xmm") if register in assembly), "vector")
    return f"Arithmetic instructions in the sweep: {len(found) - scalar} vector ({widest}), {scalar} scalar"


if __name__ == "__main__":
    accurate = [compare(model_name) for model_name in sys.argv[1:] or RANGES]
    sys.exit(0 if all(accurate) else "planktide failed in a cell, or missed IPOPT's objective.")
