"""A sea on plain arrays: its scheme against analytic answers, its adjoint, and its optimum."""

from dataclasses import replace

import casadi
import numpy as np
import pytest
import xarray as xr
from scipy.special import k0
from seas import GRIDS, coupled_case, grid_of, narrow_cells, on_a_grid, rough_sea, sea_of, transport_matrix

import planktide
from planktide import Control, Model, Parameter, State
from planktide.grids.space.sea import goes_round_the_globe
from planktide.grids.time.dates import MONTH
from planktide.models.registry import find_model
from planktide.models.solvers.fbsm import fbsm
from planktide.models.transport import barrier, dynamics, flow, layout, mesh
from planktide.models.transport.linearisation import Linearisation, Penalty
from planktide.models.transport.sea import Sea

TRACER = Model(
    "tracer",
    states={"dye": State(1, drifts=True)},
    controls={"u": Control(0, 0)},
    step=lambda state, control, p: state.dye,
    time_unit="month",
)


def optimum_of(sea):
    answer = fbsm(sea, sea.schedule(sea.idle))
    assert answer.optimum.converged[0]
    return answer


def kilometres(grid):
    return np.meshgrid((grid.x.values - grid.x.values[0]) * 111.3195, grid.y.values * 110.574)


def test_an_upwelling_is_taken_out_of_a_current_and_the_rest_is_kept():
    """The upwelling is the gradient of a potential that is zero on the open edge, half a cell beyond the centres."""
    grid, angles = grid_of(20, 20), np.pi * (np.arange(20) + 0.5) / 20
    east, north = -0.05 * np.outer(np.sin(angles), np.cos(angles)), -0.05 * np.outer(np.cos(angles), np.sin(angles))
    disturbed, plain = (sea_of(TRACER, grid, 1, *own).dynamics.flows[0] for own in ((0.05 + east, north), (0.05, 0)))
    assert abs(disturbed.fluxes - plain.fluxes).max() < 0.01 * plain.fluxes.max()


@pytest.mark.parametrize(("east", "north"), [(0.05, 0), (0.09, 0), (0.06, 0.03), (0, 0)])
def test_a_patch_keeps_its_mass_and_moves_and_spreads_as_it_should(east, north):
    grid = grid_of(130, 150)
    x, y = kilometres(grid)
    patch = np.exp(-((x - 550) ** 2 + (y + 100) ** 2) / (2 * 30**2))
    water = sea_of(TRACER, grid, 2, east, north, dye=patch)
    start, end = (
        water.dynamics.mesh.on_the_grid(water.dynamics.uncontrolled.states[step, 0]) * grid.areas() for step in (0, -1)
    )
    assert end.sum() == pytest.approx(start.sum(), rel=1e-9)
    for place, speed in ((x, east), (y, north)):
        before, after = (np.average(place, weights=mass) for mass in (start, end))
        assert after - before == pytest.approx(speed * 2 * MONTH / 1e3, rel=0.01, abs=0.2)
        grown = np.average((place - after) ** 2, weights=end) - np.average((place - before) ** 2, weights=start)
        assert grown == pytest.approx(2 * 500 * 2 * MONTH / 1e6, rel=0.02)


@pytest.mark.parametrize("east", [0, 0.002], ids=["still", "in a current"])
def test_narrow_cells_spread_a_patch_as_fast_in_under_half_the_sub_steps(east, monkeypatch):
    """It lies on the antimeridian at 83 degrees north, where a cell is eight times as high as it is wide."""
    grid = grid_of(1, 2403, 360 / 2403, 83, -180 + 180 / 2403)
    x = np.radians((grid.x.values + 360) % 360 - 180)[None] * 6399.3 * np.cos(np.radians(83))
    patch = np.exp(-(x**2) / (2 * 5**2))

    def after_a_month():
        dynamics = sea_of(TRACER, grid, 1, east, dye=patch).dynamics
        return dynamics.mesh.on_the_grid(dynamics.uncontrolled.states[1, 0]), dynamics.water.substeps[0]

    found, substeps = after_a_month()
    variance = 5**2 + 2 * 500 * MONTH / 1e6
    exact = 5 / np.sqrt(variance) * np.exp(-((x - east * MONTH / 1e3) ** 2) / (2 * variance))
    np.testing.assert_allclose(found, exact, atol=3e-3 * exact.max())
    assert found.sum() == pytest.approx(patch.sum(), rel=1e-11)
    monkeypatch.setattr(mesh, "NARROW", np.inf)
    assert substeps < after_a_month()[1] / 2


