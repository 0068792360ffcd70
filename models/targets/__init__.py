"""Load allocation: the least cost at which each zone's level meets its target, for any load response."""

# Here, and not beside its code, so that a report can use it without importing SciPy.
LEAST_YEARS = 5
