"""`calibrate --loads`, and the plans that use what it fits."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from rivers import RIVERS, bay_under, by_name, months, wandering, write_bay, write_sea, write_series
from samples import ROOT, is_cf_clean, summary, table

CALIBRATE = ("calibrate", "bay.csv", "--loads", "loads.csv", "--holdout", "0", "-o", "fitted")
TWO_NUTRIENTS = ROOT / "examples" / "two_nutrients.py"


@pytest.mark.parametrize(
    ("driver", "evidence"),
    [
        ("load", "follows the concentration"),
        ("flow", "follows the load, which may be the flow's doing"),
        ("nothing", "assumed"),
    ],
)
def test_a_bay_gets_the_evidence_that_made_it(cli, driver, evidence):
    write_bay(driver=driver)
    done = cli(*CALIBRATE)
    assert done.code == 0, done.err
    row = by_name("fitted/response.csv", "zone")["bay"]
    assert row["evidence"] == evidence
    if driver == "load":
        assert row["river_share"] == pytest.approx(0.5, abs=0.07)
        assert row["error_yearly"] < 0.6
    if driver == "nothing":
        assert row["river_share"] < 0.1
        assert row["error_monthly"] > 0.995


def test_a_calibrated_plan_starts_from_the_arithmetic_mean_and_needs_no_other_file(cli):
    chlorophyll, loads = write_bay(40, share=0.7, noise=0.4)
    assert cli(*CALIBRATE).code == 0
    assert is_cf_clean("fitted/calibration.nc")
    done = cli(
        "run", "--calibration", "fitted", "--target", "85%", "--vary", "decay=0.9:1.1", "--members", "8", "-o", "out"
    )
    assert done.code == 0, done.err
    zone, fitted = by_name("out/zones.csv", "zone")["bay"], by_name("fitted/response.csv", "zone")["bay"]
    assert zone["chlorophyll_uncontrolled"] == pytest.approx(chlorophyll[-120:].mean(), rel=1e-6)
    fed = fitted["river_share"] * loads[-120:].mean() / loads.mean()
    assert zone["share_from_sources"] == pytest.approx(fed / (1 - fitted["river_share"] + fed), abs=0.02)
    assert zone["evidence"] == fitted["evidence"] != "assumed"
    assert summary("out")["decision"]["ranges"]["has_fitted_error"]
    assert zone["chlorophyll_p90"] - zone["chlorophyll_p10"] > 0.02 * zone["target"]
    assert {path.stem for path in Path("out/figures").iterdir()} == {"contributions", "cost_curve", "years", "response"}

    # A share of the user's own has no evidence, and loads that are only some of the calibration's are named.
    assert cli("run", "out/scenario.toml", "--set", "river_share=0.3", "--no-figures", "-o", "own").code == 0
    assert by_name("own/zones.csv", "zone")["bay"]["evidence"] == "assumed"
    table("half.csv", "date,TN (t/month)", [(date, 50) for date in months(2)])
    done = cli("run", "bay.csv", "--calibration", "fitted", "--loads", "half.csv", "--no-figures", "-o", "half")
    assert "a background that cannot be cut" in done.out


@pytest.mark.parametrize(
    ("first", "more", "message"),
    [
        (1960, (), "They share 0 months"),
        (2001, ("--diffusivity", "5"), "is for a map"),
        (2001, ("--set", "price=4"), "It takes a number for decay, mixed_depth, chlorophyll_yield, largest_share."),
        (2001, ("--model", "plankton"), "has no response to loads to fit"),
    ],
)
def test_bad_input_gets_one_message(cli, first, more, message):
    write_bay(6)
    table("loads.csv", "date,TN (t/month)", [(date, 50) for date in months(6, first)])
    done = cli(*CALIBRATE, *more)
    assert (done.code, done.err.count("error:")) == (2, 1)
    assert message in done.err


def test_a_known_share_is_recovered_from_a_sea_with_loads_for_some_sources_and_years(cli):
    """In still water that does not mix, each river's own cell is a bay."""
    random, dates, truth = np.random.default_rng(0), months(16), {(4, 1): 0.6, (2, 5): 0.2}
    write_sea()
    chlorophyll, rows = np.exp(random.normal(0, 0.08, (len(dates), 8, 12))), []
    for (name, *_, load), (cell, share) in zip(RIVERS, truth.items(), strict=False):
        loads = load / 12 * np.exp(wandering(random, 12 * 14, 0.6))
        chlorophyll[: len(loads), *cell] *= bay_under(loads, share)
        rows += [(name, date, own) for date, own in zip(dates, loads, strict=False)]
    chlorophyll[random.random(chlorophyll.shape) < 0.1] = np.nan
    write_series("series.nc", chlorophyll, dates)
    table("loads.csv", "name,date,TN (t/month)", rows)
    options = "--loads loads.csv --sources rivers.csv --diffusivity 0 --zones bays.geojson --holdout 0 -o fitted"
    done = cli("calibrate", "series.nc", *options.split())
    assert done.code == 0, done.err
    fitted = xr.load_dataset("fitted/calibration.nc")
    for cell, share in truth.items():
        assert fitted["river_share"].values[cell] == pytest.approx(share, abs=0.1)
    # The third river's loads never change, so its share stays as assumed; and no river reaches the other cells.
    assert fitted["river_share"].values[6, 10] > 0.5
    assert fitted["river_share_error"].values[6, 10] == pytest.approx(fitted["river_share"].values[6, 10] / 3, rel=1e-3)
    assert int((fitted["river_share"] > 0).sum()) == 3
    assert summary("fitted")["response"]["period"]["last"] == "2014-12"

    done = cli("run", "--calibration", "fitted", "--target", "Outer=99%", "--no-figures", "--verbose", "-o", "out")
    assert done.code == 0, done.err
    assert "--diffusivity 0.0" in done.err
    assert by_name("out/sources.csv", "name")["East"]["rank"] == 1
    assert summary("out")["decision"]["zones"][1]["response"] == summary("fitted")["response"]["zones"][1]

    asked = "run", "--calibration", "fitted", "--target", "Outer=99%", "--no-figures", "--bbox"
    assert "most of it from West" in cli(*asked, -39, 28, -37, 30).err
    assert cli(*asked, -39.75, 28.25, -37, 30).code == 0