@pytest.mark.parametrize("mixing", [20.0, 2000.0], ids=["a plume of a few cells", "a stiff one"])
def test_nothing_leaps_at_a_mouth_so_its_plume_has_no_stripes(mixing, monkeypatch):
    grid = grid_of(40, 60, 0.25, 74)

    def plume_and_value():
        sea = sea_of(find_model("plankton-outfalls"), grid, 1, mixing=mixing, sources=([20], [30], [4000]))
        run = sea.dynamics.uncontrolled
        return sea.dynamics.mesh.on_the_grid(run.states[0, 2])[20, 30:38], run.harm.item(), sea.dynamics.water

    water = plume_and_value()[2]
    with monkeypatch.context() as patched:
        patched.setattr(mesh, "NARROW", np.inf)
        plain, plain_value, plain_water = plume_and_value()
    monkeypatch.setattr(flow, "LEAST_SUBSTEPS", plain_water.substeps[0])  # so that only the leaps differ
    plume, value, _ = plume_and_value()
    assert (np.diff(plume) < 0).all()
    np.testing.assert_allclose(plume, plain, rtol=0.01)
    assert value == pytest.approx(plain_value, rel=0.01)
    assert (water.substeps[0] < plain_water.substeps[0] / 2) == (mixing > 1000)


def test_a_drift_across_the_pole_goes_round_its_slivers(monkeypatch):
    grid = grid_of(28, 1440, 0.25, 83.125, -179.875)
    lon, dye = np.radians(grid.x.values), 2.5

    def dynamics():
        return sea_of(TRACER, grid, 1, -0.03 * np.sin(lon), -0.03 * np.cos(lon), 0.0, dye=dye).dynamics

    usual = dynamics()
    assert usual.uncontrolled.states[1, 0, usual.mesh.sea_cells] == pytest.approx(dye, rel=1e-9)
    monkeypatch.setattr(flow, "_SLIVER", np.inf)
    assert usual.water.substeps[0] < dynamics().water.substeps[0] / 2


def test_a_steady_plume_is_the_bessel_function():
    grid, speed, mixing = grid_of(61, 90), 0.03, 500
    water = sea_of(find_model("plankton-outfalls"), grid, 1, speed, sources=([30], [25], [4000]))
    start, end = water.dynamics.mesh.on_the_grid(water.dynamics.uncontrolled.states[:, 2])
    np.testing.assert_allclose(end, start, rtol=0, atol=1e-8 * start.max())
    x, y = (1e3 * (place - place[30, 25]) for place in kilometres(grid))
    distance, release = np.hypot(x, y), 4000e9 / (12 * MONTH)
    reach = np.sqrt(speed**2 / (4 * mixing**2) + 1 / (MONTH * mixing))
    exact = release / (2 * np.pi * mixing * 20) * np.exp(speed * x / (2 * mixing)) * k0(reach * distance + 1e-9)
    compared = (distance > 5 * 11_100) & (exact > 1e-3 * start.max()) & (abs(y) < 2.5e5) & (x < 6.3e5)
    assert compared.sum() > 500
    assert abs(start / exact - 1)[compared].max() < 0.15


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_rough_currents_keep_constants_signs_and_mass(grid):
    random, wet, east, north = rough_sea(0, grid.shape)
    level = sea_of(TRACER, grid, 2, east, north, wet=wet, dye=2.5)
    assert level.dynamics.uncontrolled.states[-1, 0, level.dynamics.mesh.sea_cells] == pytest.approx(2.5, rel=1e-11)

    dye = (random.random(grid.shape) > 0.8) * 1.0
    dye[4:8, 3:8] = 0
    water = sea_of(TRACER, grid, 2, [east, -east], north, wet=wet, dye=dye)
    ledger, states = water.dynamics.uncontrolled.ledger, water.dynamics.uncontrolled.states[:, 0]
    assert 0 <= states.min() <= states.max() <= 1 + 1e-11
    assert not water.dynamics.mesh.on_the_grid(states[-1], 0)[4:8, 3:8].any()
    start, end = states[[0, -1]] @ water.dynamics.mesh.areas
    assert end - start == pytest.approx(ledger.entered[0] - ledger.left[0], abs=1e-11 * start)
    assert (ledger.left[0] == 0) == goes_round_the_globe(grid)


