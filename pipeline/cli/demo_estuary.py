"""A synthetic estuary of three segments, with its samples, flows, loads and measures."""

from pathlib import Path

import numpy as np
import shapely

from planktide.grids.space.zones import Zones
from planktide.models.water import salt
from planktide.models.water.network import SEA, Segments
from planktide.outputs.csv_files import write_csv

NAMES = ("Synthetic upper bay", "Synthetic side bay", "Synthetic lower bay")
SEGMENTS = Segments(
    areas=np.array([80.0, 50.0, 200.0]),
    volumes=np.array([240e6, 125e6, 1000e6]),
    below=np.array([2, 2, SEA]),
    freshwater=np.array([40.0, 10.0, 5.0]),
    exchange=np.array([200.0, 60.0, 700.0]),
)

_OUTLINES = (
    [(-30.02, 30.15), (-30.05, 30.27), (-30.01, 30.31), (-29.97, 30.26), (-29.96, 30.15)],
    [(-29.93, 30.12), (-29.85, 30.16), (-29.80, 30.13), (-29.84, 30.08), (-29.92, 30.07)],
    [(-30.02, 30.15), (-29.96, 30.15), (-29.93, 30.12), (-29.92, 30.07), (-29.94, 30.0), (-30.09, 30.0)],
)  # in the open Atlantic, so that they are taken for no real place
_CHLOROPHYLL = np.array([14.0, 10.0, 5.0])  # ug/L
_YEARS = range(2009, 2025)
# The segment and the sector of each source, and its load in tonnes a year
_SOURCES = ((0, "farms", 600), (0, "sewage", 350), (1, "streets", 120), (1, "sewage", 80), (2, "streets", 150))
# Each measure's name and source; the tonnes or the share that it removes; its capital and yearly cost; its group; and
# whether it is divisible
_MEASURES = (
    ("Cover crops", 0, 130, "", 0, 900_000, "", "yes"),
    ("Buffer strips", 0, "", 0.15, 6_000_000, 150_000, "", ""),
    ("Restored wetland", 0, 45, "", 9_000_000, 60_000, "", ""),
    ("Upper plant: denitrification", 1, "", 0.45, 18_000_000, 500_000, "upper plant", ""),
    ("Upper plant: membranes", 1, "", 0.75, 55_000_000, 1_400_000, "upper plant", ""),
    ("Street sweeping", 2, 6, "", 0, 250_000, "", "yes"),
    ("Stormwater ponds", 2, 22, "", 11_000_000, 90_000, "", ""),
    ("Side plant: denitrification", 3, "", 0.5, 7_000_000, 160_000, "", ""),
    ("Rain gardens", 4, 18, "", 14_000_000, 120_000, "", ""),
)


def write_estuary(folder: Path) -> dict[str, object]:
    """Write the tables and the polygons, and give the options that name them."""
    random = np.random.default_rng(0)
    months = [f"{year}-{month:02}" for year in _YEARS for month in range(1, 13)]
    season = np.cos(2 * np.pi * (np.arange(len(months)) - 7) / 12)[:, None]
    wet_years = random.lognormal(0, 0.2, len(_YEARS)).repeat(12)[:, None]
    wetness = wet_years * (1 + 0.5 * season) * random.lognormal(0, 0.2, (len(months), len(NAMES)))
    wetness /= wetness.mean(axis=0)
    flows = SEGMENTS.freshwater * wetness
    salinity = salt.simulated(SEGMENTS, flows, np.array([27.0, 28.0, 32.0]), 35) + random.normal(0, 0.4, flows.shape)
    chlorophyll = _CHLOROPHYLL * (1 + 0.2 * season) * (0.65 + 0.35 * wetness) * random.lognormal(0, 0.15, flows.shape)

    sources = [f"{NAMES[segment]} {sector}" for segment, sector, _ in _SOURCES]
    seaward = [NAMES[below] if below != SEA else "sea" for below in SEGMENTS.below]
    by_month = [(name, month, (row, own)) for own, name in enumerate(NAMES) for row, month in enumerate(months)]
    tables = {
        "samples": (
            "segment,date,chlorophyll (ug/L),salinity",
            [(name, f"{month}-15", chlorophyll[at].round(2), salinity[at].round(2)) for name, month, at in by_month],
        ),
        "segments": (
            "segment,area (km2),depth (m),flows_to",
            list(zip(NAMES, SEGMENTS.areas, SEGMENTS.volumes / SEGMENTS.areas / 1e6, seaward, strict=True)),
        ),
        "flows": ("segment,date,flow (m3/s)", [(name, month, flows[at].round(2)) for name, month, at in by_month]),
        "loads": (
            "name,segment,sector,date,nitrogen (t/yr)",
            [
                (name, NAMES[segment], sector, month, round(load * (1 if sector == "sewage" else wet), 1))
                for name, (segment, sector, load) in zip(sources, _SOURCES, strict=True)
                for month, wet in zip(months, wetness[:, segment], strict=True)
            ],
        ),
        "measures": (
            "measure,source,removes (t/yr),efficiency,capital_cost ($),yearly_cost ($),group,divisible",
            [(name, sources[source], *rest) for name, source, *rest in _MEASURES],
        ),
    }
    files = {kind: folder / f"synthetic_{kind}.csv" for kind in tables}
    for kind, (header, rows) in tables.items():
        write_csv(files[kind], header.split(","), rows)  # type: ignore[arg-type]
    zones = folder / "synthetic_segments.geojson"
    zones.write_text(Zones(NAMES, tuple(map(shapely.Polygon, _OUTLINES))).to_geojson(), encoding="utf-8")
    return {"input": [files.pop("samples")], **files, "zones": zones, "target": [f"{NAMES[0]}=88%", f"{NAMES[1]}=90%"]}
