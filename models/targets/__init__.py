"""Load allocation: the least cost at which each zone's level meets its target, for any load response."""
