"""Readers of NetCDF, Zarr and GDAL's formats, each giving a `NativeRaster` for the canonical grid."""
