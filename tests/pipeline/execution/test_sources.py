"""Models that declare a `Source`, from Python and from the command."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import casadi
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from samples import ROOT, currents, geojson, gridded, summary
from scipy.linalg import sqrtm
from seas import on_a_grid, transport_matrix

import planktide
from planktide import Control, Model, Parameter, Source, State, Transport

TWO_POLLUTANTS = runpy.run_path(str(ROOT / "examples/two_pollutants.py"))["TWO_POLLUTANTS"]
CHLOROPHYLL = on_a_grid(np.linspace(0.5, 3, 12), (3, 4))
MOVING = Transport(0.004, 0.002, 150)
PLACES = {"name": ["a", "b", "c"], "lon": [-59.9, -59.6, -59.6], "lat": [29.5, 29.8, 29.7]}
OUTFALLS = pd.DataFrame(PLACES | {"load": [900.0, 4000, 50]})


def outfalls(table=OUTFALLS, call=planktide.solve, **inputs):
    return call("plankton-outfalls", chlorophyll=CHLOROPHYLL, transport=MOVING, sources=table, **inputs)


def tracer(unit="mg m-3", time_unit="month", equations=None, states=None, **changes):
    """Something that only decays, and is paid for at 1 for each km2 and unit of its level."""
    source = {
        "loads": {"dye": "load"},
        "controls": {"cut": Control(0, 1)},
        "discharge": lambda u, p: (1 - u.cut) * p.load,
        "cost": lambda u, p: p.load * u.cut**2,
        "depth": 10,
    }
    return Model(
        "tracer",
        states=states or {"dye": State(0, unit, drifts=True, background=0)},
        parameters={"decay": Parameter(0)},
        sources=Source(**source | changes),
        **equations or {"step": lambda x, u, p: x.dye * np.exp(-p.decay)},
        benefit=lambda x, u, p: -x.dye,
        time_unit=time_unit,
        steps=4,
    )


def total(result, name):
    return (result[name] * result["cell_area"]).sum(["lat", "lon"])


@pytest.mark.parametrize("floor", [0, 0.65], ids=["free", "with a floor"])
def test_two_pollutants_match_one_joint_ipopt_solve(floor):
    """IPOPT gets the water of half a month as matrices: what it does to a level, and to a steady load."""
    steps, cells = 5, [0, 5, 5]
    loads, prices = np.array([[300.0, 200, 40], [500, 0, 900]]), np.array([[100.0, 60, 100], [50, 50, 20]])
    columns = {
        "copper_load": loads[0],
        "zinc_load": loads[1],
        "copper_price": [np.nan, 60, np.nan],
        "zinc_price": prices[1],
    }
    floors = (floor * CHLOROPHYLL).where(CHLOROPHYLL[0, 0] == CHLOROPHYLL, 0)
    ours = planktide.solve(
        TWO_POLLUTANTS,
        chlorophyll=CHLOROPHYLL,
        algae_floor=floors,
        transport=MOVING,
        sources=pd.DataFrame(PLACES | columns),
        steps=steps,
    )

    month, areas = transport_matrix((3, 4), MOVING)  # in 16 sub-steps, each with the mean of a load before and after
    substep = np.real(sqrtm(sqrtm(sqrtm(sqrtm(month)))))
    powers = [np.linalg.matrix_power(substep, count) for count in range(9)]
    half, entering = powers[8], (sum(powers) - (powers[0] + powers[8]) / 2) / 16
    to_levels = np.eye(12)[:, cells] / areas[:, None] * 1e3 / 20 / 12

    problem, usual = casadi.Opti(), CHLOROPHYLL.values.ravel()
    filtering, settling = problem.variable(3, steps), problem.variable(3)
    algae, metals, objective = casadi.DM(usual), [casadi.DM.zeros(12)] * 2, 0
    for k in range(steps):
        cuts = filtering[:, k], settling
        objective += casadi.dot(areas, algae) - sum(
            casadi.dot(p * q / 24, w**2) for p, q, w in zip(prices, loads, cuts, strict=True)
        )
        added = [casadi.mtimes(entering @ to_levels, q * (1 - w)) for q, w in zip(loads, cuts, strict=True)]
        metals = [casadi.mtimes(half, level) + new for level, new in zip(metals, added, strict=True)]
        algae = (algae + usual) / 2 / (1 + metals[0] / 5 + metals[1] / 15)
        metals = [
            casadi.mtimes(half, m * np.exp(-rate)) + new for m, rate, new in zip(metals, (0.5, 0.3), added, strict=True)
        ]
        problem.subject_to(algae[0] >= floor * usual[0])
    objective += casadi.dot(areas, algae)
    problem.minimize(-objective / areas.sum())
    problem.subject_to([problem.bounded(0, filtering, 1), problem.bounded(0, settling, 1)])
    problem.solver(
        "ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    )
    theirs = problem.solve()

    assert float(total(ours, "objective_controlled")) == pytest.approx(theirs.value(objective), rel=1e-7)
    np.testing.assert_allclose(ours["filtering"], theirs.value(filtering).T, atol=2e-4)
    np.testing.assert_allclose(
        ours["settling"][:, [0, 2]], np.tile(theirs.value(settling)[[0, 2]], (steps, 1)), atol=2e-4
    )
    assert 0.02 < float(ours["settling"][0, 0]) < 0.98
    assert bool(ours["algae_floor_price"][0, 0] > 0) == (floor > 0)


def test_solve_gives_what_the_command_stores(cli):
    place = {"lat": CHLOROPHYLL["lat"].values, "lon": CHLOROPHYLL["lon"].values}
    table = pd.concat([pd.DataFrame({"name": ["far"], "lon": 9, "lat": 9, "load": 5}), OUTFALLS], ignore_index=True)
    table.assign(price=[1, 2000, None, 10]).to_csv("s.csv", index=False)
    files = gridded("chl.nc", CHLOROPHYLL.values, **place), "--currents", currents("uv.nc", 0.004, 0.002, **place)
    assert cli("run", *files, "--sources", "s.csv", "--diffusivity", 150, "-o", "out", "--no-figures").code == 0
    stored, solved = planktide.open_result("out"), outfalls(pd.read_csv("s.csv"))
    assert solved["treatment"].dims == ("interval", "source")
    assert solved["source"].values.tolist() == stored["source"].values.tolist() == [1, 2, 3]
    assert stored["source_name"].values.tolist() == ["a", "b", "c"]
    for name in solved.data_vars:
        np.testing.assert_allclose(solved[name], stored[name], rtol=1e-9, atol=1e-12, err_msg=name)
    rows = summary("out")["transport"][0]["sources"]
    assert [row["treatment"] for row in rows] == stored["treatment"].T.values.tolist()
    assert not json.loads(stored.attrs["run_description"])["transport"][0].get("sources")  # they are variables


@pytest.mark.parametrize("options", [{"format": "zarr"}, {"save": "final"}, {"sweep": {"decay": "1,2"}}], ids=str)
def test_sources_are_variables_in_every_form_of_result(options):
    OUTFALLS.assign(name=["Oued Noûn", "=b", "c"]).to_csv("s.csv", index=False)
    chlorophyll = gridded("chl.nc", CHLOROPHYLL.values, lat=CHLOROPHYLL["lat"].values, lon=CHLOROPHYLL["lon"].values)
    plain = planktide.run(chlorophyll, "plain", sources="s.csv", figures=False)
    other = planktide.run(chlorophyll, "other", sources="s.csv", figures=False, **options)
    other = other.isel(decay=0, missing_dims="ignore")
    assert other["source_name"].values.tolist() == ["Oued Noûn", "=b", "c"]
    for name in ("treatment", "source_cost", "source_rank"):
        np.testing.assert_array_equal(other[name], plain[name])


def test_a_results_plan_can_be_followed_again():
    best = outfalls()
    again = outfalls(call=planktide.simulate, treatment=best["treatment"])
    xr.testing.assert_allclose(again["objective_controlled"], best["objective_controlled"], rtol=1e-12)
    only_b = outfalls(call=planktide.simulate, treatment=best["treatment_mean"].isel(source=[1]))
    assert (only_b["source_cost"] > 0).values.tolist() == [False, True, False]
    with pytest.raises(ValueError, match="above treatment_max"):
        outfalls(OUTFALLS.assign(max=0.01), planktide.simulate, treatment=best["treatment"])


@pytest.mark.parametrize(
    ("unit", "time_unit", "tonnes_in_a_unit", "years"),
    [
        ("mg m-3", "month", 1e-2, 4 / 12),
        ("ug/L", "day", 1e-2, 4 / 365.25),
        ("g m-3", "year", 10, 4),
        ("kg ha-1", "week", 0.1, 28 / 365.25),
    ],
)
def test_a_load_is_in_tonnes_a_year_whatever_the_models_units(unit, time_unit, tonnes_in_a_unit, years):
    still = planktide.simulate(tracer(unit, time_unit), dye=0 * CHLOROPHYLL, sources=OUTFALLS, cut=0.25)
    assert float(total(still, "dye_uncontrolled")[-1]) * tonnes_in_a_unit == pytest.approx(4950 * years)
    assert float(still["source_tonnes_removed"].sum()) == pytest.approx(4950 * years / 4)


BY_STEP = np.array([[1200.0, 0, 12], [0, 0, 24], [2400, 600, 36], [0, 0, 48]])


@pytest.mark.parametrize("form", ["Dataset", "long table", "file"])
def test_loads_change_over_the_steps(form):
    table = xr.Dataset(
        {key: ("source", values) for key, values in PLACES.items()} | {"load": (("step", "source"), BY_STEP)}
    )
    long = table.to_dataframe().reset_index().drop(columns="source").sample(frac=1, random_state=0).sort_values("name")
    if form == "file":
        long.to_csv("s.csv", index=False)
        result = planktide.run(tracer(), "out", set={"dye": 0 * CHLOROPHYLL}, sources="s.csv", figures=False)
    else:
        result = planktide.solve(tracer(), dye=0 * CHLOROPHYLL, sources=table if form == "Dataset" else long)
    assert np.diff(total(result, "dye_uncontrolled")) / 100 == pytest.approx(BY_STEP.sum(axis=1) / 12)
    assert result["source_load"].values == pytest.approx(BY_STEP.mean(axis=0))
    # A tonne in step k costs 100 for each later step that begins with it, and removing a share w costs 12 w**2.
    best = np.minimum(100 * (3 - np.arange(4)) / 24, 1)[:, None] * (BY_STEP > 0)
    assert result["cut"].values == pytest.approx(best, abs=1e-6)


def test_a_discharge_can_read_the_time_and_a_forcing():
    model = tracer(
        discharge=lambda u, p: (1 - u.cut) * p.load * p.flood * (1 + p.time), parameters={"flood": Parameter(1)}
    )
    flood = xr.DataArray([1.0, 0, 2, 1, 9], dims="step")
    result = planktide.simulate(model, dye=0 * CHLOROPHYLL, sources=OUTFALLS, flood=flood)
    assert np.diff(total(result, "dye_controlled")) / 100 == pytest.approx(4950 / 12 * np.array([1, 0, 6, 4]))


def test_a_default_follows_each_sources_own_value():
    parameters = {"size": Parameter(0.5), "price": Parameter(lambda p: 10 * p.size)}
    model = tracer(
        controls={"cut": Control(0, lambda p: p.size)}, parameters=parameters, cost=lambda u, p: p.price * u.cut / 1e3
    )
    table = OUTFALLS.assign(size=[0.1, np.nan, 0.3], price=[np.nan, np.nan, 7])
    result = planktide.solve(model, dye=0 * CHLOROPHYLL, sources=table)
    assert result["cut"][0].values == pytest.approx([0.1, 0.5, 0.3])
    assert result["source_cost"].values == pytest.approx(3e-3 * np.array([1 * 0.1, 5 * 0.5, 7 * 0.3]))


@pytest.mark.parametrize(
    "equations",
    [{"step": lambda x, u, p: x.dye / (1 + 0.05 * x.dye)}, {"ode": lambda x, u, p: -0.3 * x.dye - 0.01 * x.dye**2}],
    ids=["step", "ode"],
)
def test_a_settled_state_stays_as_it_starts_even_if_it_is_not_linear(equations):
    result = planktide.solve(
        tracer(equations=equations, settled=True), decay=0 * CHLOROPHYLL, sources=OUTFALLS, transport=MOVING
    )
    levels = result["dye_uncontrolled"].values
    assert levels.min() > 0
    np.testing.assert_allclose(levels, np.broadcast_to(levels[0], levels.shape), rtol=1e-6)


def test_a_corner_in_a_sources_cost_is_reached():
    model = tracer(cost=lambda u, p: p.load * (np.maximum(u.cut, 40 * u.cut - 39 * 0.3) + u.cut**2))
    result = planktide.solve(model, dye=0 * CHLOROPHYLL, sources=OUTFALLS)
    assert result["cut"].values == pytest.approx(np.array([[0.3], [0.3], [0.3], [0]]) * np.ones(3), abs=1e-4)


def test_a_saddle_between_a_sources_controls_is_left():
    model = Model(
        "rivals",
        states={"dye": State(0, "t km-2", drifts=True)},
        sources=Source(
            loads={"dye": "load"},
            controls={"a": Control(0, 1), "b": Control(0, 1)},
            discharge=lambda u, p: p.load * (1 - u.a - u.b + 3 * u.a * u.b),
            cost=lambda u, p: u.a**2 + u.b**2,
        ),
        step=lambda x, u, p: x.dye,
        terminal=lambda x, p: -x.dye,
        steps=1,
        time_unit="year",
    )
    result = planktide.solve(model, dye=0 * CHLOROPHYLL, sources=OUTFALLS[:1].assign(load=1))
    assert float(total(result, "objective_controlled") - total(result, "objective_uncontrolled")) == pytest.approx(0.25)


def test_a_zone_pays_for_its_cells_by_area_and_for_its_sources_whole():
    model = Model(
        "both",
        states={"dye": State(0, "t km-2", drifts=True)},
        controls={"skim": Control(0, 1)},
        sources=Source(
            loads={"dye": "load"},
            controls={"cut": Control(0, 1)},
            discharge=lambda u, p: (1 - u.cut) * p.load,
            cost=lambda u, p: 5 + p.load * u.cut**2,
        ),
        step=lambda x, u, p: x.dye * (1 - u.skim / 2),
        benefit=lambda x, u, p: -x.dye,
        cost=lambda u, p: u.skim**2,
        time_unit="month",
    )
    OUTFALLS.to_csv("s.csv", index=False)
    zones = geojson("z.json", {"corner": shapely.box(-61, 28, -59.875, 29.625)})  # half of the first cell
    options = {"set": {"skim_max": 1 + 0 * CHLOROPHYLL}, "plan": {"cut": 0.5}, "vary": {"dye": "0:1e-12"}, "members": 8}
    result = planktide.run(model, "out", sources="s.csv", zones=zones, figures=False, **options)
    (zone,), cell = summary("out")["zones"], result.isel(lat=0, lon=0)
    in_the_cell = float((cell["skim"] ** 2).sum() * cell["cell_area"]) / 2
    assert zone["cost"] == pytest.approx(in_the_cell + float(result["source_cost"][0]), rel=1e-6)
    assert zone["plan_cost"] == pytest.approx(12 * (5 + 900 / 4))
    assert zone["net_gain"] == pytest.approx(zone["gain"] - zone["cost"] + 12 * 5)
    assert (zone["gain_p50"], zone["share_paying"]) == (pytest.approx(zone["gain"], rel=1e-5), zone["net_gain"] > 0)
    assert planktide.run("out/scenario.toml", "again")["cut"].equals(result["cut"])
    assert Path("again/sources.csv").read_text() == Path("out/sources.csv").read_text()


MISTAKES = {
    "not a declared state": {"loads": {"oil": "load"}},
    "drifts=True": {"states": {"dye": State(0, "mg m-3")}},
    "cannot be turned into 'mmol m-3'": {"unit": "mmol m-3"},
    "needs depth": {"depth": None},
    "has 1 load": {"discharge": lambda u, p: (p.load, p.load)},
    "column of sources.csv": {"controls": {"rank": Control(0, 1)}},
    "declared twice": {"loads": {"dye": "decay"}},
    "'price' is not a declared parameter": {
        "parameters": {"price": Parameter(1)},
        "equations": {"step": lambda x, u, p: p.price * x.dye},
    },
    "'cut' is not a declared control": {"equations": {"step": lambda x, u, p: u.cut * x.dye}},
    "Drop substeps": {"substeps": 4, "equations": {"ode": lambda x, u, p: -x.dye}},
    "feeds 'dye' twice": {"untreated": {"dye": "dye"}},
    'write loads={"state"': {"loads": ["dye"]},
}


@pytest.mark.parametrize(("message", "changes"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake_in_a_source_is_explained(message, changes):
    with pytest.raises(ValueError, match=message):
        tracer(**changes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("s.csv", "planktide.run takes a file"),
        (SimpleNamespace(), "must be a pandas.DataFrame"),
        (OUTFALLS[:0], "it is empty"),
        (OUTFALLS.drop(columns="lat"), "names its longitude and latitude"),
        (OUTFALLS.assign(lon=OUTFALLS["lat"], lat=OUTFALLS["lon"]), "not swapped"),
        (OUTFALLS.assign(price=-1), "must be at least 0"),
        (OUTFALLS.assign(step=[1, 2, 3]), "one row for each from 0 to 11"),
        (OUTFALLS.rename(columns={"load": "load (m3/s)"}), "no rate such as"),
    ],
)
def test_a_bad_table_gets_one_clear_error(table, message):
    with pytest.raises(ValueError, match=message):
        outfalls(table)


@pytest.mark.parametrize("load", [-2, None])
def test_a_row_with_no_usable_load_is_named_and_left_out(load, caplog):
    assert outfalls(OUTFALLS.assign(load=[1, load, 3]))["source_load"].values.ravel().tolist() == [1, 3]
    assert "no load of 0 or more is given for b, in row 2" in caplog.text


def test_a_table_in_memory_has_its_units_and_its_index_read():
    usual = outfalls()
    in_kilograms = OUTFALLS.set_index("name").rename(columns={"load": "load (kg/day)"})
    in_kilograms["load (kg/day)"] *= 1e3 / 365.25
    as_dataset = xr.Dataset.from_dataframe(OUTFALLS.assign(load=1e3 * OUTFALLS["load"]))
    as_dataset["load"].attrs["units"] = "kg year-1"
    for table in (in_kilograms, as_dataset):
        xr.testing.assert_allclose(outfalls(table)["source_cost"], usual["source_cost"], rtol=1e-9)
        assert outfalls(table)["source_name"].values.tolist() == ["a", "b", "c"]


def test_none_of_several_loads_is_guessed():
    with pytest.raises(ValueError, match="no column 'zinc_load'"):
        planktide.solve(TWO_POLLUTANTS, chlorophyll=CHLOROPHYLL, sources=OUTFALLS.assign(copper_load=1))


def test_dt_is_the_length_of_a_discrete_step_too():
    source = Source(loads={"dye": "load"}, controls={"cut": Control(0, 0)}, discharge=lambda u, p: p.load)
    states = {"dye": State(0, "t km-2", drifts=True)}
    model = Model("tens", states=states, sources=source, step=lambda x, u, p: x.dye, dt=10, time_unit="day", steps=4)
    result = planktide.simulate(model, dye=0 * CHLOROPHYLL, sources=OUTFALLS)
    assert float(total(result, "dye_controlled")[-1]) == pytest.approx(4950 * 40 / 365.25)


def test_a_plan_that_a_sources_own_bound_cuts_short_says_so(caplog):
    result = outfalls(OUTFALLS.assign(max=[0.2, None, 0.9]), planktide.simulate, treatment=0.5)
    assert result["treatment_mean"].values == pytest.approx([0.2, 0.5, 0.5])
    assert "At 1 of the sources, the plan's treatment is beyond" in caplog.text


def test_a_plan_whose_steps_run_backwards_is_refused():
    with pytest.raises(ValueError, match="does not ascend"):
        outfalls(call=planktide.simulate, treatment=outfalls()["treatment"].sortby("interval", ascending=False))


def test_a_sources_bound_can_change_over_the_steps():
    most = xr.DataArray([0.9, 0.1, 0.5, 0.5, 0.5], dims="step")
    result = planktide.solve(tracer(), dye=0 * CHLOROPHYLL, sources=OUTFALLS, cut_max=most)
    assert result["cut"][:, 0].values == pytest.approx([0.9, 0.1, 0.5, 0])


def test_an_untreated_state_starts_and_flows_in_as_the_one_that_it_follows():
    states = {"dye": State(0, "mg m-3", drifts=True, background=2), "twin": State(0, "mg m-3", drifts=True)}
    source = Source(
        loads={"dye": "load"},
        controls={"cut": Control(0, 0)},
        discharge=lambda u, p: p.load,
        depth=10,
        untreated={"dye": "twin"},
    )
    equations = {"step": lambda x, u, p: (x.dye / 2, x.twin / 2), "benefit": lambda x, u, p: x.twin - x.dye}
    model = Model("twins", states=states, sources=source, **equations, time_unit="month")
    result = planktide.solve(model, dye=CHLOROPHYLL, sources=OUTFALLS, transport=MOVING)
    assert abs(result["objective_uncontrolled"]).max() < 1e-12


@pytest.mark.parametrize("decay", [0.5, 0.05, 0.002])
def test_slow_decay_settles_in_still_water(decay):
    result = planktide.solve(tracer(settled=True), decay=decay + 0 * CHLOROPHYLL, sources=OUTFALLS)
    in_a_step = 4950 / 12 * 100  # half of which enters after the decay
    assert total(result, "dye_uncontrolled").values == pytest.approx(in_a_step / 2 / np.tanh(decay / 2), rel=1e-5)


def test_a_settled_model_can_be_run_again_and_an_idle_sweep_is_named():
    OUTFALLS.assign(cut_max=0.5).to_csv("s.csv", index=False)
    options = {"set": {"decay": 1 + 0 * CHLOROPHYLL}, "sweep": {"cut_max": "0.1,0.2"}, "figures": False}
    first = planktide.run(tracer(settled=True), "out", sources="s.csv", **options)
    assert planktide.run("out/scenario.toml", "again")["cut"].equals(first["cut"])
    assert "Every source has its own cut_max" in " ".join(summary("out")["warnings"])
    as_a_table = planktide.run(tracer(settled=True), "other", sources=OUTFALLS.assign(cut_max=0.5), **options)
    assert as_a_table["cut"].equals(first["cut"])
