"""The four workflows: control, allocation, calibration and fitting. Each goes from its own inputs to a Dataset."""
