"""Each source's gain: the benefit that is lost if it alone is left untreated, and all else is as planned.

One run for each source gives that exactly. But most sources are too small to change what their own tonnes are worth,
and a run that leaves out many of them at once shows which those are.
"""

import numpy as np

from planktide.models.transport.dynamics import Dynamics, Simulation

# If leaving out a whole group moves a source's worth by this share, its own part in that lies between none and all.
# Its gain is then between its worth as planned and halfway to the other, and the middle of that is within 1%.
_NEARLY_LINEAR = 0.04
_FEW = 3  # sources, for which runs of their own are as quick as a run of the group, which needs the adjoint


@np.errstate(all="ignore")
def source_gains(dynamics: Dynamics, in_cells: np.ndarray, discharge: np.ndarray, planned: Simulation) -> np.ndarray:
    """From the `planned` run, with its adjoint. NaN where leaving a source untreated takes a state below zero."""
    untreated = dynamics.outlets.untreated
    removed = (untreated - discharge) * dynamics.years
    treated = np.flatnonzero(removed.any(axis=(0, 1)))
    gains = np.zeros(removed.shape[-1])

    def without(sources: np.ndarray, adjoint: bool) -> Simulation:
        if len(sources) == len(treated) and not in_cells.any():
            return dynamics.uncontrolled
        released = np.where(np.isin(np.arange(len(gains)), sources), untreated, discharge)
        return dynamics.simulate(in_cells, released, adjoint, with_states=False)

    def worth(run: Simulation) -> np.ndarray:
        """Of what each source removes, at the value that a tonne has in that run."""
        return (removed * run.harm).sum(axis=(0, 1)) if run.feasible else np.full(len(gains), np.nan)

    as_planned, tonnes = worth(planned), abs(removed).sum(axis=(0, 1))
    groups = [treated[np.argsort(tonnes[treated], kind="stable")]]
    while groups:
        if len(group := groups.pop()) <= _FEW:
            for source in group[:, None]:
                run = without(source, False)
                gains[source] = (planned.benefit - run.benefit) @ dynamics.counted_areas if run.feasible else np.nan
            continue
        change = worth(without(group, True)) - as_planned
        gains[group] = (as_planned + change / 4)[group]
        doubtful = group[~(abs(change) <= _NEARLY_LINEAR * abs(as_planned))[group]]
        # The largest are the likeliest to need runs of their own, and to have moved the worth of the others.
        larger = max(len(doubtful) // 3, min(_FEW, len(doubtful)))
        groups += np.split(doubtful, [len(doubtful) - larger])
    return gains
