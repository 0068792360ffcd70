"""Text: files as editors and spreadsheets save them, and what the messages about them share."""

import codecs
import logging
import re

GUESS = " That is a guess."  # ends a note on how a file was read, where the file itself did not settle the matter

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_text(content: bytes) -> str:
    """Unicode in any of its encodings, with every line ending as a newline and U+FFFD for bad bytes."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:64].count(0) > len(content[:64]) // 3:  # UTF-16 with no mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding, "replace")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def level_of(note: str) -> int:
    """For the log, where a guess is shown unasked and what was certain is not."""
    return logging.INFO if note.endswith(GUESS) else logging.DEBUG


def agreeing(count: object, text: str) -> str:
    """The `text`, in which each ``[singular|plural]`` takes the form that agrees with the `count`."""
    return re.sub(r"\[([\w' ]*)\|([\w' ]*)\]", r"\1" if count == 1 else r"\2", text)
