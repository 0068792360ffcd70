"""Where a reader's data come from: a file, or an object that stands in the place of one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class InMemory:
    """A pandas or xarray object, or GeoJSON as a mapping. Messages call it by its `name`, as they do a file."""

    data: Any
    name: str

    def __str__(self) -> str:
        return self.name


Origin = Path | InMemory
