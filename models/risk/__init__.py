"""Plans for one population under chance: its random paths, and the best plan that is reliable, in whole numbers."""

USUAL_RELIABILITY = "90%"  # of floors
