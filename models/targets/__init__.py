"""The least cost at which each zone's level meets its target, for any model on a sea."""
