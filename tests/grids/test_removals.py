"""Whatever the reader takes for no data is counted, shown, and can be kept."""

from pathlib import Path

import numpy as np
import pytest
from samples import LAT, LON, field, gridded, netcdf, stored, summary

from planktide import open_raster


def test_a_stale_valid_range_is_told_of_everywhere_and_can_be_ignored(cli):
    gridded(valid_max=2.0)
    outside = field()[field() > 2]
    told = f"{outside.size} cells, with values from {outside.min():.4g} to {outside.max():.4g}, are outside"

    with pytest.warns(UserWarning, match=f"{told}.*--ignore-valid-range"):
        assert open_raster("chl.nc").count() == 48 - outside.size
    inspected = cli("inspect", "chl.nc")
    assert f"Missing:     {outside.size} outside the file's valid range" in inspected.out
    assert told in inspected.out + inspected.err
    done = cli("run", "chl.nc", "--no-figures", "-o", "out")
    assert told in done.err
    assert told in Path("out/report.html").read_text()
    assert summary("out")["why_missing"]["out_of_range"] == outside.size

    assert cli("run", "chl.nc", "--ignore-valid-range", "--no-figures", "-o", "all").code == 0
    assert stored("all")["chlorophyll"].values == pytest.approx(field())


def test_only_the_removals_inside_the_box_and_the_period_are_counted():
    gridded(before={"time": ([0, 1], {"units": "days since 2019-05-01"})}, valid_max=2.45)
    assert open_raster("chl.nc", time="2019-05-01").count() == 48
    with pytest.warns(UserWarning, match="^chl.nc: 8 cells"):
        open_raster("chl.nc", time="2019-05-02", bbox=(-14, 32.5, -10, 33))


def test_missing_cells_are_split_by_cause(cli):
    values = field()
    values[0, :3], values[1, :2], values[2, 0] = np.nan, 0, 50
    gridded(values=values, valid_max=20.0)
    layer = np.full_like(values, 0.1)
    layer[5, :4] = np.nan
    gridded("effort.nc", layer, name="effort", units="1")
    assert cli("run", "chl.nc", "--set", "E2=effort.nc", "--no-figures", "-o", "out").code == 0
    found = summary("out")["why_missing"]
    assert (found["no_value"], found["not_positive"], found["out_of_range"], found["layer_gaps"]) == (
        3,
        2,
        1,
        {"E2": 4},
    )
    assert summary("out")["cells"]["missing"] == 10


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_min": np.int16(1), "valid_max": np.int16(20000)},
        {"valid_range": np.uint16([1, 65534])},
        {"valid_range": np.float32([1, 32767])},
    ],
)
def test_limits_in_counts_do_not_apply_to_unpacked_floats(limits):
    assert open_raster(gridded(values=np.float32(field()), **limits)).values == pytest.approx(field())


@pytest.mark.parametrize("kind", ["i1", "i2"])
def test_unsigned_counts_with_no_declared_fill_are_all_kept(kind):
    middle = 2 ** (8 * np.dtype(kind).itemsize - 1)
    counts = (middle - 24 + np.arange(48)).reshape(6, 8)
    gridded(values=counts.astype(kind.replace("i", "u")).view(kind), _Unsigned="true", scale_factor=1 / middle)
    assert open_raster("chl.nc").values == pytest.approx(counts / middle)


def test_an_undeclared_fill_in_a_layer_is_a_warning_and_can_be_kept(cli):
    gridded()
    layer = np.full((6, 8), 100.0)
    layer[0, :5] = 99999
    gridded("price.nc", layer, name="price", units="1")
    run = ("run", "chl.nc", "--set", "W1=price.nc", "--no-figures", "--overwrite", "-o", "out")
    assert "5 cells hold a customary fill value" in cli(*run).err
    assert summary("out")["cells"]["solved"] == 43
    cli(*run, "--only-declared-fills")
    assert summary("out")["cells"]["solved"] == 48


