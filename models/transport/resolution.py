"""Make a sea's steps short enough for its fastest process, and say how much the answer still depends on them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from planktide.models.transport.dynamics import Dynamics, Simulation

# The share by which halving the steps may move an answer. Transport is of first order in time, so the error that is
# left is at most about twice this.
RESOLVED = 0.02

_NEGLIGIBLE = 1e-4  # of the highest value of a tonne
_MOST_LOST = 0.35
_MOST_HALVINGS = 12
_MOST_WHILE_NOT_FINITE = 64  # parts; a run that still blows up in so many does so of itself

Refine = Callable[[int, Sequence[int]], Dynamics]  # from the parts of a step, and each step's sub-steps of transport


class Resolution(NamedTuple):
    dynamics: Dynamics
    first_parts: int  # that were asked for
    change: float | None  # of the answer, when the steps are halved; None where that cannot be told


def resolved(first: Dynamics, refine: Refine, most_parts: int, most_updates: float) -> Resolution:
    """Halve the parts of the reaction and the sub-steps of transport, until the run with no control hardly changes.

    `most_updates` is for the cells times the sub-steps, in one pass.
    """
    base, change = first, np.nan
    for _ in range(_MOST_HALVINGS):
        parts, substeps = base.parts * (2 if 2 * base.parts <= most_parts else 1), base.water.substeps
        # Where much of a load goes in one part, two coarse runs can agree by chance.
        if parts > base.parts and 2 * parts <= most_parts and _lost_in_a_part(base) > _MOST_LOST:
            base = refine(parts, substeps)
            continue
        finer = refine(parts, [2 * count for count in substeps])
        better = finer.uncontrolled_at_sources()
        if (change := _change(base.uncontrolled, better, base)) <= RESOLVED:
            break
        if np.isnan(change) and not base.parts < parts <= _MOST_WHILE_NOT_FINITE:
            return Resolution(first, first.parts, None)
        if sum(finer.water.substeps) * finer.mesh.width > most_updates:
            break
        if base.parts < parts and 2 * parts > most_parts:  # there will be nothing finer to compare these parts with
            return Resolution(finer, first.parts, change)
        # Transport takes most of the time, so it is left as it is where more parts alone will do.
        cheaper = refine(parts, substeps) if parts > base.parts else finer
        saves = cheaper.water.substeps != finer.water.substeps
        base = cheaper if saves and _change(cheaper.uncontrolled, better, base) <= RESOLVED else finer
    return Resolution(base, first.parts, change)


@np.errstate(all="ignore")
def _lost_in_a_part(dynamics: Dynamics) -> float:
    """Of a state that has loads, as a share of what the sea holds: about its rate of decay times a part's length."""
    run = dynamics.uncontrolled
    held = (run.states[1:, dynamics.loaded] @ dynamics.mesh.areas).sum(axis=0)
    return float(np.nan_to_num(abs(run.ledger.reacted[dynamics.loaded]) / held).max(initial=0)) / dynamics.parts


@np.errstate(all="ignore")
def _change(coarse: Simulation, fine: Simulation, dynamics: Dynamics) -> float:
    """The largest share by which they differ: in a tonne's value at a source or, with none, in a state's last map."""
    if not (fine.has_adjoint and coarse.has_adjoint):
        areas = dynamics.counted_areas
        differences = abs(fine.states[-1] - coarse.states[-1]) @ areas
        sizes = (abs(fine.states) @ areas).mean(axis=0)
    else:
        differences = abs((fine.harm - coarse.harm).mean(axis=0))
        sizes = abs(fine.harm).mean(axis=0)
        sizes = sizes + _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)
    return float(np.where(differences == 0, 0, differences / sizes).max())
