"""Least costs for targets on seeded random seas, against IPOPT.

Usage: python benchmarks/random_targets.py [COUNT]

IPOPT is given each source's plume, from a simulation of it alone. The plankton, the zones' levels, the cost and every
derivative are written out again here in CasADi, so neither the adjoint nor the search is shared.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import planktide

SHAPE, SIDE = (6, 8), 0.25
SPIN_UP_YEARS = 7


def random_problem(seed: int) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 7))
    lat, lon = 28 + SIDE * (np.arange(SHAPE[0]) + 0.5), -40 + SIDE * (np.arange(SHAPE[1]) + 0.5)
    first = random.uniform(0, 6000, count)
    sources = pd.DataFrame(
        {
            "name": [f"river {number}" for number in range(count)],
            "lon": random.choice(lon, count),
            "lat": random.choice(lat, count),
            "load": 10 ** random.uniform(3, 5, count),
            "first_price": first,
            "price": first + random.uniform(0, 30000, count) * (random.random(count) < 0.8),  # some costs are linear
            "treatment_max": random.uniform(0.5, 1, count),
        }
    )
    swing = 1 + random.uniform(0, 0.9, count) * np.cos(
        np.pi * (np.arange(12)[:, None] - random.integers(0, 12, count)) / 6
    )
    corners = [
        (random.integers(0, SHAPE[0] - 2), random.integers(0, SHAPE[1] - 2)) for _ in range(random.integers(1, 4))
    ]
    return {
        "chlorophyll": xr.DataArray(
            np.exp(random.normal(0, 0.7, SHAPE)), {"lat": lat, "lon": lon}, attrs={"units": "mg m-3"}
        ),
        "east": random.uniform(-0.03, 0.03),
        "sources": sources,
        "loads": sources["load"].to_numpy() * swing,  # in tonnes a year, by month
        "zones": [(slice(row, row + 2), slice(column, column + 2)) for row, column in corners],
        "depths": random.uniform(0.1, 0.8, len(corners)),  # of each target, on the way to the lowest level
        "season": (int(random.integers(1, 13)), int(random.integers(1, 13))),
        "set": {"decay": random.uniform(0.5, 3), "recovery": random.uniform(0.4, 2)},
    }


def by_step(problem: dict[str, Any], loads: np.ndarray) -> pd.DataFrame:
    """The table of sources with a row for each month."""
    sources = problem["sources"]
    return pd.concat([sources.assign(step=step, load=own) for step, own in enumerate(loads)], ignore_index=True)


def simulated(problem: dict[str, Any], loads: np.ndarray, **plan: Any) -> xr.Dataset:
    given = {"chlorophyll": problem["chlorophyll"], **problem["set"], **plan}
    transport = planktide.Transport(problem["east"])
    return planktide.simulate("plankton-nutrients", sources=by_step(problem, loads), transport=transport, **given)


def season_of(problem: dict[str, Any]) -> list[int]:
    first, last = problem["season"]
    return [(first - 1 + later) % 12 for later in range((last - first) % 12 + 1)]


def levels_function(problem: dict[str, Any]) -> casadi.Function:
    loads, count = problem["loads"], len(problem["sources"])
    unbounded = problem | {"sources": problem["sources"].assign(treatment_max=1)}
    alone = [simulated(unbounded, loads, treatment=xr.DataArray(1 - own, dims="source")) for own in np.eye(count)]
    plumes = np.stack([run["nitrogen_controlled"].values[1:] for run in alone], axis=-1)
    areas, treatment, levels = alone[0]["cell_area"].values, casadi.SX.sym("w", count), []
    r, s, a, b = problem["set"]["recovery"], 0.25, 0.105, 0.105
    big_p, big_q = np.expm1(r) / r, np.expm1(s) / s
    for zone in problem["zones"]:
        own, baseline = plumes[:, *zone].reshape(12, -1, count), problem["chlorophyll"].values[zone].ravel()
        usual = own.sum(axis=-1)
        supported = 0.1 * usual / baseline
        shares = 0.7 * supported / (0.7 + supported)
        capacity = [1 - casadi.mtimes(own[k] * (shares[k] / usual[k])[:, None], treatment) for k in range(12)]
        x = y = casadi.DM.ones(len(baseline))
        by_month = []
        for month in list(range(12)) * SPIN_UP_YEARS:
            x = x * (1 + big_p * (r + a)) / (1 + big_p * (r * x / capacity[month] + a * y))
            y = y * (1 + big_q * (s + b * x)) / (1 + big_q * (s * y + b))
            by_month.append(casadi.dot(x, baseline * areas[zone].ravel() / areas[zone].sum()))
        levels.append(sum(by_month[month - 12] for month in season_of(problem)) / len(season_of(problem)))
    return casadi.Function("levels", [treatment], [casadi.vertcat(*levels)])


def by_ipopt(problem: dict[str, Any]) -> dict[str, Any]:
    sources, levels = problem["sources"], levels_function(problem)
    most, first, last = (sources[name].to_numpy() for name in ("treatment_max", "first_price", "price"))
    today, lowest = (levels(plan).full().ravel() for plan in (0 * most, most))
    targets, tonnes, w = (
        today - problem["depths"] * (today - lowest),
        problem["loads"].mean(axis=0),
        casadi.MX.sym("w", len(most)),
    )
    scale = tonnes @ last / 100
    cost = casadi.dot(tonnes, first * w + (last - first) * w**2 / 2) / scale
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}}
    solver = casadi.nlpsol("least_cost", "ipopt", {"x": w, "f": cost, "g": levels(w)}, options)
    found = solver(x0=most / 2, lbx=0, ubx=most, ubg=targets)
    assert solver.stats()["success"]
    prices = found["lam_g"].full().ravel() * scale
    return {
        "targets": targets,
        "lowest": lowest,
        "treatment": found["x"].full().ravel(),
        "cost": float(found["f"]) * scale,
        "prices": prices,
    }


def by_planktide(problem: dict[str, Any], targets: np.ndarray, folder: Path) -> xr.Dataset:
    chlorophyll, features = problem["chlorophyll"], []
    for number, (rows, columns) in enumerate(problem["zones"]):
        box = (-40 + SIDE * columns.start, 28 + SIDE * rows.start, -40 + SIDE * columns.stop, 28 + SIDE * rows.stop)
        geometry = shapely.box(*box).__geo_interface__
        features.append({"type": "Feature", "properties": {"name": f"zone {number}"}, "geometry": geometry})
    (folder / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    by_step(problem, problem["loads"]).to_csv(folder / "rivers.csv", index=False)
    speeds = {"uo": problem["east"], "vo": 0.0}
    currents = {name: (0 * chlorophyll + speed).assign_attrs(units="m s-1") for name, speed in speeds.items()}
    xr.Dataset(currents).to_netcdf(folder / "currents.nc")
    return planktide.run(
        chlorophyll,
        folder / "result",
        sources=folder / "rivers.csv",
        currents=folder / "currents.nc",
        zones=folder / "zones.geojson",
        target={f"zone {number}": float(target) for number, target in enumerate(targets)},
        season=problem["season"],
        set=problem["set"],
        figures=False,
    )


def main(count: int) -> None:
    costs, treatments = [], []
    for seed in range(count):
        peer = by_ipopt(problem := random_problem(seed))
        with tempfile.TemporaryDirectory() as folder:
            ours = by_planktide(problem, peer["targets"], Path(folder))
        costs.append(float(ours["source_cost"].sum()) / peer["cost"] - 1)
        treatments.append(abs(ours["treatment_mean"].values - peer["treatment"]).max())
    print(f"{count} random seas with targets: the cost is {min(costs):+.4%} to {max(costs):+.4%} of IPOPT's,")
    print(f"and no treatment differs by more than {max(treatments):.4f}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
