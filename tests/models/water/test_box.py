"""A network of one closed box, against the kernel in a gridded sea of one cell, and against its own adjoint."""

import numpy as np
import pytest

from planktide.grids.time.dates import MONTH
from planktide.models.transport.flow import Flow
from planktide.models.transport.mesh import Mesh
from planktide.models.transport.plumes import GriddedSea
from planktide.models.water.body import Tracer, WeightedSum
from planktide.models.water.network import Network, Segments

KM2 = 7.0
BOX = Network(Segments.closed_box(KM2), np.zeros(3, int), MONTH, depth=None)
RANDOM = np.random.default_rng(0)
USUAL, HISTORY, GRADIENTS = RANDOM.uniform(0, 900, (12, 3)), RANDOM.uniform(0, 900, (30, 3)), RANDOM.random((12, 1))


def all_that_it_gives(water_body, decay):
    cell = np.flatnonzero(water_body.areas)
    usual = water_body.usual_plumes([Tracer(decay, 4.0)], USUAL[:, None], has_steady_loads=False)
    (transport,) = usual.plumes
    return [
        usual.means[0][:, cell],
        usual.budgets[0],
        transport.periodic(np.array([USUAL, HISTORY[:12]]), cell),
        transport.following(USUAL, HISTORY, cell),
        transport.adjoint(cell, GRADIENTS, [WeightedSum(np.array([0]), np.array([weight])) for weight in (1.0, -3.0)]),
    ]


@pytest.mark.parametrize("decay", [0.03, 1.0, 20.0])
def test_a_box_is_a_sea_of_one_cell(decay):
    mesh = Mesh(np.ones((1, 1), bool), np.full((1, 1), KM2), np.zeros(4))
    sea = GriddedSea([Flow(mesh, np.empty(0), 0.0, MONTH)] * 12, mesh.sea_cells.repeat(3))
    for found, expected in zip(all_that_it_gives(BOX, decay), all_that_it_gives(sea, decay), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.quick
def test_its_adjoint_is_the_transpose_and_a_steady_load_settles_at_release_over_decay():
    (transport,), cell = BOX.usual_plumes([Tracer(0.4, 4.0)], USUAL[:, None], False).plumes, np.array([0])
    (in_discharge,) = transport.adjoint(cell, GRADIENTS, [WeightedSum(cell, np.ones(1))])
    assert (in_discharge * USUAL).sum() == pytest.approx((GRADIENTS * transport.periodic(USUAL[None], cell)).sum())
    assert transport.periodic(np.ones((1, 12, 3)), cell) == pytest.approx(3 * 4.0 / KM2 / 0.4)
