"""The error for a bad declaration or a bad value."""

from collections.abc import Iterable
from difflib import get_close_matches


class ModelError(ValueError):
    """A model, or a value given to it, cannot be used. The message names the cause and the fix."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The nearest of the `known` names as a question, or all of them when none is near."""
    names = list(known)
    near = [other for other in names if other.lower() == name.lower()] or get_close_matches(name, names, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(names)}."
