"""Linked boxes: their transport, and their exchange from salinity."""

from dataclasses import replace

import numpy as np
import pytest

from planktide.cli.demo_estuary import SEGMENTS
from planktide.models.water import salt
from planktide.models.water.body import Tracer, WeightedSum
from planktide.models.water.network import Network

pytestmark = pytest.mark.quick

MONTH = 365.25 * 86400 / 12
RANDOM = np.random.default_rng(0)
USUAL, CELLS = RANDOM.uniform(10, 100, (12, 4)), np.arange(3)


def transport_in(water, decay=0.7):
    return water.usual_plumes([Tracer(decay, 4.0)], USUAL[:, None], False).plumes[0]


def test_what_is_released_decays_or_leaves_to_the_sea():
    _, budget = transport_in(Network(SEGMENTS, np.array([0, 0, 1, 2]), MONTH, 20)).everywhere(USUAL)
    released, decayed, left = budget
    assert min(decayed, left) > 0.1 * released
    assert decayed + left == pytest.approx(released, rel=1e-10)


def test_the_adjoint_is_the_transpose():
    transport, gradients = transport_in(Network(SEGMENTS, np.array([0, 0, 1, 2]), MONTH, 20)), RANDOM.random((12, 3))
    (in_discharge,) = transport.adjoint(CELLS, gradients, [WeightedSum(CELLS, np.ones(3))])
    assert (in_discharge * USUAL).sum() == pytest.approx((gradients * transport.periodic(USUAL[None], CELLS)).sum())


def test_steady_salinity_gives_back_the_exchange_that_made_it():
    settled = salt.simulated(SEGMENTS, np.tile(SEGMENTS.freshwater, (200, 1)), np.full(3, 30.0), 35)[-1]
    unknown = replace(SEGMENTS, exchange=np.full(3, np.nan))
    assert salt.exchange_from(unknown, settled, 35) == pytest.approx(SEGMENTS.exchange)


def test_salinity_that_ignores_the_flows_is_not_predicted_better_than_by_its_seasons():
    flows = SEGMENTS.freshwater * RANDOM.lognormal(0, 0.4, (240, 1))
    unknown = replace(SEGMENTS, exchange=np.full(3, np.nan))
    test = salt.salinity_test(unknown, flows, RANDOM.normal([27, 28, 32], 0.5, (240, 3)), 35)
    assert (test.error > test.climatology).all()
