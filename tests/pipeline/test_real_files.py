"""Files as people downloaded them. These run when PLANKTIDE_TEST_DATA names their folder."""

import numpy as np
import pytest
from samples import stored, summary

import planktide
from planktide.grids.readers.vectors.zones import read_zones
from planktide.grids.space.grid import LONLAT, transformer

NEO = "MY1DMW_CHLORA_2015-01-01.FLOAT.TIFF"


def expected(real, *kinds):
    found = {real.folder / name: entry for name, entry in real.manifest.items() if entry["expect"] in kinds}
    assert found
    return found.items()


def test_rasters_read_as_their_manifest_says(real):
    for path, entry in expected(real, "raster"):
        array, spot = planktide.open_raster(path).load(), entry["spot"]
        assert (array.count(), array.median()) == (entry["valid"], pytest.approx(entry["median"], rel=1e-5)), path
        x, y = transformer(LONLAT, array["spatial_ref"].attrs["crs_wkt"]).transform(spot["lon"], spot["lat"])
        down, across = array.dims[-2:]
        x -= 360 * (across == "lon" and x > array["lon"][-1] + 1)
        field = array.sel(time=spot["time"]) if "time" in array.dims else array
        assert field.sel({down: y, across: x}, method="nearest") == pytest.approx(spot["value"], rel=1e-5), path


def test_refusals_say_which_product_to_use(real, cli):
    for path, _ in expected(real, "refusal"):
        done = cli("run", path)
        assert (done.code, "Download the" in done.err) == (2, True)


def test_every_raster_and_swath_runs(real, cli):
    for number, (path, entry) in enumerate(expected(real, "raster", "swath")):
        assert cli("run", path, "-o", number, "--no-figures", "--save", "final").code == 0
        solved = summary(str(number))["cells"]["solved"]
        assert solved == entry["valid"] if "valid" in entry else solved > 0


def test_the_level_2_file_explains_its_losses(real, cli):
    seen = cli("inspect", real.folder / "A2007143183000.L2_LAC_OC.x.nc").out
    assert "113 of 24,715 pixels pass the quality flags. Flagged: HIGLINT" in seen


def test_morocco_converges_everywhere(real):
    result = planktide.run(real.folder / NEO, "out", region="morocco", figures=False)
    assert np.bincount(result["status"].values.ravel()).tolist() == [13_000, 19_300]


def test_two_mays_are_compared(real, cli):
    assert cli("run", *sorted(real.folder.glob("AQUA_MODIS.20*0501_*"), reverse=True), "-o", "out").code == 0
    assert [(o["label"], o["solved"]) for o in summary("out")["results"]] == [
        ("2019-05-01", 23_506),
        ("2020-05-01", 23_605),
    ]


def test_a_budget_over_the_moroccan_zones(real, cli):
    zones = ("--zones", real.folder / "eez.json", "--zone", "Morocco*", "--only-zones")
    assert cli("run", real.folder / NEO, *zones, "--budget", "25%", "--no-figures", "-o", "out").code == 0
    found = summary("out")
    assert [zone["zone"] for zone in found["zones"]] == [
        "Morocco (Central)",
        "Morocco (Mediterranean)",
        "Morocco (South)",
    ]
    assert 0.24975 <= sum(zone["cost"] for zone in found["zones"]) / found["budget"][0]["unconstrained_cost"] <= 0.25


def test_zone_layers_have_believable_areas(real):
    assert read_zones(real.folder / "Longhurst_world_v4_2010.shp").areas().sum() == pytest.approx(
        362e6, rel=0.01
    )  # the ocean
    eez = read_zones(real.folder / "eez.json")
    assert eez.areas().max() < 8e6
    assert any("repaired" in warning for warning in eez.about_repairs())


GLOBAL_CURRENTS = "nrt_global_allsat_phy_l4_20190223_20190226.nc"


@pytest.mark.parametrize("place", ["Morocco", "Gulf of Mexico", "Agulhas"])
def test_rivers_in_real_currents(real, cli, place):
    sea = real.folder.parent / "sea"
    if not sea.exists():
        pytest.skip("there is no folder `sea` beside PLANKTIDE_TEST_DATA")
    gulf = sea / "gulf_of_mexico_chl_2003_2022.nc"
    arguments = {
        "Morocco": [real.folder / NEO, "--region", "morocco", "--currents", sea / GLOBAL_CURRENTS],
        "Gulf of Mexico": [gulf, "--time", "2020-05", "--calibration", "fitted", "--currents", sea / GLOBAL_CURRENTS],
        "Agulhas": [real.folder / NEO, "--bbox", 15, -40, 35, -30, "--coarsen", 2, "--currents", sea / "agulhas"],
    }[place]
    if "fitted" in arguments:
        assert cli("calibrate", gulf, "--holdout", 0, "-o", "fitted").code == 0
    arguments += ["--model", "plankton-outfalls", "--sources", f"{sea / 'rivers.csv'}:Ld_DIN"]
    assert cli("run", *arguments, "-o", "out", "--no-figures").code == 0
    result, (described,) = stored("out"), summary("out")["transport"]
    assert all(balance["error"] < 1e-9 for balance in described["balances"])
    assert min(result[f"{state}_controlled"].min() for state in ("phytoplankton", "zooplankton", "pollutant")) >= 0
    assert summary("out")["results"][0]["net_gain"] > 0
    if "fitted" not in arguments:
        np.testing.assert_allclose(*result["zooplankton_uncontrolled"][[0, -1]], rtol=1e-9)
