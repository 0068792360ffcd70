"""Where things are: the grid and its axes, longitudes, regions, shorelines, the sea and zones."""
