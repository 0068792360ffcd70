"""Text: files as editors and spreadsheets save them, and what the messages about them share."""

import codecs
import logging
import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from planktide.grids.errors import GridError

GUESS = " That is a guess."  # ends a note on how a file was read, where the file itself did not settle the matter


def decode_text(content: bytes) -> str:
    """UTF-8 or UTF-16, with every line ending as a newline and U+FFFD for bad bytes.

    charset-normalizer guesses wrongly on short tables. Of 300 in Windows-1252 it misread 198. Held to Unicode and
    Western encodings, it still misread 7 of 100 in valid UTF-8 that had names in other scripts.
    """
    head, encoding = content[:64], "utf-8-sig"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) // 3:  # UTF-16 with no byte order mark
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    text = content.decode(encoding, "replace")
    return re.sub("\r(?:\r?\n)?", "\n", text).rstrip("\x1a")


def level_of(note: str) -> int:
    """For the log, where a guess is shown unasked and what was certain is not."""
    return logging.INFO if note.endswith(GUESS) else logging.DEBUG


def agreeing(count: object, text: str, **verbatim: object) -> str:
    """The `text`, in which each ``[singular|plural]`` takes the form that agrees with the `count`.

    A user's own words are given apart, as `verbatim` values for the text's ``{fields}``, so that they are not altered.
    """
    text = re.sub(r"\[([\w' ]*)\|([\w' ]*)\]", r"\1" if count == 1 else r"\2", text)
    return text.format(**verbatim) if verbatim else text


def names_matching(names: list[str], keep: Sequence[str], origin: object) -> set[str]:
    """Of some zones, those that match a name or a wildcard in `keep`; all, if that is empty."""
    wanted = set()
    for pattern in keep or ["*"]:
        found = {pattern} & set(names) or {name for name in names if fnmatchcase(name.lower(), pattern.lower())}
        if not found:
            near = [name for name in names if pattern.lower() in name.lower()]
            near = near or get_close_matches(pattern, names, n=5, cutoff=0)
            raise GridError(
                f"{origin} has no zone '{pattern}'. The nearest are: {'; '.join(near[:8])}. A * matches any text."
            )
        wanted |= found
    return wanted


def listing(names: Sequence[str], most: int | None = 4) -> str:
    """As "a, b and 3 more", for a sentence. With no `most`, it names them all."""
    shown = [*names[:most], f"{len(names) - most:,} more"] if most and len(names) > most else names
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else "".join(shown)


def first_few(names: Iterable[str], most: int) -> str:
    """As "a; b; and 3 more", for names that may hold commas of their own."""
    names = list(names)
    return "; ".join([*names[:most], f"and {len(names) - most:,} more"] if len(names) > most else names)