def test_water_crosses_the_seam_of_a_global_grid():
    grid, dye = grid_of(3, 120, 3, west=-178.5), np.zeros((3, 120))
    dye[:, -1] = 1
    moved = [sea_of(TRACER, grid, 1, 0.3, dye=np.roll(dye, shift, 1)) for shift in (0, 40)]
    across, inside = (water.dynamics.mesh.on_the_grid(water.dynamics.uncontrolled.states[-1, 0]) for water in moved)
    assert across[:, :10].sum() > 2
    np.testing.assert_allclose(np.roll(across, 40, 1), inside, atol=1e-12)


@pytest.mark.parametrize("kept", [10**9, 0], ids=["kept", "worked out again"])
@pytest.mark.parametrize("name", ["anchored", "outfalls", "reef", "works", "leaps"])
def test_the_gradient_matches_finite_differences(name, kept, monkeypatch):
    monkeypatch.setattr(dynamics, "KEPT_BYTES", kept)
    sea, random = narrow_cells(723) if name == "leaps" else coupled_case(name), np.random.default_rng(2)
    sea = Sea(sea.dynamics, replace(sea.control_space, weights=(np.array([1.7]), np.array([1.7]))))
    controls = sea.schedule(sea.upper / 2)
    gradient = sea.simulate(controls, gradient=True).gradient

    def objective(schedule):
        path = sea.simulate(schedule)
        return (path.benefit - 1.7 * path.cost)[0]

    for _ in range(3):
        nudge = sea.schedule(1e-4 * random.normal(size=(sea.steps, len(sea.declared), 1)) * sea.upper)
        difference = (objective(controls + nudge) - objective(controls - nudge)) / 2
        assert np.vdot(gradient, nudge) == pytest.approx(difference, rel=2e-6)


@pytest.mark.parametrize("name", ["anchored", "outfalls", "reef", "works"])
def test_the_exact_hessian_matches_differences_of_the_gradient(name):
    sea, random = coupled_case(name), np.random.default_rng(2)
    controls = sea.schedule(sea.upper / 2).reshape(sea.steps, -1)
    direction = sea.schedule(random.normal(size=(*controls.shape, 1)) * sea.upper).reshape(controls.shape)
    ones = np.ones(sea.dynamics.initial.shape)
    land = barrier.Landscape.of(sea.dynamics, sea.control_space, 0 * ones, ones, np.ones(controls.shape[1]))
    land = land.rounded(0, land.follow(controls))
    none = Penalty(*np.zeros((2, sea.steps, *ones.shape)))
    local = Linearisation(land.dynamics, land.control_space, land.follow(controls), none, none)

    def gradient(length):
        return sea.simulate(controls + length * direction, gradient=True).gradient.reshape(controls.shape)

    is_free, expected = land.is_free, (gradient(1e-4) - gradient(-1e-4)) / 2e-4
    np.testing.assert_allclose(local.gradient, gradient(0), rtol=1e-9, atol=1e-12 * abs(gradient(0)).max())
    found = local.hessian_times(direction)
    np.testing.assert_allclose(found[is_free], expected[is_free], rtol=1e-5, atol=1e-8 * abs(expected).max())


