"""Readers of rasters, tables and vector files, and of the currents and point sources that those hold."""
