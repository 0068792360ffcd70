"""Load allocation: the least cost at which each zone's level meets its target, for any load response."""

# Here, and not beside its code, so that a report can use it without importing SciPy.
LEAST_YEARS = 5

USUAL_DISCOUNT_RATE = "3%"
USUAL_LIFETIME = 20.0  # years, of a measure
USUAL_RELIABILITIES = (2 / 3, 0.9)  # that are costed beside a plan for the long-term mean
