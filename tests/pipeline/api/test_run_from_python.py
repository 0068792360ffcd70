"""`planktide.run` with a user's own models and arrays."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import field, geotiff, mapped

import planktide
from planktide import Control, Model, Parameter, State


def run(source, folder="out", **options):
    return planktide.run(source, folder, figures=False, overwrite=True, **options)


def test_a_python_model_is_stored_whole_and_reruns():
    def rates(s, c, p):
        limited = np.minimum(s.kelp, p["lambda"]) * np.exp(-1 / 3 * c.E) + abs(s.kelp - 0.1) ** 1.5 / 50
        return np.where((s.kelp > 1) & (p.pi != 2), limited, -s.kelp * np.tanh(c.E)) * 0.1 + c.E

    model = Model(
        'odd "name"',
        states={"kelp": State(lambda p: 2 * p.pi, "t", "kelp", threshold=lambda p: p.pi / 7)},
        controls={"E": Control(0, lambda p: p.pi, "t", "planting", limits=(0, 9))},
        parameters={"lambda": Parameter(90, above=0), "pi": Parameter(np.pi, at_most=5)},
        ode=rates,
        dt=0.25,
        cost=lambda c, p: c.E**2,
        terminal=lambda s, p: np.log(s.kelp),
        steps=3,
    )
    first = run(model)
    xr.testing.assert_identical(planktide.run("out/scenario.toml", "again"), first)

    text = Path("out/scenario.toml").read_text()
    Path("bad.toml").write_text(text.replace('cost = "', "cost = \"open('ran', 'w').write('x') + "))
    with pytest.raises(ValueError, match="is not a declared name"):
        planktide.run("bad.toml")
    assert not Path("ran").exists()


def test_arrays_run_like_files_and_rerun():
    chlorophyll = planktide.open_raster(mapped("chl_2019-05-01.nc"))
    layer = xr.DataArray(field() / 10, {"lat": chlorophyll["lat"].values, "lon": chlorophyll["lon"].values})
    expected = run("chl_2019-05-01.nc", "files", set={"delta1": geotiff("d.tif", field() / 10)})
    for _ in range(2):
        xr.testing.assert_equal(run(chlorophyll, set={"delta1": layer}, steps=np.int64(12)), expected)
    xr.testing.assert_equal(planktide.run("out/scenario.toml", "again"), expected)
    run(chlorophyll)
    assert len(list(Path("out/inputs").iterdir())) == 1
    with pytest.raises(ValueError, match="latitude and longitude"):
        run(xr.DataArray(field(), dims=("a", "b")), "refused")
    assert not Path("refused").exists()


def test_x_and_y_may_be_a_models_own_names_on_a_projected_grid():
    model = Model(
        "own",
        states={"x": State(5)},
        controls={"y": Control(0, 9)},
        parameters={"w": Parameter(1)},
        step=lambda s, c, p: s.x + c.y,
        benefit=lambda s, c, p: s.x,
        cost=lambda c, p: p.w * c.y**2,
        steps=2,
    )
    weights = geotiff("w.tif", field(), 4e5, 3.5e6, 300, "EPSG:32629")
    result = planktide.run(model, "out", set={"w": weights}, sweep={"x": "1:3:2"})
    assert result["x_controlled"][0, :, 0, 0].values.tolist() == result["x_swept"].values.tolist() == [1, 3]
    assert result["y_schedule"][0, 0].values == pytest.approx(0.5 / field(), rel=1e-6)
    assert result["x"][0] == 400_150
    from_a_layer = planktide.run(model, "layer", set={"x": weights}, figures=False)
    assert from_a_layer["x_input"].values == pytest.approx(field(), rel=1e-6)
