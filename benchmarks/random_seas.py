"""Seeded random small seas with outfalls, and the best plan that a general optimiser finds for each.

Usage: python benchmarks/random_seas.py [COUNT]. It prints how near the default comes to that plan, with no budget and
with one. The tests take a few of the same seas. All of them are synthetic.
"""

import sys
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

import planktide
from planktide.execution.sea.maps import read_sea
from planktide.execution.workers import Workers
from planktide.execution.workspace.progress import Progress
from planktide.grids.space.grid import LONLAT, Axis, Grid
from planktide.grids.space.sea import open_water
from planktide.loading.runs import load_run
from planktide.models.transport.sea import Sea
from planktide.scenario.loading import load_scenario

STEPS = 6
# Open ocean; the Canary Islands; and the coast of Nicaragua, with its lake. Each is a south-western corner.
CORNERS = ((-40, 30), (-17.25, 27.5), (-86.75, 10.5))


class RandomSea(NamedTuple):
    chlorophyll: xr.DataArray
    currents: xr.Dataset
    sources: pd.DataFrame
    diffusivity: float
    parameters: dict[str, float]
    budget: float  # in percent

    def write(self, folder: Path) -> dict[str, Any]:
        """Gives the options of `planktide.run`."""
        folder.mkdir(exist_ok=True)
        self.chlorophyll.to_netcdf(folder / "chl.nc")
        self.currents.to_netcdf(folder / "currents.nc")
        self.sources.to_csv(folder / "sources.csv", index=False)
        files = {"currents": folder / "currents.nc", "sources": folder / "sources.csv"}
        return files | {"diffusivity": self.diffusivity, "set": self.parameters, "steps": STEPS, "figures": False}


def random_sea(seed: int, corner: tuple[float, float] | None = None) -> RandomSea:
    """Loads reach far into the range in which harm saturates, and prices lie near where treating them in full pays."""
    random, (west, south) = np.random.default_rng(seed), corner or CORNERS[seed % len(CORNERS)]
    rows, columns, count = *random.integers(6, 10, 2), random.integers(1, 5)
    place = {"lat": south + (np.arange(rows) + 0.5) / 4, "lon": west + (np.arange(columns) + 0.5) / 4}
    water = open_water(Grid(Axis(south, 0.25, rows), Axis(west, 0.25, columns), pyproj.CRS(LONLAT)))
    level = 10 ** random.uniform(-0.5, 1)
    values = np.where(water, level * np.exp(random.normal(0, 0.4, water.shape)), np.nan)
    speeds = 10 ** random.uniform(-2.5, -1.3) * (
        random.normal(size=(2, 1, 1)) + random.normal(size=(2, *water.shape)) / 3
    )
    currents = {
        name: xr.DataArray(speed, place, attrs={"units": "m s-1", "standard_name": f"{way}_sea_water_velocity"})
        for name, way, speed in zip(("uo", "vo"), ("eastward", "northward"), speeds, strict=True)
    }
    at_row, at_column = random.choice(np.argwhere(water), count).T
    decay, loads = 10 ** random.uniform(-0.3, 1), 10 ** random.uniform(3.5, 5.7, count)
    prices = level * 10 ** random.uniform(1.6, 2.9, count) / decay**0.5 / (1 + loads.max() / 3e5)
    sources = {"lon": place["lon"][at_column], "lat": place["lat"][at_row], "load": loads * decay**0.5, "price": prices}
    return RandomSea(
        xr.DataArray(values, place, name="chlor_a", attrs={"units": "mg m-3"}),
        xr.Dataset(currents),
        pd.DataFrame(sources),
        10 ** random.uniform(2.3, 3),
        {"decay": decay},
        random.uniform(5, 80),
    )


def net_gain(result: xr.Dataset) -> float:
    return float(((result["objective_controlled"] - result["objective_uncontrolled"]) * result["cell_area"]).sum())


