"""IPOPT's optima of the seeded problems that the tests solve. They are stored, since IPOPT takes minutes over them.

Usage: python benchmarks/stored_optima.py. Run it after a change to these problems, or to how a sea is transported.
"""

import json
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from agreement import Trial, built_in_trial, ipopt_optima, random_trial
from random_seas import RandomSea, ipopt_gains, random_sea
from textbook import MODELS

from planktide.models.registry import find_model

FILE = Path(__file__).parents[1] / "tests/models/solvers/ipopt_optima.json"

_SIZES = [(name, find_model(name).steps, 30 if find_model(name).continuous else 200) for name in MODELS]
# At 120 steps of competition IPOPT gives up on most problems, so it is held at 40 too.
_SIZES += [("plankton", 120, 6), ("predator-prey-b", 120, 6), ("competition", 120, 6), ("competition", 40, 6)]

BUILT_IN = {f"{size[0]}, {size[1]} steps": partial(built_in_trial, *size, seed=1) for size in _SIZES}
RANDOM = {f"random model {seed}": partial(random_trial, seed, 30) for seed in range(8)}
TRIALS: dict[str, Callable[[], Trial]] = BUILT_IN | RANDOM
SEAS = (0, 1, 2, 4, 11, 17, 32)  # seeds; the last three have several optima


def stored_trial(name: str) -> tuple[Trial, list[float | None]]:
    """One of the `TRIALS`, with what `ipopt_optima` gave for it."""
    trial = TRIALS[name]()
    return trial, _stored(name, trial.natural.values())


def stored_gains(seed: int) -> list[float]:
    """What `ipopt_gains` gave for one of the `SEAS`."""
    return _stored(f"sea {seed}", _inputs_of(random_sea(seed)))


def _stored(name: str, inputs: Iterable[Any]) -> list[Any]:
    entry = json.loads(FILE.read_text(encoding="utf-8"))[name]
    if not np.isclose(entry["sum of the inputs"], _sum(inputs), rtol=1e-9):
        raise ValueError(f"The stored optima of '{name}' are those of other problems. Run benchmarks/stored_optima.py.")
    return list(entry["optima"])


def _inputs_of(sea: RandomSea) -> list[Any]:
    return [sea.chlorophyll, *sea.currents.values(), sea.sources, sea.diffusivity, sea.budget]


def _sum(inputs: Iterable[Any]) -> float:
    return float(sum(np.nansum(values) for values in inputs))


def _line(name: str, inputs: Iterable[Any], optima: Iterable[float | None]) -> str:
    rounded = [value and float(f"{value:.11g}") for value in optima]
    return f"{json.dumps(name)}: {json.dumps({'sum of the inputs': _sum(inputs), 'optima': rounded})}"


if __name__ == "__main__":
    lines = [_line(name, make().natural.values(), ipopt_optima(make())) for name, make in TRIALS.items()]
    for seed in SEAS:
        with tempfile.TemporaryDirectory() as folder:
            sea = random_sea(seed)
            lines.append(_line(f"sea {seed}", _inputs_of(sea), ipopt_gains(sea, Path(folder))))
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
