"""The models that ship with planktide, in a file for each family.

Each file has a table `MODELS` from a model's name to the function that declares it. This file imports none of
them, because the command's help reads it.
"""

FAMILIES = (
    "plankton",
    "plankton_anchored",
    "plankton_outfalls",
    "plankton_nutrients",
    "competition",
    "predator_prey",
    "stocking",
)
DEFAULT_MODEL = "plankton"
CALIBRATED_MODEL = "plankton-anchored"  # the default with a calibration, and the one that a hindcast runs
SOURCES_MODEL = "plankton-outfalls"  # the default with sources
NUTRIENTS_MODEL = "plankton-nutrients"  # the default with loads over time, or with targets
