"""The named scenarios that ship with the package, from `cases.toml`."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any, NotRequired, TypedDict

ORDERS_CASE = "predator-prey-a-baseline"  # the one whose orders of events `planktide orders` compares by default


class Case(TypedDict):
    model: str
    about: str
    set: NotRequired[dict[str, float]]
    published: NotRequired[dict[str, Any]]  # the paper's two objectives, and its schedule of each control


@cache
def cases() -> dict[str, Case]:
    return tomllib.loads(Path(__file__).with_name("cases.toml").read_text(encoding="utf-8"))
