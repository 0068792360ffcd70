"""`run --calibration` with a fit to counts."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import RELEASED, ROOT, least_squares, mapped, summary, table

import planktide
from planktide import Control, Model, Parameter, State

BIRDS = str(ROOT / "examples/releases.py")
FREE = ["growth", "capacity", "survival", "birds"]


@pytest.fixture(scope="module")
def fitted():
    return least_squares(BIRDS, ROOT / "examples/bird_counts.csv", FREE)


def run(fitted, model=BIRDS, **options):
    return planktide.run({"model": model}, "out", calibration=fitted, figures=False, overwrite=True, **options)


def test_the_plan_is_that_of_the_fitted_values_from_the_last_state(fitted):
    values = dict(zip(FREE, fitted["estimate"].values, strict=True)) | {"birds": float(fitted["fitted"][-1])}
    result, alone = run(fitted, set={"price": 0.1}), planktide.solve(BIRDS, price=0.1, **values)
    assert result["released"].values == pytest.approx(alone["released"].values)
    assert float(result["released"].sum()) > 20

    spent = float(run(fitted, set={"price": 0.1}, budget="40%")["cost"])
    assert spent == pytest.approx(0.4 * float(alone["cost"]), rel=2e-3)
    assert summary("out")["budget"][0]["gain"] > summary("out")["budget"][0]["uniform_gain"]


def test_a_fit_of_one_site_is_run_over_rasters_of_its_other_parameters(fitted):
    sites = f"{ROOT}/examples/sites.csv"
    result = run(
        fitted, set={"price": f"{sites}:survival"}, zones=ROOT / "examples/sites.geojson", vary=True, members=8
    )
    values = dict(zip(FREE, fitted["estimate"].values, strict=True)) | {"birds": float(fitted["fitted"][-1])}
    alone = planktide.solve(BIRDS, price=result["price"].astype(float), **values)
    np.testing.assert_allclose(result["birds_controlled"], alone["birds_controlled"], rtol=1e-5)
    assert len({row["birds_controlled"] for row in summary("out")["zones"]}) == 3
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "The fit is of one site, and is assumed to hold in every cell" in page
    assert "shares of the variance overlap" in page


def test_a_raster_that_the_fit_leaves_without_effect_is_refused():
    run = planktide.simulate("plankton", steps=8)
    counts = pd.DataFrame({state: run[f"{state}_controlled"].values for state in ("phytoplankton", "zooplankton")})
    fitted = least_squares("plankton", counts.rename_axis("step"), ["r1"])
    with pytest.raises(ValueError, match=r"chlorophyll only makes the default of phytoplankton, which the fit gives"):
        planktide.run(mapped(), "out", calibration=fitted)


def test_ranges_and_the_chance_of_a_floor_are_those_of_the_draws(fitted):
    result = run(fitted, set={"price": 0.1, "birds_floor": 290}, vary=True, members=256, reliability="mean")
    draws = {str(name): fitted["plan_draws"].sel(input=name, drop=True) for name in fitted["input"].values}
    followed = planktide.simulate(BIRDS, released=result["released"], **draws)
    gains = (followed["birds_controlled"] - followed["birds_uncontrolled"]).isel(step=-1)
    ranges = summary("out")["results"][0]["ranges"]
    assert [ranges["gain_p10"], ranges["gain_p90"]] == pytest.approx(np.percentile(gains, [10, 90]))
    held = float((followed["birds_controlled"][1:] >= 290).all("step").mean())
    assert 0.2 < held < 0.9
    assert ranges["floors_held"] == {"birds": held}


def test_the_command_goes_from_counts_to_a_plan_that_reruns(cli):
    shutil.copy(ROOT / "examples/bird_counts.csv", "<b>counts.csv")
    assert cli("fit", "<b>counts.csv", "--model", BIRDS, "--free", *FREE, "-o", "fitted").code == 0
    assert "&lt;b&gt;counts.csv" in Path("fitted/report.html").read_text(encoding="utf-8")
    assert {path.stem for path in Path("fitted/figures").iterdir()} == {"fit", "residuals", "forecast"}
    assert "already exists" in cli("fit", "<b>counts.csv", "--model", BIRDS, "--free", *FREE, "-o", "fitted").err

    done = cli("run", "--calibration", "fitted", "--set", "birds_floor=220", "--vary", "--members", "16", "-o", "out")
    assert done.code == 0, done.err
    assert "The chance of keeping birds at 220 or more through" in done.out
    assert "Fitted</b> to 19 counts" in Path("out/report.html").read_text(encoding="utf-8")
    with xr.open_dataset("fitted/calibration.nc") as kept_open:  # as in a notebook
        assert kept_open["parameter"].values.tolist() == FREE
        assert cli("run", "out/scenario.toml", "--no-figures", "-o", "again").code == 0
    assert summary("again")["results"] == summary("out")["results"]
    assert cli("plot", "again").code == 0


def test_another_model_is_refused_by_name_and_other_costs_are_not(fitted):
    for other in ("competition", "plankton"):
        with pytest.raises(ValueError, match=f"a fit of the model 'birds', and this run is of '{other}'"):
            run(fitted, other)
    source = Path(BIRDS).read_text()
    Path("dearer.py").write_text(source.replace("p.crowding / 2", "p.crowding"))
    assert int(run(fitted, "dearer.py")["status"]) == 0
    Path("other.py").write_text(source.replace("p.survival * control", "p.survival**2 * control"))
    with pytest.raises(ValueError, match="not those that were fitted"):
        run(fitted, "other.py")


def test_a_value_that_replaces_a_fitted_one_is_warned_of(fitted):
    run(fitted, set={"survival": 0.9})
    assert "in place of the fit's 0.49" in summary("out")["warnings"][0]
    assert "survival" not in summary("out")["fit"]["inputs"]
    assert "starts from the state that was fitted" in Path("out/report.html").read_text(encoding="utf-8")
    run(fitted, set={"birds": 20})
    assert "starts from your own value of birds" in Path("out/report.html").read_text(encoding="utf-8")


def test_the_run_goes_on_where_the_counts_end():
    """Its season, its forcing's dates, what was set, and a default that follows the first state all carry over."""
    model = Model(
        "seasonal",
        states={"x": State(10)},
        controls={"added": Control(0, 1)},
        parameters={
            "r": Parameter(0.1),
            "loss": Parameter(0),
            "rain": Parameter(1),
            "K": Parameter(lambda p: 9 * p.x),
        },
        step=lambda s, u, p: s.x * np.exp(p.r * p.rain * (1 - s.x / p.K) + 0.2 * np.sin(p.time) - p.loss) + u.added,
        cost=lambda u, p: u.added**2,
        steps=6,
        time_unit="year",
    )
    rain = np.random.default_rng(0).uniform(0.5, 1.5, 17)
    table("rain.csv", "year,rain", zip(range(2000, 2017), rain, strict=True))
    whole = planktide.simulate(model, steps=16, r=0.4, loss=0.05, x=12, rain=xr.DataArray(rain, dims="step"))
    path = whole["x_uncontrolled"].values
    counts = pd.DataFrame({"x": path[:11]}, pd.Index(range(2000, 2011), name="year"))
    fitted = least_squares(model, counts, ["r", "x"], loss=0.05, rain="rain.csv")
    assert run(fitted, model, forcing={"rain": "rain.csv"})["x_uncontrolled"].values == pytest.approx(path[10:])

    run(fitted, model)
    assert f"holds it at its mean, {rain[:10].mean():.6g}" in " ".join(summary("out")["warnings"])


def test_members_that_fail_are_counted_and_break_the_floor():
    stock = Model(
        "stock",
        states={"x": State(100)},
        controls={"added": Control(0, 1)},
        parameters={"loss": Parameter(1)},
        step=lambda s, u, p: s.x - p.loss + u.added,
        cost=lambda u, p: u.added**2,
        terminal=lambda s, p: s.x,
        steps=10,
    )
    counts = pd.DataFrame({"x": 100 - 4.5 * np.arange(11) + np.random.default_rng(0).normal(0, 5, 11)})
    fitted = least_squares(stock, counts, ["loss", "x"], "normal")
    run(fitted, stock, set={"x_floor": 1}, vary=True, members=64, reliability="mean")
    found = summary("out")
    assert "of the 64 members, a population goes below zero" in " ".join(found["warnings"])
    assert found["results"][0]["ranges"]["gain_p50"] == pytest.approx(5)
    assert 0.5 < found["results"][0]["ranges"]["floors_held"]["x"] < 1


def test_a_stored_fit_still_plans():
    result = run(RELEASED / "calibration-2", set={"price": 0.1})
    assert float(result["birds_uncontrolled"][0]) == pytest.approx(290.3696, rel=1e-5)
