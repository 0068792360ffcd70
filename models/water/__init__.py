"""What a model needs of the water that its loads enter, and the simplest such water: a network of boxes."""

EXCHANGE_FACTOR = "exchange_factor"  # which an ensemble may vary, though it is no input of a model
USUAL_EXCHANGE_FACTORS = (0.5, 2.0)
USUAL_SEA_SALINITY = 35.0
