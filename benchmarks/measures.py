"""The time to choose among many synthetic measures, and that of an estuary from its files to the report.

    python benchmarks/measures.py [ESTUARY]

ESTUARY is a folder with Tampa Bay's files, as the manual's guide to load reductions names them.
"""

import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import planktide

TAMPA = (
    "calibrate {0}/tampa_samples.csv --loads {0}/tampa_loads.csv --segments {0}/tampa_segments.csv "
    "--flows {0}/tampa_flows.csv --zones {0}/tampa_segments.geojson -o fitted",
    "run --calibration fitted --measures {0}/tampa_projects.csv --target 99.7% -o plan",
)


def synthetic_estuary(zones: int, sources: int, measures: int, seed: int) -> dict[str, pd.DataFrame]:
    """A random tree of segments. A fifth of the measures have an efficiency, and a fifth are in groups."""
    random, names = np.random.default_rng(seed), np.array([f"segment {number}" for number in range(zones)])
    dates, loads = pd.date_range("2015-01-15", periods=120, freq="ME"), random.lognormal(3.5, 1, sources)
    at, shares = random.integers(sources, size=measures), random.uniform(0.02, 0.25, measures)
    has_efficiency, is_grouped = random.random((2, measures)) < 0.2
    samples = {
        "segment": names.repeat(len(dates)),
        "date": np.tile(dates, zones),
        "chlorophyll (ug/L)": random.uniform(4, 20, zones).repeat(120) * random.lognormal(0, 0.2, 120 * zones),
    }
    segments = {
        "segment": names,
        "volume (m3)": random.uniform(1e8, 1e9, zones),
        "flows_to": ["sea", *(names[random.integers(number)] for number in range(1, zones))],
        "exchange (m3/s)": random.uniform(100, 800, zones),
        "flow (m3/s)": random.uniform(2, 30, zones),
    }
    listed = {"name": [f"source {number}" for number in range(sources)], "segment": np.resize(names, sources)}
    options = {
        "measure": [f"measure {number}" for number in range(measures)],
        "source": np.array(listed["name"])[at],
        "removes (t/yr)": np.where(has_efficiency, np.nan, shares * loads[at]),
        "efficiency": np.where(has_efficiency, shares, np.nan),
        "yearly_cost": shares * loads[at] * random.lognormal(10, 1, measures),
        "group": np.where(is_grouped, np.char.add("site ", at.astype(str)), ""),
    }
    tables = {"chlorophyll": samples, "segments": segments, "sources": listed | {"load": loads}, "measures": options}
    return {key: pd.DataFrame(columns) for key, columns in tables.items()}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    planktide.allocate(**synthetic_estuary(2, 4, 10, 0), target="99%")  # which compiles the model
    for seed in range(3):
        given, started = synthetic_estuary(20, 200, 1000, seed), time.perf_counter()
        plan = planktide.allocate(**given, target="92%")
        print(
            f"1,000 measures, 200 sources and 20 zones: {time.perf_counter() - started:.1f} s, "
            f"{plan['measure_chosen'].sum():.0f} chosen, {plan['met'].sum():.0f} targets met, "
            f"gap {plan['optimality_gap'].item():.2%}",
            flush=True,
        )
    with tempfile.TemporaryDirectory() as folder:
        for command in TAMPA if sys.argv[1:] else ():
            words, started = command.format(Path(sys.argv[1]).resolve()).split(), time.perf_counter()
            subprocess.run([sys.executable, "-m", "planktide", *words], cwd=folder, check=True, capture_output=True)
            print(f"Tampa Bay, {words[0]}: {time.perf_counter() - started:.1f} s from the files to the report")
