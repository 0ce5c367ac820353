"""What `size` returns."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from marl_grid.control.policy import FILE, Policy
from marl_grid.control.tuned.rule import TunedRule
from marl_grid.core.files import write_atomically
from marl_grid.core.records import strict
from marl_grid.core.storage import as_given, written_file, written_folder
from marl_grid.core.text import counted, printable
from marl_grid.evaluation.comparison import Comparison, Design
from marl_grid.report.bills import by_month
from marl_grid.report.cautions import warning_lines
from marl_grid.report.site import Facts
from marl_grid.report.sizing import tables, words
from marl_grid.report.sizing.cautions import cautions
from marl_grid.report.tables import paragraphs, spreadsheet
from marl_grid.scenario.schema import Scenario

TABLE, SCENARIO, RULE = "designs.csv", "chosen.yaml", "chosen-rule.json"
CHOSEN = (SCENARIO, RULE, FILE)
"""The files of the cheapest design: its scenario, and what was fitted or trained for it."""


class Sizing:
    """Designs of a site, compared by cost and resilience. Printing it gives their table and the recommendation."""

    def __init__(self, comparison: Comparison) -> None:
        self._found = comparison

    @property
    def cheapest(self) -> Scenario | None:
        """The scenario of the cheapest design that meets the requirements, if any does."""
        return self._found.cheapest.scenario if self._found.cheapest else None

    def designs(self) -> pd.DataFrame:
        """A row for each design: its number, the varied fields and its figures."""
        rows = []
        for design in self._found.designs:
            own = self._design(design)
            foreseen = {f"optimum_{key}": value for key, value in (own["optimum"] or {}).items()}
            flat = {key: value for key, value in own.items() if key != "optimum" and not isinstance(value, dict | list)}
            rows.append({"design": design.number, **design.changes, **flat, **foreseen})
        return pd.DataFrame(rows)

    def record(self) -> dict[str, Any]:
        """What `--json` prints."""
        found, choice, outages = self._found, self._found.optimum_choice, self._found.featured.outcome.survival
        record = {
            "scenario": found.scenario.name,
            "split": found.split,
            "days": found.coverage.days,
            "currency": found.scenario.currency,
            "controller": found.controller,
            "outage_hours": outages.hours if outages else None,
            "requirements": list(map(str, found.requirements)),
            "cheapest": found.cheapest.number if found.cheapest else None,
            "worth_buying": found.worth_buying,
            "front": [design.number for design in found.front],
            "resilience": found.resilience,
            "optimum_choice": choice.number if choice else None,
            "optimum_regret": found.regret,
            "baseline": self._design(found.baseline) if found.baseline else None,
            "designs": [self._design(design) for design in found.designs],
            "warnings": cautions(found),
        }
        return strict(record)

    def unmet(self) -> list[str]:
        """A sentence if no design meets the requirements."""
        return [] if self._found.cheapest else [printable(words.nearest_miss(self._found))]

    def to_html(self, path: str | os.PathLike[str]) -> Path | str:
        """Write the report: one HTML file that needs no network."""
        from marl_grid.report.sizing.html import report

        with written_file(path) as file:
            write_atomically(file, report(self._found))
        return as_given(path)

    def save(self, folder: str | os.PathLike[str]) -> Path | str:
        """Write `report.html`, `summary.json`, `designs.csv`, and the cheapest design. Returns the first.

        That design's files are `chosen.yaml`, and `chosen-rule.json` or `policy.safetensors` if one was made for it.
        """
        with written_folder(folder) as path:
            self._write(path)
        return as_given(folder, "report.html")

    def _write(self, folder: Path) -> None:
        write_atomically(Path(folder, "summary.json"), json.dumps(self.record(), indent=2) + "\n")
        write_atomically(Path(folder, TABLE), spreadsheet(self.designs()))
        if chosen := self._found.cheapest:
            write_atomically(Path(folder, SCENARIO), chosen.scenario.to_yaml())
            for controller in chosen.outcome.learned.values():
                if isinstance(controller, TunedRule):
                    controller.save(Path(folder, RULE))
                elif isinstance(controller, Policy):
                    controller.save(folder)
        self.to_html(folder / "report.html")

    def _design(self, design: Design) -> dict[str, Any]:
        found, outcome = self._found, design.outcome
        bills = by_month(outcome.bills, design.scenario.for_split(found.split))
        return {
            "design": design.number,
            "settings": dict(design.changes),
            "controller": outcome.controller,
            "fitted": design.fitted,
            **found.figures(design),
            "meets_requirements": not found.unmet(design),
            "on_front": any(other is design for other in found.front),
            "unmet": list(map(str, found.unmet(design))),
            "optimum": found.foreseen(design) if design.number in found.optimum else None,
            "yearly_costs": dict(outcome.year.parts),
            "bills": bills.reset_index().to_dict("records"),
            "metrics": dict(outcome.tally.means),
        }

    def __str__(self) -> str:
        found = self._found
        facts = [*words.summary(found), ("Perfect foresight", words.foresight(found))]
        return paragraphs(self._heading(), str(tables.designs(found)), _lines(facts), warning_lines(cautions(found)))

    def _brief(self) -> str:
        """What the command prints by default."""
        found = self._found
        return paragraphs(
            self._heading(), _lines(words.summary(found)), tables.brief(found), warning_lines(cautions(found))
        )

    def _heading(self) -> str:
        found = self._found
        return printable(
            f"{found.scenario.name}: {counted(len(found.designs), 'design')} under {found.controller}, in "
            f"{found.scenario.currency}. A year is scaled from {counted(found.coverage.days, 'day')} of the "
            f"{found.split} split."
        )


def _lines(facts: Facts) -> str:
    return "\n".join(printable(f"{name}: {text}") for name, text in facts if text)
