"""The rows of zones.csv, and runs that are limited to zones."""

import csv
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from samples import field, geojson, mapped, summary, total

import planktide
from planktide.inputs import blocks


def run(source, folder="out", **options):
    return planktide.run(source, folder, figures=False, **options).load()


def zone_rows():
    return list(csv.DictReader(Path("out/zones.csv").read_text(encoding="utf-8-sig").splitlines()))


@pytest.mark.quick
def test_zone_figures_are_those_of_their_cells(monkeypatch):
    monkeypatch.setattr(blocks, "SIDE", 2)
    shapes = {
        "=west": shapely.box(-14, 30, -12.75, 33),
        "Ést": shapely.box(-12.75, 30, -10, 33),
        "far": shapely.box(0, 0, 1, 1),
    }
    values = field()
    values[:, 0] = np.nan
    result = run(mapped("a_2019-05-01.nc", values), zones=geojson("z.json", shapes))
    west, east = zone_rows()
    assert (west["zone"], east["zone"], west["date"]) == ("'=west", "Ést", "2019-05-01")
    assert [float(row["share_observed"]) for row in (west, east)] == pytest.approx([0.6, 1])
    weights = result["cell_area"].fillna(0) * np.array([1, 1, 0.5, 0, 0, 0, 0, 0])
    biomass = (result["phytoplankton_controlled"] + result["zooplankton_controlled"])[-1].weighted(weights).mean()
    gain = (result["objective_controlled"] + result["cost"] - result["objective_uncontrolled"]).weighted(weights).sum()
    cost = result["cost"].weighted(weights).sum()
    found = [float(west[key]) for key in ("biomass_controlled", "gain", "cost", "gain_per_cost")]
    assert found == pytest.approx([float(x) for x in (biomass, gain, cost, gain / cost)], rel=1e-5)
    assert float(west["cost"]) + float(east["cost"]) == pytest.approx(total(result, "cost"))


def test_a_run_limited_to_zones_spends_its_budget_inside_them():
    zones = geojson("z.json", {"a": shapely.Polygon([(-13.9, 30.1), (-11.6, 30.4), (-13, 32.2)])})
    result = run(mapped(), zones=zones, only_zones=True, budget="50%")
    assert result["status"].sel(lat=32.25, lon=-11.75) == 1
    (row,), (budget,) = zone_rows(), summary("out")["budget"]
    assert float(row["share_observed"]) == pytest.approx(1, abs=1e-3)
    assert float(row["cost"]) == pytest.approx(budget["spent"], rel=1e-6)


def test_a_layer_of_a_geopackage_is_chosen_by_name():
    for name, east in (("narrow", -13), ("wide", -10)):
        shape, names = shapely.to_wkb([shapely.box(-14, 30, east, 33)]), [np.array([name], object)]
        pyogrio.raw.write("z.gpkg", shape, names, ["name"], layer=name, crs="EPSG:4326", geometry_type="Polygon")
    with pytest.raises(ValueError, match="narrow, wide"):
        run(mapped(), zones="z.gpkg")
    run("chl.nc", zones="z.gpkg:wide")
    assert [row["zone"] for row in zone_rows()] == ["wide"]
