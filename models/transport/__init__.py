"""A sea whose cells exchange water: its mesh, its flow, the model on it, and the coupled forward-backward sweep."""

# Here, and not beside its code, so that the command's help can show it without importing NumPy.
USUAL_DIFFUSIVITY = 500.0  # m2/s
