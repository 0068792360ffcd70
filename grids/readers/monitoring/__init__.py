"""Samples of chlorophyll from monitoring stations: which rows count, where each lies, and the level of each month."""
