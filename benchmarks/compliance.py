"""How often a stated chance of compliance comes true: in backtests on monitoring series, and on synthetic bays.

    python benchmarks/compliance.py [ESTUARY]

ESTUARY is a folder with tampa_samples.csv and chesapeake_samples.csv, which have a station, a date and chlorophyll.
"""

import logging
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import planktide
from planktide.models.loads.history import lasting_steps
from planktide.models.loads.monthly import MonthlyLoads

CHLOROPHYLL = "chlorophyll (ug/L)"
ANY_SOURCE = pd.DataFrame({"name": ["river"], "load": [1000]})
AHEAD = 5  # years


def monthly_series(folder: Path) -> Iterator[tuple[str, pd.Series]]:
    """Each station's, and each of Tampa Bay's segments', with the name of its water."""
    for file, keys in (("tampa_samples.csv", ("segment", "station")), ("chesapeake_samples.csv", ("station",))):
        samples = pd.read_csv(folder / file, parse_dates=["date"])
        for key in keys:
            for _, own in samples[samples[CHLOROPHYLL] > 0].groupby(key):
                yield f"{file.partition('_')[0]} {key}s", own.resample("MS", on="date")[CHLOROPHYLL].mean().dropna()


def backtest(series: pd.Series, every: int = 2) -> Iterator[tuple[bool, bool]]:
    """From its tenth year on: whether each later year is within the 90th percentile, and within the 80% band."""
    by_year = series.groupby(series.index.year)
    yearly = by_year.mean()[by_year.size() >= 9]
    for last in yearly.index[9:-1:every]:
        plan = planktide.allocate(series[: str(last)], sources=ANY_SOURCE, outliers="keep")
        low, high = plan["chlorophyll_p10"].item(), plan["chlorophyll_p90"].item()
        yield from ((level <= high, low <= level <= high) for level in yearly.loc[last + 1 : last + AHEAD])


def wet_and_dry(random: np.random.Generator, count: int, memory: float, spread: float) -> np.ndarray:
    """A yearly factor whose logarithm has that autocorrelation and that standard deviation."""
    logs = random.normal(0, spread, count)
    for year in range(1, count):
        logs[year] = memory * logs[year - 1] + np.sqrt(1 - memory**2) * logs[year]
    return np.exp(logs)


def true_chance(seed: int, years: int = 20, later: int = 4000) -> float:
    """Of a plan for 90%, on a bay whose chlorophyll is in proportion to 1 + share (load / mean load - 1)."""
    random = np.random.default_rng(seed)
    share, noise = random.uniform(0.4, 0.7), random.uniform(0.05, 0.15)
    seasons = np.cos(np.pi * np.arange(12) / 6)
    ratios = np.outer(wet_and_dry(random, years + later, 0.2, 0.25), 1 + 0.3 * seasons)
    ratios *= random.lognormal(0, 0.3, ratios.shape)
    ratios /= ratios.mean(axis=0)
    weather = 10 * (1 + 0.3 * seasons) * random.lognormal(0, 0.15, ratios.shape)
    weather *= random.lognormal(0, noise, (len(ratios), 1))
    lagged = pd.Series(ratios.ravel()).ewm(alpha=0.5).mean().to_numpy().reshape(ratios.shape)

    def chlorophyll(treatment: float) -> np.ndarray:
        return weather * (1 + share * ((1 - treatment) * lagged - 1))

    months = pd.date_range("2001-01", periods=12 * years, freq="MS")
    loads = pd.DataFrame({"date": months, "TN (t/month)": 100 * ratios[:years].ravel()})
    fitted = planktide.calibrate(pd.Series(chlorophyll(0)[:years].ravel(), months), loads=loads, holdout=0)
    plan = planktide.allocate(calibration=fitted, target=10, reliability="90%")
    return float(np.mean(chlorophyll(plan["treatment_mean"].item())[years:].mean(axis=1) <= 10))


def is_taken_for_a_step(seed: int, memory: float, years: int = 25) -> bool:
    """Whether wet and dry years in two rivers, beside a plant, would shorten the reference period."""
    random = np.random.default_rng(seed)
    weather = wet_and_dry(random, years, memory, 0.35)[:, None, None] ** np.array([1, 1.3, 0.1])
    loads = np.array([600, 200, 200]) * weather * random.lognormal(0, [0.4, 0.5, 0.1], (years, 12, 3))
    nowhere = np.full(3, np.nan)
    steps = lasting_steps(MonthlyLoads(("a", "b", "plant"), nowhere, nowhere, np.arange(years), loads[:, :, None]))
    return any(step.year > years - 10 for step in steps)


def main() -> None:
    logging.disable(logging.WARNING)
    if len(sys.argv) > 1:
        rows = [(water, *held) for water, own in monthly_series(Path(sys.argv[1])) for held in backtest(own)]
        held = pd.DataFrame(rows, columns=["water", "9 years in 10", "80% band"]).set_index("water")
        print(f"Backtests with no reduction, 1 to {AHEAD} years ahead, in {len(held):,} forecasts:")
        print(pd.concat([held.groupby("water").mean(), held.mean().to_frame("all").T]).round(3))
    chances = [true_chance(seed) for seed in range(200)]
    print(f"Plans for 90% on {len(chances)} synthetic bays meet their target in {np.mean(chances):.1%} of later years.")
    for memory in (0, 0.5, 0.7):
        share = np.mean([is_taken_for_a_step(seed, memory) for seed in range(1000)])
        print(f"Wet and dry years with an autocorrelation of {memory} are taken for a step in {share:.1%} of bays.")


if __name__ == "__main__":
    main()
