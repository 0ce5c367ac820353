"""What `stress` returns for a survival study."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from marl_grid.core.files import write_atomically
from marl_grid.core.records import strict
from marl_grid.evaluation.seeds.survival import SeedSurvival
from marl_grid.evaluation.seeds.tables import SeedTables
from marl_grid.evaluation.study import Study
from marl_grid.evaluation.survival import Survival
from marl_grid.evaluation.survival.result import PROBABILITY
from marl_grid.report import seeds, survival_text
from marl_grid.report.result import Result
from marl_grid.report.tables import paragraphs, spreadsheet


class SurvivalResult(Result):
    """Its figures are those of `survival`. The episodes without an outage are scored once a report needs them."""

    def __init__(self, survival: Survival, evaluate: Callable[[], Study]) -> None:
        self.survival, self._evaluate = survival, evaluate

    @functools.cached_property
    def _study(self) -> Study:  # type: ignore[override]
        return self._evaluate()

    @property
    def seeds(self) -> SeedTables | None:
        return self.survival.seeds if isinstance(self.survival, SeedSurvival) else None

    def records(self) -> list[dict[str, Any]]:
        found = self.survival.records()
        if self.seeds is None:
            return found
        for row in found:
            row["versus"] = seeds.add_chances({}, self.seeds, row["controller"], None)
            row |= {"seeds": own} if (own := seeds.record(self.seeds, row["controller"], None)) else {}
        return strict(found)

    def summary(self) -> pd.DataFrame:
        return self.survival.summary.copy()

    def unmet(self) -> list[str]:
        return self.survival.unmet()

    def _page(self) -> str:
        from marl_grid.report.html import report

        return report(self._study, self.survival)

    def _write(self, folder: Path) -> None:
        """Also write `survival-curve.csv`, `survival-map.csv`, `survival-causes.csv` and `survival-outages.csv`."""
        for name in ("curve", "map", "causes", "outages"):
            write_atomically(Path(folder, f"survival-{name}.csv"), spreadsheet(getattr(self.survival, name)))
        super()._write(folder)

    def __str__(self) -> str:
        return paragraphs(survival_text.as_text(self.survival), seeds.as_text(self.seeds, [PROBABILITY]))

    def _brief(self) -> str:
        return survival_text.brief(self.survival)
