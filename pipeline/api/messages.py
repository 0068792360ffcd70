"""What the public functions and the commands tell while they work."""

import logging
from collections.abc import Iterable

from planktide.grids.text import level_of

log = logging.getLogger(__name__)


def tell(notes: Iterable[str], warnings: Iterable[str], verbose: bool = False) -> None:
    """Log how the inputs were read, and what is doubtful."""
    for note in notes:
        if verbose:  # as a warning, the only level that Python shows unasked
            log.warning("%s", note, extra={"progress": True})
        else:
            log.log(level_of(note), "%s", note)
    for warning in warnings:
        log.warning("%s", warning)
