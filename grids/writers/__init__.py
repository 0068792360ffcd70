"""Gridded values on their way out: a Zarr store that also becomes NetCDF, GeoTIFF, and a lazy DataArray."""
