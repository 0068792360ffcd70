"""The inputs of a plan for targets: the targets, loads over time, the baseline of a year that repeats, and a bay."""