class _Outside(casadi.Callback):
    """A function of the controls that CasADi cannot see into, with its gradient."""

    def __init__(self, size: int, work: Any, is_gradient: bool = False) -> None:
        super().__init__()
        self.size, self.work, self.is_gradient = size, work, is_gradient
        self.kept: list[_Outside] = []
        self.construct("outside", {})

    def get_n_in(self) -> int:
        return 1 + self.is_gradient

    def get_sparsity_in(self, position: int) -> Any:
        return casadi.Sparsity.dense(1 if position else self.size)

    def get_sparsity_out(self, _: int) -> Any:
        return casadi.Sparsity.dense(1, self.size if self.is_gradient else 1)

    def eval(self, arguments: list[Any]) -> list[Any]:
        return [np.atleast_2d(self.work(arguments[0].full().tobytes())[self.is_gradient])]

    def has_jacobian(self) -> bool:
        return not self.is_gradient

    def get_jacobian(self, *_: Any) -> Any:
        self.kept.append(_Outside(self.size, self.work, True))  # CasADi holds no reference to it
        return self.kept[-1]


def best_of_ipopt(folder: Path, options: dict[str, Any], cap: float = np.inf, starts: int = 8) -> float:
    """The highest net gain from no treatment, full treatment and random starts. IPOPT is given planktide's sea."""
    cells = load_run(load_scenario(folder / "chl.nc", options)).cells
    inputs = read_sea(cells, cells.blocks.all()[0], Progress(), Workers(1)).inputs
    sea = Sea(inputs.dynamics, inputs.control_space)
    idle, count = sea.simulate(None).benefit[0], len(sea.declared)
    in_full = sea.control_space.sources.costs(np.ones((1, 1, count)))
    scale = in_full.sum()

    @lru_cache(2)
    def loss(controls: bytes) -> tuple[float, np.ndarray]:
        path = sea.simulate(np.frombuffer(controls).reshape(-1, 1), gradient=True)
        return (idle + path.cost[0] - path.benefit[0]) / scale, -path.gradient[:, 0] / scale

    u, outside = casadi.MX.sym("u", sea.unknowns), _Outside(sea.unknowns, loss)
    cost = casadi.dot(casadi.DM(np.tile(in_full / STEPS / scale, STEPS)), u**2)
    settings = {"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory", "tol": 1e-7, "max_iter": 60}
    settings |= {"mu_init": 1e-5, "bound_push": 1e-4, "bound_relax_factor": 0, "limited_memory_max_history": 20}
    solver = casadi.nlpsol(
        "ipopt", "ipopt", {"x": u, "f": outside(u), "g": cost}, {"print_time": False, "ipopt": settings}
    )
    random, best = np.random.default_rng(0), 0.0
    windows = (np.arange(STEPS)[:, None] < random.integers(0, STEPS + 1, count) for _ in range(starts - 2))
    for start in (np.zeros((STEPS, count)), np.ones((STEPS, count)), *windows):
        found = solver(x0=start.ravel() * 1.0, lbx=0, ubx=1, ubg=cap / scale)
        if found["g"].full().item() <= cap / scale * (1 + 1e-6):
            best = max(best, -found["f"].full().item() * scale)
    return best


def ipopt_gains(sea: RandomSea, folder: Path) -> tuple[float, float]:
    """IPOPT's best net gain with no budget, and with the sea's share of what planktide spends when it has none."""
    options = sea.write(folder)
    free = planktide.run(folder / "chl.nc", folder / "free", **options)
    cap = float(free["source_cost"].sum()) * sea.budget / 100
    return best_of_ipopt(folder, options), best_of_ipopt(folder, options, cap)


def shares_of_the_best(sea: RandomSea, folder: Path) -> tuple[float, float]:
    """The default's net gain over IPOPT's, with no budget and with the sea's."""
    best, best_capped = ipopt_gains(sea, folder)
    capped = planktide.run(folder / "chl.nc", folder / "capped", budget=f"{sea.budget}%", **sea.write(folder))
    return net_gain(planktide.open_result(folder / "free")) / best, net_gain(capped) / best_capped


if __name__ == "__main__":
    shares = []
    for seed in range(*map(int, sys.argv[1:] or ["40"])):
        with tempfile.TemporaryDirectory() as temporary:
            shares.append(shares_of_the_best(random_sea(seed), Path(temporary)))
        print("Sea {}: {:.4f} of IPOPT's best net gain, and {:.4f} with a budget".format(seed, *shares[-1]), flush=True)
    print("The least: {:.4f} with no budget, and {:.4f} with one.".format(*np.min(shares, axis=0)))