def test_wet_years_are_not_taken_for_slow_recovery(cli):
    random, dates = np.random.default_rng(3), months(20)
    loads = np.repeat(100 * np.exp(random.normal(0, 0.4, 20)), 12)
    table(
        "bay.csv",
        "date,chlorophyll (ug/L)",
        zip(dates, 10 * bay_under(loads, 0.4) * random.lognormal(0, 0.03, 240), strict=True),
    )
    table("loads.csv", "date,TN (t/month)", zip(dates, loads, strict=True))
    assert cli(*CALIBRATE).code == 0
    with xr.open_dataset("fitted/calibration.nc") as fitted:
        assert float(fitted["recovery"]) > 0.5
        assert float(fitted["river_share"]) == pytest.approx(0.4, abs=0.03)


def under_two_nutrients(random, share, years=16):
    """Loads of nitrogen and phosphorus, of which each is at times the scarcer, and the algae that they feed."""
    loads = np.exp([wandering(random, 12 * years, 0.5) for _ in range(2)]).T * [720, 100]
    rates = np.vstack([np.tile(loads.reshape(-1, 12, 2).mean(axis=0), (3, 1)), loads])
    level, supply = rates[0], []
    for rate in rates:
        supply.append(min((rate + (level - rate) * -np.expm1(-1)) / [7.2, 1]))
        level = rate + (level - rate) * np.exp(-1)
    algae = [1.0]
    for capacity in 1 + share * (np.array(supply[36:]) / np.tile(supply[24:36], years) - 1):
        algae.append(capacity + (algae[-1] - capacity) * np.exp(-1))
    return loads, np.array(algae[1:])


