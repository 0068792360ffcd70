"""The kernels of a fit to counts, and of the random paths of a plan from it."""
