"""A sea whose cells exchange water: its mesh, its flow, the model on it, and the coupled forward-backward sweep."""

# Here, and not beside its code, so that the command's help can show it without importing NumPy.
USUAL_DIFFUSIVITY = 500.0  # m2/s
USUAL_REACH = (
    100.0  # km that a source may be moved to the sea; global tables put mouths at centres of half-degree cells
)
DIFFUSIVITY = "diffusivity"  # its name among the inputs that an ensemble varies, unless the model has one so called
DIFFUSIVITY_FACTORS = (0.5, 2.0)  # the ends of its usual range there, as multiples of a run's own
