"""Boxes of longitude and latitude, and the named ones."""

from collections.abc import Sequence

from planktide.grids.errors import GridError
from planktide.grids.space import longitudes

Box = tuple[float, float, float, float]  # west, south, east, north

REGIONS: dict[str, Box] = {
    "morocco": (-20, 20, -1, 37),
    "arabian-sea": (50, 5, 78, 27),
    "baltic": (9, 53, 31, 66),
    "benguela": (8, -37, 21, -15),
    "bering": (162, 51, -157, 66),
    "california": (-130, 28, -114, 46),
    "humboldt": (-85, -40, -69, -3),
    "mediterranean": (-6, 30, 37, 46),
}


def as_box(box: str | Sequence[float]) -> Box:
    """A checked box whose east is above its west: past 180 if it crosses the antimeridian."""
    if isinstance(box, str):
        if box.lower() not in REGIONS:
            raise GridError(f"There is no region '{box}'. Choose from {', '.join(REGIONS)}, or give --bbox W S E N.")
        box = REGIONS[box.lower()]
    try:
        west, south, east, north = map(float, box)
    except (TypeError, ValueError):
        raise GridError(f"The box {box!r} must be four numbers: west, south, east, north.") from None
    if not (-90 <= south < north <= 90 and max(abs(west), abs(east)) <= longitudes.TURN and west != east):
        raise GridError(
            f"The box {west:g} {south:g} {east:g} {north:g} is not west, south, east, north in degrees, with "
            "south below north and both within -90..90."
        )
    east = min(longitudes.east_of(west, east), west + longitudes.TURN)
    return longitudes.wrap(west), south, east - longitudes.excess(west), north


def widened(box: Box, across: float, up: float) -> Box:
    """A box with a margin in degrees on each side, up to the whole globe."""
    west = box[0] - across
    south = max(box[1] - up, -90)
    east = box[2] + across
    north = min(box[3] + up, 90)
    if east - west >= longitudes.TURN:
        return -longitudes.HALF_TURN, south, longitudes.HALF_TURN, north
    return longitudes.wrap(west), south, east - longitudes.excess(west), north


def describe_box(box: Box) -> str:
    return "longitude {0:.5g} to {2:.5g}, latitude {1:.5g} to {3:.5g}".format(*box)
