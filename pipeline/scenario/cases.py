"""The named scenarios that ship with the package, from `cases.toml`, and their papers, from `papers.toml`."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any, NotRequired, TypedDict

ORDERS_CASE = "predator-prey-a-baseline"  # the one whose orders of events `planktide orders` compares by default


class Case(TypedDict):
    model: str
    about: str
    figures: str  # the paper's figures and tables that it corresponds to
    set: NotRequired[dict[str, float]]
    published: NotRequired[dict[str, Any]]  # the paper's two objectives, and its schedule of each control
    mean_controls: NotRequired[dict[str, float]]  # where those are all that the paper prints
    regime: NotRequired[str]  # or the long-run outcome that it proves
    remarks: NotRequired[list[str]]  # on how the paper was read, and where the result is unlike its own


class Item(TypedDict):
    """One of a paper's figures or tables that no case reproduces in numbers."""

    name: str
    outcome: str
    why: str


class Paper(TypedDict):
    authors: str  # as they are cited, with the year
    citation: str
    models: list[str]
    items: list[Item]


@cache
def cases() -> dict[str, Case]:
    return tomllib.loads(Path(__file__).with_name("cases.toml").read_text(encoding="utf-8"))


@cache
def papers() -> dict[str, Paper]:
    return tomllib.loads(Path(__file__).with_name("papers.toml").read_text(encoding="utf-8"))
