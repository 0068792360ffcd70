"""Fit a model's parameters and starting states to counts of its populations, by least squares."""