def test_a_seas_answer_does_not_depend_on_what_it_was_asked_before():
    fresh, used = coupled_case("outfalls"), coupled_case("outfalls")
    controls = fresh.schedule(0.3 * fresh.upper)
    optimum_of(used), used.simulate(None), used.finer().simulate(used.schedule(used.upper), gradient=True)
    for name, expected in vars(fresh.simulate(controls, gradient=True)).items():
        np.testing.assert_array_equal(getattr(used.simulate(controls, gradient=True), name), expected)


def test_the_sweep_matches_one_joint_ipopt_solve():
    """IPOPT gets the month's transport as a matrix, found by moving each cell's dye alone."""
    grid, steps = grid_of(3, 4, 1.0, 30), 4
    random, wet = np.random.default_rng(3), np.arange(12).reshape(3, 4) != 5
    motion = {"east": random.normal(0.03, 0.05, grid.shape), "north": 0.02, "mixing": 3000.0, "wet": wet}
    chlorophyll, baseline = random.uniform(0.5, 15, (2, *grid.shape))
    model = find_model("plankton-anchored")
    sea = sea_of(model, grid, steps, **motion, chlorophyll=chlorophyll, baseline=baseline)
    found = optimum_of(sea)

    def moved(dye):
        clean = Model(
            "dye",
            states={"dye": State(1, drifts=True, background=0)},
            controls={"u": Control(0, 0)},
            step=lambda state, control, p: state.dye,
            time_unit="month",
        )
        water = sea_of(clean, grid, 1, **motion, dye=dye.reshape(grid.shape))
        return water.dynamics.uncontrolled.states[1, 0, water.dynamics.mesh.sea_cells]

    matrix = np.column_stack([moved(dye) for dye in np.eye(12)[wet.ravel()]])
    areas, usual, problem = grid.areas()[wet], 50 * baseline[wet], casadi.Opti()
    u, v = problem.variable(11, steps), problem.variable(11, steps)
    x, y, total = casadi.DM(chlorophyll[wet] / baseline[wet]), casadi.DM.ones(11), 0
    p, q = np.expm1(1), np.expm1(0.25) / 0.25
    for k in range(steps):
        total += casadi.dot(areas, usual * (x + 2.8 * y) - 107.5 * u[:, k] ** 2 - 210 * v[:, k] ** 2)
        x = x * (1 + p * (1.105 + 0.2 * u[:, k])) / (1 + p * (x + 0.105 * y))
        y = y * (1 + q * (0.25 + 0.105 * x + 0.3 * v[:, k])) / (1 + q * (0.25 * y + 0.105))
        x, y = (1 + casadi.mtimes(matrix, ratio - 1) for ratio in (x, y))
    total += casadi.dot(areas, usual * (x + 2.8 * y))
    problem.minimize(-total / areas.sum())
    problem.subject_to(problem.bounded(0, casadi.vertcat(u, v), 1))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    theirs = problem.solve()

    assert (found.path.benefit - found.path.cost)[0] == pytest.approx(theirs.value(total), rel=1e-8)
    ours = found.optimum.controls.reshape(steps, 2, -1)[..., sea.dynamics.mesh.sea_cells]
    np.testing.assert_allclose(ours, np.stack([theirs.value(u).T, theirs.value(v).T], axis=1), atol=1e-5)
    assert 0 < (ours == 1).mean() < 0.9


STOCK = Model(
    "stock",
    states={"fish": State(1, drifts=True, background=0)},
    controls={"catch": Control(0, 5)},
    parameters={"food": Parameter(1)},
    step=lambda x, u, p: x.fish + np.minimum(0.4 * x.fish, p.food) - u.catch,
    benefit=lambda x, u, p: u.catch,
    cost=lambda u, p: 0.05 * u.catch**2,
    steps=5,
    time_unit="month",
)


