"""Opening, drawing and displaying, from Python."""

import io
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from samples import field, mapped

import planktide
from planktide import Control, Model, Parameter, State
from planktide.models.registry import BUILT_IN

RUNS = ("controlled", "uncontrolled")


def picture(figure):
    return np.asarray(Image.open(io.BytesIO(figure._repr_png_())))


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_open_result_gives_what_run_gave_and_holds_no_file(form):
    given = planktide.run(mapped(), "out", format=form, figures=False)
    opened = [planktide.open_result(path) for path in ("out", next(Path("out").glob("result.*")))]
    shutil.rmtree("out")
    for result in opened:
        xr.testing.assert_identical(result, given)
    with pytest.raises(ValueError, match="no readable result"):
        planktide.open_result("out")


def test_a_result_of_the_first_format_is_drawn_with_its_own_numbers():
    result = planktide.open_result(Path(__file__).with_name("format-1"))
    curves = [line.get_ydata() for axes in planktide.plot(result, "time_series").axes for line in axes.lines]
    mean = result["zooplankton_controlled"].weighted(result["cell_area"].fillna(0)).mean(["lat", "lon"])
    assert any(list(curve) == pytest.approx(mean.values.tolist(), rel=1e-6) for curve in curves)


def test_a_folder_a_dataset_and_a_solved_array_give_the_same_map():
    result = planktide.run(mapped(), "out", figures=False)
    solved = planktide.solve("plankton", chlorophyll=planktide.open_raster("chl.nc")[::-1].T)
    drawn = [picture(planktide.plot(given, "cost")).astype(int) for given in ("out", result, solved)]
    assert all(abs(other - drawn[0]).max() <= 3 for other in drawn[1:])


def test_one_date_and_a_part_of_its_map_can_be_drawn():
    result = planktide.run([mapped("a_2019-05.nc"), mapped("b_2020-05.nc", 2 * field())], "out", figures=False)
    part = result.isel(time=1).sel(lon=slice(-13, -12))
    line = planktide.plot(part, "time_series").axes[0].lines[0]
    means = [part[f"phytoplankton_{run}"].weighted(part["cell_area"]).mean(["lat", "lon"]) for run in RUNS]
    assert any(np.allclose(line.get_ydata(), mean) for mean in means)


def test_a_single_cell_and_a_sweep_are_drawn_from_solve():
    cell = planktide.solve("competition")
    curves = [line.get_ydata() for axes in planktide.plot(cell).axes for line in axes.lines]
    state = next(name for name in cell.data_vars if name.endswith("_controlled"))
    assert any(np.array_equal(curve, cell[state]) for curve in curves)

    swept = planktide.solve("plankton", delta1=xr.DataArray([0.0, 1, 2], {"delta1": [0.0, 1, 2]}))
    np.testing.assert_allclose(planktide.plot(swept, "cost").axes[0].lines[0].get_ydata(), swept["cost"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: planktide.plot(result, "zooplankten"), "Did you mean 'zooplankton'"),
        (lambda result: planktide.plot(result, step=13), "has 0 to 12"),
        (lambda result: planktide.plot(result["cost"]), "Give the whole result"),
        (lambda result: planktide.plot(result.drop_vars("status")), "lacks its variable status"),
        (lambda result: planktide.plot(result.isel(step=3)), "choose one with step="),
        (lambda _: planktide.plot(xr.Dataset()), "not a result"),
    ],
)
def test_what_cannot_be_drawn_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(planktide.run(mapped(), "out", figures=False))


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_model_displays_an_equation_for_each_state_and_a_row_for_each_parameter(name):
    model = planktide.built_in(name)
    page = model._repr_html_()
    equations = [set(re.findall(r"<mi>(\w+)</mi>", one)) for one in re.findall(r"<math.*?</math>", page, re.DOTALL)]
    assert len(equations) >= len(model.states)
    assert {*model.states, *model.controls} <= set().union(*equations)
    assert all(f">{parameter}</td>" in page for parameter in model.inputs)


def test_a_displayed_model_has_its_own_equation_and_keeps_text_as_text():
    model = Model(
        "<script>",
        states={"fish": State(1, meaning="<b>cod</b>")},
        controls={"effort": Control(0, 1)},
        parameters={"growth_rate": Parameter(0.25)},
        step=lambda x, u, p: x.fish * (1 + p.growth_rate - u.effort),
        benefit=lambda x, u, p: x.fish * u.effort,
    )
    page = ElementTree.fromstring(model._repr_html_().replace("&middot;", "·").replace("&InvisibleTimes;", ""))
    assert {element.text for element in next(page.iter("math")).iter("mi")} == {"fish", "growth_rate", "effort"}
    assert not {"script", "b"} & {element.tag for element in page.iter()}
    assert all(text in "".join(page.itertext()) for text in ("<script>", "<b>cod</b>", "0.25"))


def test_a_nearly_flat_curve_is_drawn_whole():
    result = planktide.solve("plankton-anchored", chlorophyll=1.0, delta1=1e-4, delta2=1e-4)
    (panel,) = planktide.plot(result, "phytoplankton").axes
    assert panel.get_ylim() == pytest.approx((0, 1.05 * float(result["phytoplankton_controlled"].max())), rel=1e-3)
