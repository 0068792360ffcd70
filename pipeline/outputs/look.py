"""How a user wants figures drawn."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from planktide.errors import RunError

PAGE_WIDTH = 170.0  # mm: two columns of a journal, and a printed report's page
WIDTHS = (80, 400)  # mm; in less, three maps and their colour bars do not fit side by side with text of 7 pt
DIFFERENCES = ("absolute", "percent")

Limits = tuple[float, float]


@dataclass(frozen=True)
class Look:
    """The arguments of `planktide.plot` that have these names."""

    width: float = PAGE_WIDTH
    letters: bool = False
    limits: Limits | None = None
    difference: str = DIFFERENCES[0]
    difference_limits: Limits | None = None

    def __post_init__(self) -> None:
        least, most = WIDTHS
        if not (isinstance(self.width, Real) and least <= float(self.width) <= most):
            raise RunError(f"width is {self.width!r}, but must be from {least} to {most}, in millimetres.")
        if self.difference not in DIFFERENCES:
            raise RunError(f"difference is {self.difference!r}, but must be {' or '.join(DIFFERENCES)}.")
        for name, limits in (("limits", self.limits), ("difference limits", self.difference_limits)):
            if limits is not None and not _are_limits(limits):
                raise RunError(f"The {name} are {limits!r}, but must be two numbers, the lower one first.")

    @property
    def is_for_maps(self) -> bool:
        """Whether it asks for anything that only a map has."""
        return self != Look(self.width, self.letters)

    def without_limits(self) -> "Look":
        return replace(self, limits=None, difference_limits=None)


def _are_limits(limits: object) -> bool:
    if not (isinstance(limits, tuple | list) and len(limits) == 2 and all(isinstance(end, Real) for end in limits)):
        return False
    return bool(-math.inf < limits[0] < limits[1] < math.inf)
