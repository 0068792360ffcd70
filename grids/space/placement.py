"""Where sources enter the sea, and what may be said of that. Results use it, so it imports no geographic library."""

from enum import Flag, auto
from typing import NamedTuple

import numpy as np

# Why a source is left out; `beyond` gives one more cause
OUTSIDE = "outside the box"
NO_DATA = "in water that has no data"
TOO_SMALL = "in water too small for the cells of --coarsen"


class Doubt(Flag):
    """About the water that a source enters."""

    FAR = auto()
    PAST_NEARER_WATER = auto()
    APART = auto()
    LAKE = auto()
    CUT_OFF = auto()


class Mouths(NamedTuple):
    """Where all the sources enter the sea, as in `mouths.Placement`, with what is to be said of each."""

    cells: np.ndarray
    moved_km: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    doubts: np.ndarray  # each a sum of `Doubt`s
    left_out: np.ndarray  # why, or "" for a source that enters the sea


def beyond(reach_km: float) -> str:
    return f"over {reach_km:g} km from the sea"
