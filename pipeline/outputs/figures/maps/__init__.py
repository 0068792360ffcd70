"""Figures that are maps. They need the geographic libraries, which are slow to import."""
