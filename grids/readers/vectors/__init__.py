"""Readers of vector files, and of the zones in them."""
