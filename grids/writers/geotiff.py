"""Write Cloud-Optimised GeoTIFFs, window by window."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.windows import Window

from planktide.grids.space.grid import BLOCK, Grid


def write_cog(path: Path, grid: Grid, bands: Mapping[str, xr.DataArray]) -> None:
    """One band for each named two-dimensional array; they share a type and attributes."""
    first = next(iter(bands.values()))
    continuous = first.dtype.kind == "f"
    plain = path.with_suffix(".plain")  # GDAL makes a COG only as a copy of a finished raster
    profile = {
        "driver": "GTiff",
        "height": grid.y.size,
        "width": grid.x.size,
        "count": len(bands),
        "dtype": "float32" if continuous else "int32",
        "nodata": np.nan if continuous else -1,
        "crs": grid.crs.to_wkt(),
        "transform": rasterio.Affine(*grid.north_up),
    }
    tiling = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band", "bigtiff": "if_safer"}
    with rasterio.open(plain, "w", **profile, **tiling, compress="zstd", zstd_level=1) as file:
        file.descriptions = tuple(bands)
        file.units = [first.attrs.get("units", "1")] * len(bands)
        file.update_tags(
            **{key: first.attrs[key] for key in ("long_name", "flag_values", "flag_meanings") if key in first.attrs}
        )
        for number, band in enumerate(bands.values(), 1):
            for rows, columns in grid.windows():
                values = band[grid.y.size - rows.stop : grid.y.size - rows.start, columns].values[::-1]
                file.write(values.astype(profile["dtype"]), number, window=Window.from_slices(rows, columns))
    overviews = "average" if continuous else "nearest"
    rasterio.shutil.copy(
        plain,
        path,
        driver="COG",
        compress="deflate",
        level=1,
        predictor="yes",
        resampling=overviews,
        bigtiff="if_safer",
    )
    plain.unlink()
