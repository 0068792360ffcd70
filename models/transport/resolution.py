"""Cut each step into enough parts for the fastest process, and say how much the answer still depends on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planktide.models.transport.dynamics import Dynamics, Simulation

# Of an answer, when the parts are made twice as long. The splitting is of second order, so making them half as long
# then changes it by about a quarter of this.
RESOLVED = 0.04

_NEGLIGIBLE = 1e-4  # of the highest value of a tonne
_MOST_WHILE_NOT_FINITE = 128  # parts; a run that still blows up in so many does so of itself


class Resolution(NamedTuple):
    dynamics: Dynamics
    first_parts: int  # that were asked for
    change: float | None  # of the answer, from half as many parts; None where that cannot be told


def resolved(first: Dynamics, with_parts: Callable[[int], Dynamics], least: int, most: int) -> Resolution:
    """Double the parts of the `first` until half as many give nearly the same run with no control.

    The model allows from the `least` parts to the `most`.
    """
    asked = first.parts
    if 2 * least > most:
        return Resolution(first, asked, None)
    fine = first if asked >= 2 * least else with_parts(2 * least)
    coarse = with_parts(fine.parts // 2).uncontrolled_at_sources()
    while not (change := _change(coarse, fine.uncontrolled, fine)) <= RESOLVED:
        if np.isnan(change) and 2 * fine.parts > min(most, _MOST_WHILE_NOT_FINITE):
            return Resolution(first, asked, None)
        if 2 * fine.parts > most:
            break
        coarse, fine = fine.uncontrolled, with_parts(2 * fine.parts)
    return Resolution(fine, asked, change)


@np.errstate(all="ignore")
def _change(coarse: Simulation, fine: Simulation, dynamics: Dynamics) -> float:
    """The largest share by which they differ: in a tonne's value at a source or, with none, in a state's last map."""
    if fine.harm is None or coarse.harm is None:
        areas = dynamics.counted_areas
        differences, sizes = abs(fine.states[-1] - coarse.states[-1]) @ areas, (abs(fine.states) @ areas).mean(axis=0)
    else:
        differences, sizes = abs((fine.harm - coarse.harm).mean(axis=0)), abs(fine.harm).mean(axis=0)
        sizes = sizes + _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)
    return float(np.where(differences == 0, 0, differences / sizes).max())
