"""Replay a plan under each member of an ensemble."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from planktide.errors import RunError
from planktide.execution.workers import Workers
from planktide.models.ensemble import Ensemble
from planktide.models.errors import ModelError

Outcomes = Callable[[Mapping[str, float]], Mapping[str, ArrayLike]]  # of a plan, by name, under one member's draws


def replay(ensemble: Ensemble, outcomes: Outcomes, workers: Workers, has_a_bar: bool = True) -> dict[str, np.ndarray]:
    """Each outcome, with the members along its first dimension."""
    doing = "Replaying" if has_a_bar else None
    by_member = list(workers.each(partial(_of_one_member, outcomes), ensemble.members(), doing, "member"))
    return {name: np.array([member[name] for member in by_member]) for name in by_member[0]}


def _of_one_member(outcomes: Outcomes, draws: Mapping[str, float]) -> Mapping[str, ArrayLike]:
    try:
        return outcomes(draws)
    except (ModelError, RunError) as error:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in draws.items())
        raise RunError(f"One member of --vary ({values}) cannot be run, so narrow its ranges. {error}") from error
