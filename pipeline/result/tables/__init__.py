"""A result's small variables, along zones, observed years and ensemble members."""