@pytest.mark.parametrize(
    ("name", "attributes", "logarithm"),
    [
        ("log_chl", {"long_name": "Natural logarithm of chlorophyll-a"}, np.log),
        ("ln_chl", {}, np.log),
        ("chl", {"units": "ln(mg m-3)"}, np.log),
        ("log_chl", {"long_name": "log10 of chlorophyll-a"}, np.log10),
        ("log_chl", {"comment": "logarithm to base 2"}, np.log2),
    ],
)
def test_a_stated_base_decides(name, attributes, logarithm):
    assert open_raster(gridded(values=logarithm(field()), name=name, **attributes)).values == pytest.approx(field())


def test_a_logarithm_with_no_base_warns_and_names_the_option():
    gridded(values=np.log(field()), name="log_chl")
    with pytest.warns(UserWarning, match=r"base is not stated.*--units 'ln\(mg m-3\)'"):
        open_raster("chl.nc")
    assert open_raster("chl.nc", units="ln(mg m-3)").values == pytest.approx(field())


@pytest.mark.parametrize(("unit", "size"), [("1e-6 kg m-3", 1), ("10^-3 g/m3", 1), ("0.01 mg m-3", 0.01)])
def test_a_unit_may_have_a_number_in_front(unit, size):
    assert open_raster(gridded(values=field() / size, units=unit)).values == pytest.approx(field())


@pytest.mark.parametrize("option", [("--depth", "5"), ("--flags", "none"), ("--fill", "E2=0")])
def test_an_option_with_no_effect_is_refused(cli, option):
    done = cli("run", gridded(), *option)
    assert (done.code, option[0] in done.err) == (2, True)


def olci(folder, product, meanings, raised):
    """A product whose four bands of rows have the flags in `raised`, and the values 1, 2, 3 and 4."""
    line, pixel = np.mgrid[:40, :40]
    Path(folder).mkdir()
    file, variable = product
    netcdf(f"{folder}/{file}", {variable: ("rows columns", np.log10(1 + line // 10), {"units": "lg(re mg.m-3)"})})
    netcdf(f"{folder}/chl_nn.nc", {"CHL_NN": ("rows columns", np.ones((40, 40)), {"units": "lg(re mg.m-3)"})})
    degrees = {"latitude": LAT[0] + 0.003 * line, "longitude": LON[0] + 0.003 * pixel + 0.0002 * line}
    netcdf(f"{folder}/geo_coordinates.nc", {name: ("rows columns", values) for name, values in degrees.items()})
    names = meanings.split()
    words = np.uint64([sum(2 ** names.index(flag) for flag in band.split()) for band in raised])[line // 10]
    flags = {"flag_masks": np.uint64(2 ** np.arange(len(names))), "flag_meanings": meanings}
    netcdf(f"{folder}/wqsf.nc", {"WQSF": ("rows columns", words, flags)})
    return Path(folder)


@pytest.mark.parametrize("band", range(2, 9))
def test_olci_open_water_chlorophyll_has_its_own_flags(band):
    raised = ["WATER", "WATER RWNEG_O1", "WATER ADJAC", f"WATER RWNEG_O{band}"]
    folder = olci("a.SEN3", ("chl_oc4me.nc", "CHL_OC4ME"), f"WATER ADJAC RWNEG_O1 RWNEG_O{band}", raised)
    with pytest.warns(UserWarning, match="800 of 1,600 pixels pass"):
        assert open_raster(folder / "chl_oc4me.nc").max() == pytest.approx(2)
    assert open_raster(folder / "chl_nn.nc").min() == pytest.approx(10)


def test_olci_baseline_4_is_read_by_default_and_keeps_lakes():
    raised = ["WATER", "LAND INLAND_WATER", "LAND", "WATER CHLOR_A_FAIL"]
    folder = olci("a.SEN3", ("chlor_a.nc", "chlor_a"), "WATER LAND INLAND_WATER CHLOR_A_FAIL", raised)
    with pytest.warns(UserWarning, match="800 of 1,600 pixels pass.*CHLOR_A_FAIL 400"):
        found = open_raster(folder)
    assert [found.min(), found.max()] == pytest.approx([1, 2])
