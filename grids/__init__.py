"""The geography: readers, the canonical grid, zones, writers and coastlines."""
