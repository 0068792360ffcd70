"""A connected sea, or a bay, as a region to solve, and what is said of it."""
