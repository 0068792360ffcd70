"""The errors of a run."""

from collections.abc import Iterator
from contextlib import contextmanager

_NO_MEMORY = ("malloc fail", "can't start new thread")


class RunError(ValueError):
    """A scenario, an option or a destination cannot be used. The message names the cause and the fix."""


class BrokenPromiseError(RunError):
    """A result does not hold what its summary would claim, so it is not published."""


class EmptyMapError(RunError):
    """On this map, no source or no zone is in water that has data. On another date, some may be."""


class OutOfMemoryError(RunError, MemoryError):
    """The memory ran out, though no estimate foresaw it."""


@contextmanager
def memory_explained() -> Iterator[None]:
    try:
        yield
    except OutOfMemoryError:
        raise
    except (MemoryError, RuntimeError) as error:
        # SuperLU and Python's threads have their own words for it.
        if isinstance(error, RuntimeError) and not any(text in str(error).lower() for text in _NO_MEMORY):
            raise
        detail = f" ({str(error).strip().rstrip('.')})" if str(error) else ""
        raise OutOfMemoryError(
            f"The memory ran out{detail}. Use a smaller box, --coarsen, or fewer steps or --workers; or give it more "
            "memory."
        ) from error
