"""A load allocation, with what its sentences, tables and figures all ask of it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from planktide.grids.text import listing
from planktide.grids.time.dates import MONTH_NAMES
from planktide.outputs import notation
from planktide.outputs.decision.evidence import WHOLE_WATERS
from planktide.result.decision import Decision, ZoneDecision
from planktide.result.reader import Result
from planktide.result.sources import IS_BACKGROUND, SourceRow, ranked


def called(zone: ZoneDecision) -> str:
    return f"the {zone['zone']}" if zone["position"] is None and zone["zone"] in WHOLE_WATERS else zone["zone"]


@dataclass(frozen=True)
class Advice:
    result: Result
    decision: Decision
    sources: list[SourceRow]  # by rank

    @classmethod
    def of(cls, result: Result) -> Advice | None:
        """None, if the result is not a plan for targets."""
        return cls(result, result.decision, ranked(result.seas[0]["sources"])) if result.decision else None

    @property
    def unit(self) -> str:
        return notation.unit(self.decision["unit"])

    @property
    def period(self) -> str:
        """Of costs and tonnes."""
        return " a year" if self.decision["is_yearly"] else " over the run"

    @property
    def season(self) -> str:
        if len(months := self.decision["months"]) in (0, 12):
            return "over the year" if self.decision["is_yearly"] else "over the run"
        first, last = MONTH_NAMES[months[0] - 1], MONTH_NAMES[months[-1] - 1]
        return f"in {first}" if first == last else f"from {first} to {last}"

    @property
    def targeted(self) -> list[ZoneDecision]:
        return [zone for zone in self.decision["zones"] if zone["target"] is not None]

    @property
    def zones_by_interest(self) -> list[ZoneDecision]:
        """Those that miss their targets, those that cost most at the margin, others with targets, and then the rest."""
        return sorted(
            self.decision["zones"],
            key=lambda zone: (
                zone["met"] is not False,
                -(zone["shadow_price"] or 0) * zone["today"],
                zone["target"] is None,
                -(zone["from_sources"] or 0),
            ),
        )

    @property
    def background(self) -> list[SourceRow]:
        """The loads that the calibration had, and the run does not list. They have no rank."""
        return [row for row in self.result.seas[0]["sources"] if row.get(IS_BACKGROUND)]

    @property
    def reductions(self) -> list[SourceRow]:
        """The sources at which the plan acts."""
        return [row for row in self.sources if row["tonnes_removed"] or row["cost"]]

    @property
    def acts(self) -> bool:
        """Whether the plan removes, spends or changes anything."""
        changes_a_level = any(zone["level"] != zone["today"] for zone in self.decision["zones"])
        return bool(self.reductions or self.decision["cost"] or changes_a_level)

    @property
    def has_own_prices(self) -> bool:
        """Money from default prices is kept out of the decision."""
        return not self.decision["default_prices"]

    @property
    def place(self) -> str:
        """The proper name that most of its zones' end with, as Tampa Bay does; else theirs; or else its region."""
        names = [zone["zone"] for zone in self.decision["zones"] if called(zone) == zone["zone"]]
        endings = Counter(" ".join(name.split()[-2:]) for name in names if len(name.split()) > 2)
        if len(names) > 1 and endings:
            ending, count = endings.most_common(1)[0]
            if 2 * count > len(names) and ending.istitle():
                return ending
        if names:
            return listing([zone["zone"] for zone in self.targeted] or names, 3)
        if grid := self.result.grid:
            from planktide.grids.space.regions import describe_box

            return str(self.result.scenario.get("region") or f"the sea at {describe_box(grid.box)}")
        return "the bay"

    @property
    def title(self) -> str:
        if self.targeted:
            return f"Load reductions for {self.place}"
        return f"What the budget buys in {self.place}" if self.acts else f"What the sources contribute to {self.place}"

    @property
    def load_unit(self) -> tuple[str, float]:
        """That of the user's own table, with its size in tonnes a year."""
        name, size = self.result.run.get("load_unit", ("t/year", 1.0))
        for word, sign in {"tonne": "t", "kilogram": "kg", "pound": "lb"}.items():
            name = re.sub(rf"\b{word}\b", sign, name)
        return name, size

    @property
    def in_currency(self) -> str:
        """For the end of a heading."""
        return f" ({currency})" if (currency := self.result.run.get("currency")) and self.has_own_prices else ""

    @property
    def cost_heading(self) -> str:
        return f"{'Cost' if self.has_own_prices else 'Illustrative cost'}{self.period}{self.in_currency}"

    def money(self, amount: float) -> str:
        currency, text = self.result.run.get("currency", ""), notation.roughly(amount)
        return currency + text if len(currency) == 1 else f"{text} {currency}".strip()

    def tonnes(self, amounts: Iterable[float]) -> str:
        """In words, from one for each load. Those of different substances are never added."""
        parts = [
            f"{notation.roughly(own)} tonnes of {state}" for state, own in zip(self.result.fed, amounts, strict=True)
        ]
        return " and ".join(parts) + self.period
