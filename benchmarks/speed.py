"""Cells per CPU second on one core, in float64: `planktide.solve` against three peers, in one run.

Every cell is a different problem, and every method's objectives are checked against IPOPT's. Building and
compiling are outside the timing for all. Usage: python benchmarks/speed.py [MODEL...]
"""

import os
import re
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

if hasattr(os, "sched_setaffinity"):  # before any library starts its threads
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numba
import numpy as np
import xarray as xr
from ipopt import Ipopt
from peers import Solver, jax_solver, numpy_solver

import planktide
from planktide.models.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers.cells import TOLERANCE
from planktide.models.solvers.kernels.cache import compiled
from planktide.outputs.formatting import table

OURS = "planktide.solve"
CELLS, CHECKED, ACCURACY, ROUNDS = 2**18, 256, 1e-6, 7
SHARES = (0.5, 0.3, 0.2, 0.1, 0.05)  # of the way to the new controls
BATCHES = (256, 1024, 4096, 16384)
LOOSE = 1e-4  # peers also run with this in place of planktide's tolerance, which is enough for the objective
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


def tuned(solver: Solver, values: Mapping[str, Any], truth: np.ndarray, tolerance: float) -> Entry:
    """A peer at its best batch size, with the textbook's damping or, if that is not accurate, a stronger one."""
    first = part(values, slice(len(truth)))
    share = next((s for s in SHARES if error(solver(first, tolerance, s)[0], truth) <= ACCURACY), SHARES[-1])

    def work(size: int, count: int) -> np.ndarray:
        batches = [solver(part(values, slice(i, i + size)), tolerance, share) for i in range(0, count, size)]
        objectives, *_ = (np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True))
        return objectives

    size = max(BATCHES, key=lambda size: max(speed(partial(work, size, size)) for _ in range(3)))
    return Entry(partial(work, size, max(BATCHES)), f"batch {size}, tolerance {tolerance:g}, damping {share:g}")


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
    }
    for label, build in (("NumPy", numpy_solver), ("JAX", jax_solver)):
        solver = build(name, model.inputs, model.steps)
        entries[label] = tuned(solver, values, truth, TOLERANCE)
        entries[f"{label}, stopping early"] = tuned(solver, values, truth, LOOSE)

    # In turn, so that a busy spell of the machine falls on all alike.
    speeds = dict(
        zip(entries, np.median([[speed(e.work) for e in entries.values()] for _ in range(ROUNDS)], axis=0), strict=True)
    )
    errors = {label: error(entry.work(), truth) for label, entry in entries.items()}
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