@pytest.mark.parametrize("name", ["river_share", "fed"])
def test_an_own_model_is_fitted_to_a_bay_by_its_own_equations(cli, name):
    random, dates = np.random.default_rng(0), months(16)
    loads, algae = under_two_nutrients(random, 0.6)
    table("bay.csv", "date,chlorophyll (ug/L)", zip(dates, 8 * algae * random.lognormal(0, 0.05, 192), strict=True))
    table("loads.csv", "date,nitrogen_load (t/yr),phosphorus_load (t/yr)", zip(dates, *loads.T, strict=True))
    text = TWO_NUTRIENTS.read_text().replace("river_share", name)
    Path("own.py").write_text(
        text if name == "river_share" else text.replace("most=1", "most=1, calibrated='river_share'")
    )
    assert (
        "It takes a number for nitrogen_need, decay." in cli(*CALIBRATE, "--model", "own.py", "--set", f"{name}=1").err
    )
    done = cli(*CALIBRATE, "--model", "own.py", "--set", "nitrogen_need=7.2")
    assert done.code == 0, done.err
    row, response = by_name("fitted/response.csv", "zone")["bay"], summary("fitted")["response"]
    assert abs(row["river_share"] - 0.6) < 2 * row["river_share_error"] < 0.12
    assert row["evidence"] != "assumed"
    assert response["model"] == "two-nutrients"
    assert name in response["declaration"]["parameters"]


def test_an_own_model_is_fitted_on_a_map_and_its_calibration_selects_it(cli):
    random, dates, truth = np.random.default_rng(0), months(16), {(4, 1): 0.7, (2, 5): 0.2}
    chlorophyll, rows = random.lognormal(0, 0.05, (len(dates), 8, 12)), []
    for (name, lon, lat, _), (cell, share) in zip(RIVERS, truth.items(), strict=False):
        loads, algae = under_two_nutrients(random, share)
        chlorophyll[:, *cell] *= algae
        rows += [(name, lon, lat, date, *own, own.sum()) for date, own in zip(dates, loads, strict=True)]
    write_series("series.nc", chlorophyll, dates)
    table("loads.csv", "name,lon,lat,date,nitrogen_load (t/yr),phosphorus_load (t/yr),flow (m3/s)", rows)
    options = "--loads loads.csv --diffusivity 0 --holdout 0 -o fitted"
    done = cli("calibrate", "series.nc", "--model", str(TWO_NUTRIENTS), *options.split())
    assert done.code == 0, done.err
    fitted = xr.load_dataset("fitted/calibration.nc")
    for cell, share in truth.items():
        assert fitted["river_share"].values[cell] == pytest.approx(share, abs=0.07)
    assert fitted["river_share"].values[0, 0] == pytest.approx(0.35)  # no river reaches it

    done = cli("run", "--calibration", "fitted", "--no-figures", "-o", "out")
    assert done.code == 0, done.err
    assert "precipitating_mean" in by_name("out/sources.csv", "name")["West"]


def test_the_forward_test_leads_and_sees_nothing_of_the_later_years(cli):
    chlorophyll, _ = write_bay()
    done, first = cli(*CALIBRATE), by_name("fitted/response.csv", "zone")["bay"]
    assert done.out.startswith("In a forward test, a fit to 2001 to 2012 alone predicts 2013 to 2024")
    assert (first["forward_error"] < 0.6, first["forward_p_value"] < 0.05, "Hindcast" in done.out) == (
        True,
        True,
        False,
    )
    page = Path("fitted/report.html").read_text(encoding="utf-8")
    assert "forward test" in page[: page.index("</section>")]
    assert "hindcast" not in page[page.index("<h1>") : page.index("</section>")]

    chlorophyll[144:] *= 2
    table("bay.csv", "date,chlorophyll (ug/L)", zip(months(24), chlorophyll, strict=True))
    assert cli(*CALIBRATE, "--overwrite").code == 0
    second = by_name("fitted/response.csv", "zone")["bay"]
    assert second["forward_predicted"] == pytest.approx(first["forward_predicted"])
    assert 1 + second["forward_observed"] == pytest.approx(2 * (1 + first["forward_observed"]))
