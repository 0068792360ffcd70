"""What a fit finds, whether by least squares or by sampling a state-space model."""

from dataclasses import dataclass, field

import numpy as np

from planktide.errors import BrokenPromiseError
from planktide.models.estimation.counts.checks import Forecast
from planktide.models.estimation.counts.paths import History
from planktide.models.estimation.counts.search import Multistart
from planktide.result.fit import EstimateRow, Rival, Sampling
from planktide.result.tables.columns import or_none


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Arrays with the names of a stored fit's variables are as `result/fit.py` describes those."""

    multistart: Multistart
    rows: list[EstimateRow]
    standard_error: np.ndarray
    intervals: np.ndarray
    correlation: np.ndarray
    noise: float
    fitted: np.ndarray
    residual: np.ndarray
    freedom: int
    times: np.ndarray  # of the path, since the first
    path: np.ndarray
    band: np.ndarray  # its 5th and its 95th percentile
    forecast: Forecast | None
    # Each of these has the estimate in its first column, and then the draws.
    unknowns: np.ndarray
    last_states: np.ndarray
    process_noise: np.ndarray
    doubts: list[str]
    share_explained: float | None = None
    rivals: list[Rival] = field(default_factory=list)
    sampling: Sampling | None = None


def estimate_rows(
    history: History, values: np.ndarray, errors: np.ndarray, intervals: np.ndarray, verdicts: list[str]
) -> list[EstimateRow]:
    model = history.model
    return [
        EstimateRow(
            name=name,
            estimate=float(value),
            standard_error=or_none(error),
            low=or_none(low),
            high=or_none(high),
            verdict=verdict,
            is_state=name in model.states,
            unit=model.inputs[name].unit,
            meaning=model.inputs[name].meaning,
        )
        for name, value, error, (low, high), verdict in zip(
            history.free, values, errors, intervals, verdicts, strict=True
        )
    ]


def no_fit(history: History) -> BrokenPromiseError:
    return BrokenPromiseError(
        f"No fit was found in which every population of '{history.model.name}' stays finite and at or above zero. "
        "Check the units of the counts and of what is set, and give the free values bounds or a guess."
    )


def too_stiff(multistart: Multistart) -> BrokenPromiseError:
    squares = multistart.squares
    return BrokenPromiseError(
        f"The best fit of '{squares.history.model.name}' cannot be integrated accurately, even on "
        f"{squares.paths.substeps.sum():,} sub-steps. It is too stiff, or jumps. Bound its rates, or smooth any jump "
        "in its equations."
    )
