"""Write gridded values: a Zarr store that also becomes NetCDF, and GeoTIFF."""
