"""The named scenarios that ship with the package."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any


@cache
def cases() -> dict[str, dict[str, Any]]:
    return tomllib.loads(Path(__file__).with_name("cases.toml").read_text(encoding="utf-8"))
