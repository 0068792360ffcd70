"""The cells' reaction in a periodic steady state, against its closed form."""

import numpy as np
import pytest
from seas import grid_of, inputs_of

from planktide import Control, Model, Parameter, Source, State
from planktide.models.errors import ModelError
from planktide.models.transport.year import receptors_of
from planktide.models.water.body import WeightedSum

GRID, SEASON = grid_of(15, 21, 0.5), np.arange(12) / 66  # its cells fill no whole number of stretches, or of batches
ROWS = np.indices(GRID.shape)[0]

# With `kept` below 1, each step leaves that share of the algae, and adds what the load and the raking give.
ALGAE = Model(
    "algae",
    states={"algae": State(1), "n": State(0, "mg m-3", drifts=True), "weed": State(1)},
    controls={"raking": Control(0, 1)},
    parameters={"kept": Parameter(0.5), "weed_growth": Parameter(1), "turn": Parameter(0)},
    sources=Source(
        loads={"n": "load"},
        controls={"cut": Control(0, 1, steady=True)},
        discharge=lambda u, p: (1 - u.cut) * p.load,
        cost=lambda u, p: u.cut**2,
        depth=10,
        decay={"n": 1},
    ),
    step=lambda x, u, p: (
        p.kept * x.algae + x.n + 2 - u.raking,
        p.weed_growth * x.weed / (1 + x.weed) + p.turn * 3.9 * (x.weed - x.weed**2 / 2),
    ),
    level="algae",
    time_unit="month",
)


def levels_and_means(**given):
    given = {name: np.broadcast_to(value, GRID.shape) for name, value in {"weed_growth": 2.0, **given}.items()}
    dynamics = inputs_of(ALGAE, GRID, 12, 0.02, sources=([2, 12], [3, 15], [9e3, 5e4]), **given).dynamics
    receptors, random = receptors_of(dynamics, np.flatnonzero(dynamics.areas), SEASON), np.random.default_rng(0)
    raking, discharge = (
        random.random((12, 1, dynamics.width)),
        dynamics.outlets.untreated * random.random((12, 1, 2)),
    )
    return (
        receptors.levels(raking, discharge),
        receptors.means([discharge])[0, :, 0] + 2 - raking[:, 0, receptors.cells],
        receptors,
    )


def test_cells_that_settle_at_any_pace_have_the_levels_and_gradients_of_the_closed_form():
    kept = np.linspace(0, 0.99, ROWS.size).reshape(GRID.shape)  # the slowest take over a hundred years
    levels, added, receptors = levels_and_means(kept=kept)
    ages = (np.arange(12)[:, None] - np.arange(12)) % 12
    in_added = np.einsum("e,eac->ac", SEASON, kept.ravel() ** ages[..., None]) / (1 - kept.ravel() ** 12)
    np.testing.assert_allclose(levels.values, (in_added * added).sum(axis=0), rtol=2e-9)
    (gradient,) = levels.gradients([WeightedSum(np.arange(kept.size), np.ones(kept.size))])
    np.testing.assert_allclose(gradient.in_cells[:, 0, receptors.cells], -in_added, rtol=2e-7, atol=1e-15)


def test_a_state_may_die_out_in_a_part_of_the_sea():
    dying = levels_and_means(weed_growth=np.where(ROWS < 8, 0.99, 2.0))[0]
    np.testing.assert_allclose(dying.values, levels_and_means()[0].values, rtol=1e-9)


def test_one_cell_whose_years_never_repeat_is_refused():
    is_last = np.arange(ROWS.size).reshape(GRID.shape) == ROWS.size - 1
    with pytest.raises(ModelError, match="still not like the last"):
        levels_and_means(turn=1.0 * is_last, weed_growth=2.0 * ~is_last)


@pytest.mark.parametrize("kept", [-3.0, 1e30], ids=["negative", "without end"])
def test_one_cell_that_holds_no_population_leaves_no_level(kept):
    by_cell = np.where(np.arange(ROWS.size).reshape(GRID.shape) == 200, kept, 0.5)
    assert np.isnan(levels_and_means(kept=by_cell)[0].values).all()
