"""--forcing: which value holds during which step."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import ROOT, field, gridded, is_cf_clean, stored, summary, table

import planktide
from planktide import Control, Model, Parameter, State


def echo(seen):
    """Its state shows the input of the step before, and its terminal value shows the last."""
    return Model(
        "echo",
        states={"x": State(0)},
        controls={"u": Control(0, 1)},
        parameters={"seen": seen},
        step=lambda s, c, p: p.seen + c.u,
        cost=lambda c, p: c.u**2,
        terminal=lambda s, p: p.seen,
        steps=4,
        time_unit="month",
    )


ECHO = echo(Parameter(1, "degC"))


def echoed(source, forcing, **options):
    result = planktide.run(
        source, "out", model=ECHO, forcing={"seen": forcing}, figures=False, overwrite=True, **options
    )
    return np.concatenate([result["x_uncontrolled"][1:], result["objective_uncontrolled"].values[None]])


def layers(axis, count=12, offset=0, **own):
    values = offset + np.arange(1, count + 1)[:, None, None] + field()
    return gridded("sst.nc", values, axis, name="sst", **{"units": "degC"} | own)


CLIMATOLOGIES = [
    {"month": (np.arange(1, 13), {})},
    {"time": (15 + 30.4 * np.arange(12), {"units": "days since 0001-01-01"})},
]


@pytest.mark.parametrize("axis", CLIMATOLOGIES)
def test_a_climatology_is_matched_from_each_start_date(axis):
    gridded(before={"time": ([15, 190], {"units": "days since 2019-05-01"})})
    found = echoed("chl.nc", layers(axis))
    assert found - field() == pytest.approx(
        np.array([[5, 6, 7, 8, 9], [11, 12, 1, 2, 3]]).T[..., None, None] + 0 * found, abs=1e-5
    )
    assert is_cf_clean("out/result.nc")


def test_daily_fields_are_averaged_and_kelvin_is_converted():
    gridded("chl_2019-02-10.nc")
    layers({"time": (np.arange(200) + 0.5, {"units": "days since 2019-01-01"})}, 200, 273.15, units="K")
    means = 273.15 + np.array([45.5, 75, 105.5, 136, 166.5])[:, None, None]
    assert echoed("chl_2019-02-10.nc", "sst.nc") == pytest.approx(means + field() - 273.15)


@pytest.mark.parametrize("axis", CLIMATOLOGIES)
def test_a_forcing_alone_gives_the_grid_and_the_start(axis):
    layers(axis)
    assert echoed({}, "sst.nc")[:, 0, 0] == pytest.approx(np.arange(1, 6) + 0.2)
    assert echoed({}, "sst.nc", time="Oct", bbox=(-14, 30, -13, 31))[:, 0, 0] == pytest.approx(
        np.array([10, 11, 12, 1, 2]) + 0.2
    )
    assert summary("out")["horizon"] == "after 4 months (Feb)"
    assert summary("out")["results"][0]["label"] == "October"


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("seen", [[value] for value in (3, 1, 4, 1, 5)]),
        ("step,other,seen", [(4, 0, 5), (0, 0, 3), (1, 0, 1), (2, 0, 4), (3, 0, 1)]),
        (
            "A title\nmonth;SST (K)",
            [[f"{m};{273 + v},15"] for m, v in enumerate((3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8), 1)],
        ),
        (
            "date,temperature",
            [(f"2019-0{m}-{d:02}", v + d // 15 - 0.5) for m, v in enumerate((3, 1, 4, 1, 5), 1) for d in (1, 15)],
        ),
    ],
)
def test_a_single_cell_takes_a_column(header, rows):
    assert echoed({}, table("series.csv", header, rows)) == pytest.approx([3, 1, 4, 1, 5])
    assert planktide.run("out/scenario.toml", "again", figures=False)["objective_uncontrolled"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("source", "forcing", "message"),
    [
        ("chl_2019-10.nc", "sst.nc", "nothing for step 3, from 2020-01-01"),
        ("chl.nc", "sst.nc", "the run's start has none"),
        ("chl.nc", "chl.nc", "has one field"),
        ({}, "short.csv", "nothing for step 4"),
        ({}, "gap.csv", "Line 3 of .*gap.csv has no seen"),
        ({}, "gap.csv:sst", "no column 'sst', but step, seen"),
        ({}, "skips.csv", "does not count from 0 or 1 in ones"),
    ],
)
def test_a_forcing_that_does_not_fit_is_refused(source, forcing, message):
    gridded(), gridded("chl_2019-10.nc"), layers({"time": (np.arange(12), {"units": "months since 2019-01-01"})})
    table("short.csv", "seen", [[1]] * 4)
    table("gap.csv", "step,seen", enumerate([1, "", 1, 1, 1]))
    table("skips.csv", "step,seen", [(2 * step, 1) for step in range(5)])
    with pytest.raises(ValueError, match=message):
        echoed(source, forcing)


def test_the_kelp_example_follows_the_real_climatology(cli, real):
    if not (file := real.folder / "../sea/sst.mon.ltm.1981-2010.nc").exists():
        pytest.skip("the folder of real series is not beside that of the real files")
    example = ROOT / "examples/kelp_farm.py"
    command = next(line for line in example.read_text().splitlines() if line.startswith("planktide"))
    arguments = command.replace(file.name, str(file)).replace("examples/kelp_farm.py", str(example)).split()[1:]
    assert cli(*arguments, "--no-figures", "-o", "out").code == 0
    with xr.open_dataset(file, decode_times=False) as sst:
        temperature = xr.DataArray(sst["sst"].sel(lat=33.5, lon=348.5).values[np.arange(13) % 12], dims="step")
    expected = planktide.solve(str(example), temperature=temperature)["harvest"]
    assert stored("out")["harvest"].sel(lat=33.5, lon=-11.5).values == pytest.approx(expected.values, abs=1e-6)


@pytest.mark.parametrize(
    ("declared", "default", "stated", "given", "taken"),
    [
        ("K", 290, "degC", 4, 277.15),
        ("K", 3, "degC", 4, 4),  # a difference
        ("degC", 0, "K", 2, 2),
        ("degC", 0, "degF", 68, 20),
        ("month-1", 1, "day-1", 0.01, 0.304375),
        ("mg m-3", 1, "mg C m-3", 2, 2),
        ("mg m-3", 1, "gC m-3", 2, 2000),
        ("mmol N m-3", 1, "mol NO3 m-3", 2, 2000),
        ("m", 1, "km", 2, 2000),
        ("1", 1, "day-1", 2, 2),
        ("month-1", 1, "furlongs a fortnight", 2, 2),
    ],
)
def test_a_layer_or_an_array_is_taken_in_the_parameters_unit(declared, default, stated, given, taken):
    model = echo(Parameter(default, declared))
    layer = gridded("seen.nc", given + 0 * field(), name="seen", units=stated)
    from_a_file = planktide.run(model, "out", set={"seen": layer}, figures=False)
    from_an_array = planktide.solve(model, seen=xr.DataArray([given], dims="site", attrs={"units": stated}))
    for result in (from_a_file, from_an_array):
        assert result["x_uncontrolled"][1].values == pytest.approx(taken, rel=1e-6)


@pytest.mark.parametrize(
    ("declared", "stated"), [("mg P m-3", "g N m-3"), ("mg N m-3", "mg NO3 m-3"), ("mmol P m-3", "mmol N m-3")]
)
def test_one_substance_is_never_taken_for_another(declared, stated):
    model, refusal = echo(Parameter(1, declared)), f"cannot be converted to {declared}"
    with pytest.raises(ValueError, match=refusal):
        planktide.run(model, "out", set={"seen": gridded("seen.nc", field(), name="seen", units=stated)})
    with pytest.raises(ValueError, match=refusal):
        planktide.solve(model, seen=xr.DataArray([2], dims="site", attrs={"units": stated}))
    with pytest.raises(ValueError, match=refusal):
        planktide.run(model, "out", forcing={"seen": pd.DataFrame({"step": range(20), f"seen ({stated})": 2.0})})
