"""The stage of a run that finds the plan for its targets, and says how far that can be trusted."""