@pytest.mark.parametrize("floor", [0, 1.1], ids=["a stock that runs out", "a floor"])
def test_corners_floors_and_empty_cells_in_a_real_current_match_ipopt(floor):
    """The problem is concave, so IPOPT finds the one optimum, with the growth as a variable under its two limits."""
    moving, random = planktide.Transport(0.004, 0.002, 150), np.random.default_rng(0)
    start, food = random.uniform(2, 5, 12), random.uniform(0.3, 1.5, 12)
    inputs = {"fish": on_a_grid(start, (3, 4)), "food": on_a_grid(food, (3, 4)), "fish_floor": floor}
    ours = planktide.solve(STOCK, **inputs, transport=moving)

    (matrix, areas), problem = transport_matrix((3, 4), moving), casadi.Opti()
    assert 0.1 < np.diagonal(matrix).min() < np.diagonal(matrix).max() < 0.7
    catch, growth, fish, floors = problem.variable(12, 5), problem.variable(12, 5), casadi.DM(start), []
    for k in range(5):
        problem.subject_to([growth[:, k] <= 0.4 * fish, growth[:, k] <= food, fish + growth[:, k] - catch[:, k] >= 0])
        fish = casadi.mtimes(matrix, fish + growth[:, k] - catch[:, k])
        floors.append(fish >= (floor or -1))
    total = casadi.dot(areas, casadi.sum2(catch - 0.05 * catch**2))
    problem.subject_to([problem.bounded(0, catch, 5), *floors])
    problem.minimize(-total / areas.sum())
    problem.solver(
        "ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    )
    theirs = problem.solve()

    assert not ours["status"].any()
    assert float((ours["objective_controlled"] * ours["cell_area"]).sum()) == pytest.approx(
        theirs.value(total), rel=1e-7
    )
    np.testing.assert_allclose(ours["catch"].values.reshape(5, 12), theirs.value(catch).T, atol=1e-3)
    assert float(ours["fish_controlled"][1:].min()) >= floor
    assert (abs(0.4 * ours["fish_controlled"][1:-1] - inputs["food"]) < 1e-6).any()  # some growth lies on its corner
    if floor:
        price = areas.sum() * sum(theirs.value(problem.dual(kept)).sum() for kept in floors)
        assert float((ours["fish_floor_price"] * ours["cell_area"]).sum()) == pytest.approx(abs(price), rel=1e-3)


def test_halving_every_sub_step_barely_moves_the_gain(monkeypatch):
    def gain(parts):
        grid = grid_of(30, 40, 0.1, 30)
        _, wet, east, north = rough_sea(4, grid.shape)
        rows, columns = (places[[200, 500]] for places in np.nonzero(wet))
        given = {"sources": (rows, columns, [4000, 20000]), "substeps": parts}
        sea = sea_of(find_model("plankton-outfalls"), grid, 12, east / 4, north / 4, wet=wet, **given)
        return (optimum_of(sea).path.benefit - sea.simulate(None).benefit)[0], sea.dynamics.water.substeps[0]

    usual, count = gain(8)
    monkeypatch.setattr(flow, "LEAST_SUBSTEPS", 2 * count)
    finer, finer_count = gain(16)
    assert finer_count == 2 * count
    assert 0 < abs(finer / usual - 1) < 0.02


def test_the_order_in_which_the_kernel_visits_the_sea_changes_no_number(monkeypatch):
    lat, lon = np.arange(-19.5, 20), np.arange(-179.75, 0, 0.5)
    generator = np.random.default_rng(0)
    start = xr.DataArray(generator.uniform(0.1, 3, (40, 360)), {"lat": lat / 2, "lon": lon})
    start = start.where((np.sin(start["lon"] / 9) + np.cos(start["lat"])) < 0.8)
    moving = planktide.Transport(0.1, 0.02 * np.sin(start["lon"]) * xr.ones_like(start))
    results = []
    for batches, columns in ((10_000, 1000), (48, 12), (1, 1), (15, 5)):
        monkeypatch.setattr(layout, "_PATCH_BATCHES", batches)
        monkeypatch.setattr(layout, "_PATCH_COLUMNS", columns)
        results.append(planktide.solve("plankton-anchored", chlorophyll=start, baseline=1, steps=2, transport=moving))
    assert (results[0]["status"] == 0).sum() > 10_000
    for result in results[1:]:
        xr.testing.assert_equal(result, results[0])
