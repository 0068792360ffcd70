"""Runs with transport, in which each map is one coupled problem and is solved whole."""
