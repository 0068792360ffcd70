"""From observations to a stored calibration."""
