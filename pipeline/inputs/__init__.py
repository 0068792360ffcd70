"""Open, align and check all that a scenario names."""
