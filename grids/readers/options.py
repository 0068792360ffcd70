"""What a reader is asked for, and its record of what it decides."""

from dataclasses import dataclass, field
from pathlib import Path

from planktide.grids import DATE_CHOICES
from planktide.grids.errors import GridError
from planktide.grids.origins import Origin
from planktide.grids.readers.components import Component
from planktide.grids.time.date_text import DAY_FIRST, MONTH_FIRST


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say about how files are to be read."""

    chlorophyll: bool = True  # else a layer, whose values are taken as they are
    variable: str | None = None
    component: str | None = None  # of the current, in place of a variable's name
    units: str | None = None
    depth: float | None = None
    flags: str | None = None
    dates: str | None = None  # some of `DATE_CHOICES`, with commas
    ignore_valid_range: bool = False
    only_declared_fills: bool = False

    def __post_init__(self) -> None:
        if not self.date_choices <= set(DATE_CHOICES):
            raise GridError(f"dates cannot be '{self.dates}'. Choose from: {', '.join(DATE_CHOICES)}.")
        if {DAY_FIRST, MONTH_FIRST} <= self.date_choices or {"name", "attributes"} <= self.date_choices:
            raise GridError(f"dates cannot be '{self.dates}', whose choices contradict each other. Keep one.")

    @property
    def date_choices(self) -> set[str]:
        return set((self.dates or "").lower().replace(",", " ").split())

    @property
    def day_order(self) -> str | None:
        return next(iter(self.date_choices & {DAY_FIRST, MONTH_FIRST}), None)


@dataclass
class Reading:
    """One file or object being read, and the record of what is decided about it.

    A decision that only interprets the file is a note. One that removes, merges, moves or re-dates data is a warning,
    which says how much it affects and what overrides it.
    """

    origin: Origin  # as the user named it
    options: ReadOptions
    member: Path | None = None  # the file's place in the archive `origin`
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    options_used: set[str] = field(default_factory=set)
    flagged: int = 0  # pixels that quality flags removed
    unclear_date: str | None = None  # why the file's name gives none
    synthetic: bool = False
    component: Component | None = None  # of the current, if one was asked for
    elapsed: bool = False  # its times count from a start that has no date
    companions: list[Path] = field(default_factory=list)  # other files that the values depend on

    @property
    def names(self) -> list[str]:
        """The names that may hold its date, the most particular first."""
        return [*reversed(self.member.parts if self.member else ()), self.origin.name]

    @property
    def files(self) -> tuple[Path, ...]:
        """Those that the values depend on."""
        own = [self.origin, *([] if self.member else self.companions)]
        return tuple(dict.fromkeys(file for file in own if isinstance(file, Path)))
