"""A result's variables along its zones, observed years and ensemble members."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import RELEASED, cloudy, csv_rows, is_cf_clean, summary

import planktide
from planktide import Control, Model, Parameter, State
from planktide.result.in_memory import allocation_tables
from planktide.result.reader import Result, open_result
from planktide.result.summary import summarise

STUDY = RELEASED / "format-2"


def planned(name, **options):
    return planktide.run(STUDY / name / "scenario.toml", "out", **options)


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_an_allocations_ranges_are_those_of_its_members(form):
    data, decision = planned("bay-plan", members=8, format=form), summary("out")["decision"]
    (zone,) = decision["zones"]
    assert data["member_level"].sizes == {"member": 8, "zone": 1}
    assert np.percentile(data["member_level"], [10, 90]).tolist() == [zone["ranges"]["low"], zone["ranges"]["high"]]
    assert np.percentile(data["member_cost"], [10, 90]).tolist() == decision["ranges"]["cost"]
    # The price is all that the plan's cost depends on.
    factors = data["member_input"].swap_dims(varied="varied_name").sel(varied_name="price_factor")
    np.testing.assert_allclose(data["member_cost"], factors * data["allocation_cost"], rtol=1e-12)


@pytest.mark.filterwarnings("ignore")
def test_allocations_and_ensembles_pass_the_cf_checker():
    planned("sea-plan", vary={"decay": (0.5, 2)}, members=8, plan={"treatment": 0.5})
    assert is_cf_clean("out/result.nc", has_many_tables=True)
    dates = [cloudy("a_2019-05-01.nc"), cloudy("a_2020-05-01.nc")]
    planktide.run(dates, "ensemble", vary={"r1": (0.3, 0.5)}, members=8, figures=False)
    assert is_cf_clean("ensemble/result.nc")


@pytest.mark.parametrize(
    ("name", "options"), [("sea-plan", {}), ("bay-plan", {"members": 8, "input": STUDY / "bay.csv"})]
)
def test_an_allocation_that_was_never_stored_has_its_summary_and_the_columns_of_its_tables(name, options):
    data = planned(name, **options).drop_encoding()
    del data.attrs["scenario"], data.attrs["input_checksums"]
    with open_result(Path("out")) as stored:
        result = Result(data, "", stored.zones)
    found = summarise(result, result.totals())
    assert found["decision"] == summary("out")["decision"]
    assert found["results"][0]["cost"] == pytest.approx(found["decision"]["cost"])

    tables = allocation_tables(result)
    for dim, rows in (("zone", csv_rows("out/zones.csv")), ("source", csv_rows("out/sources.csv"))):
        along = {key for key, own in tables.variables.items() if own.dims == (dim,)}
        assert along - {"source", "contribution_is_exact"} == set(rows[0])
        for column in rows[0]:
            written = [row[column] for row in rows]
            if tables[column].dtype == float:
                written = [float({"": "nan", "True": 1, "False": 0}.get(text, text)) for text in written]
            np.testing.assert_array_equal(tables[column], written, err_msg=column)
    for row in csv_rows("out/contributions.csv"):
        assert tables["contribution"].sel(source=row["name"], zone=row["zone"]) == float(row["chlorophyll"])
    assert "input" not in options or tables["year_level_controlled"].sizes == {"zone": 1, "year": 8}
    assert tables.sizes.get("member") == options.get("members")
    assert (tables["total_cost"], tables["converged"]) == (found["decision"]["cost"], True)


def test_an_allocation_that_is_cut_down_to_one_year_is_refused_by_plot():
    with pytest.raises(ValueError, match="cut down to one year"):
        planktide.plot(planktide.open_result(STUDY / "bay-plan").sel(year=2003))


def test_an_ensembles_variables_stay_out_of_the_maps():
    options = {"vary": {"r1": (0.3, 0.5)}, "members": 8, "format": "geotiff", "figures": False}
    data = planktide.run(cloudy(), "out", **options)
    assert summary("out")["results"][0]["ranges"]["gain_p50"] == np.percentile(data["member_gain"], 50)
    assert not [
        file for file in Path("out/geotiff").iterdir() if file.name.startswith(("member", "ensemble", "varied"))
    ]


def test_a_model_may_take_the_names_of_an_ensembles_variables_and_dimensions():
    model = Model(
        "club",
        states={"stock": State(1)},
        controls={"member_gain": Control(0, 1)},
        parameters={"member": Parameter(1), "varied": Parameter(1)},
        step=lambda x, u, p: (x.stock + p.varied * u.member_gain,),
        terminal=lambda x, p: p.member * x.stock,
        cost=lambda u, p: u.member_gain**2,
    )
    options = {"sweep": {"member": "0.5,1"}, "vary": {"varied": (0.5, 1.5)}, "members": 8, "steps": 2}
    data = planktide.run(model, "out", figures=False, **options)
    assert data["member"].values.tolist() == [0.5, 1]
    np.testing.assert_allclose(data["member_gain"], [[0.25, 0.5]] * 2, rtol=1e-4)
    # Each step gains member * varied * control, and the totals are means over the two cells.
    expected = (0.5 * 0.25 + 0.5) * data["member_input"].isel(varied_=0, drop=True)
    xr.testing.assert_allclose(data["member_gain_"], expected, rtol=1e-4)
    assert summary("out")["results"][0]["ranges"]["influences"][0]["name"] == "varied"


def test_a_result_with_text_can_be_opened_again_while_it_is_open():
    planktide.run("plankton", "out", vary={"r1": (0.3, 0.5)}, members=8, figures=False)
    script = """
import xarray as xr
held = xr.open_dataset("out/result.nc")
for _ in range(5):
    assert xr.load_dataset("out/result.nc")["varied_name"].values.tolist() == ["r1"]
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
