"""What `compare` finds: several algorithms on several scenarios."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from marl_grid.core.files import write_atomically
from marl_grid.core.records import strict
from marl_grid.core.text import counted, listed
from marl_grid.evaluation.seeds.scenarios import SAVING, chance_table, iqm_table
from marl_grid.evaluation.seeds.statistics import Figure
from marl_grid.report.cautions import cautions, warning_lines
from marl_grid.report.labels import Label, metric_label
from marl_grid.report.page import render
from marl_grid.report.result import Result
from marl_grid.report.seeds import chance_text, with_interval
from marl_grid.report.standing import runs_on_site
from marl_grid.report.tables import Column, Table, paragraphs, spreadsheet, text_column


def left_out_note(folders: Sequence[str]) -> str:
    """What to say of the folders of seeds that the command did not name."""
    return (
        f"The tables leave out {', '.join(folders)}, whose runs are kept. "
        "To include them, name their scenarios and algorithms too, with --resume."
    )


class AlgorithmComparison:
    """The results of the same controllers on each scenario, by the name of its folder."""

    def __init__(self, results: Mapping[str, Result], left_out: Sequence[str] = ()) -> None:
        self.left_out = list(left_out)
        self.results, self._studies = results, {title: result._study for title, result in results.items()}
        self.iqm, self.chances = iqm_table(self._studies), chance_table(self._studies)

    def record(self) -> dict[str, Any]:
        """What `--json` prints: the rows of both tables, and the folders of seeds that they leave out."""
        tables = {"iqm": self.iqm.to_dict("records"), "chances": self.chances.to_dict("records")}
        return strict(tables | {"left_out": self.left_out})

    def save(self, folder: Path) -> None:
        """Write `report.html`, `summary.json`, `iqm.csv` and `chances.csv`."""
        page = render("comparison.html.j2", titles=list(self.results), sections=self._sections())
        files = {"report.html": page, "summary.json": json.dumps(self.record(), indent=2) + "\n"}
        for name, text in (
            files | {"iqm.csv": spreadsheet(self.iqm), "chances.csv": spreadsheet(self.chances)}
        ).items():
            write_atomically(folder / name, text)

    def __str__(self) -> str:
        return paragraphs(*(f"{title}. {note}\n{table}" for title, note, table in self._sections()), self._warnings())

    def _brief(self) -> str:
        """What the command prints by default: each controller against the rule, over all scenarios."""
        (title, note, scores), _ = self._sections()
        names, rule = list(self.iqm["controller"].unique()), next(iter(self._studies.values())).rule
        overall = self._chances()
        chances = [chance_text(overall.get((name, rule))) for name in names]
        columns = scores.given if len(self._studies) == 1 else [scores.given[0], scores.given[-1]]
        table = Table([*columns, Column(Label("chance", f"Chance that a new seed beats {rule}"), chances)])
        heading = f"{title} of {counted(len(self._studies), 'scenario')}. {note}"
        return paragraphs(heading, " ".join(self._verdict(rule)), table.text(in_words=True), self._warnings())

    def _verdict(self, rule: str | None) -> Iterator[str]:
        """The algorithm that saves most over the rule, and any baseline that saves more."""
        rows, overall = self.iqm[self.iqm["metric"] == SAVING].dropna(subset="iqm"), self._chances()
        savings = dict(zip(rows["controller"], _figures(rows), strict=True))
        ranked = sorted(savings, key=lambda name: -savings[name].value)
        if not (algorithms := [name for name in ranked if (name, rule) in overall]):
            yield f"There is no saving to rank by, since {rule} scores zero on a scenario."
            return
        best, study = algorithms[0], next(iter(self._studies.values()))
        yield f"Of the algorithms, {best} does best. {_against(savings[best], rule)}"
        if algorithms[1:] and (chance := chance_text(overall.get((best, algorithms[1])))):
            yield f"A new seed of it beats {algorithms[1]} with a chance of {chance}."
        if (first := next(name for name in ranked if name == best or runs_on_site(study, name))) != best:
            yield f"But {first} does better than every algorithm."

    def _warnings(self) -> str:
        return warning_lines(f"{title}: {each}" for title, study in self._studies.items() for each in cautions(study))

    def _chances(self) -> dict[tuple[str, str | None], Figure]:
        """The chance that one controller beats another, as the mean over the scenarios."""
        rows = self.chances[self.chances["scenario"].isna()]
        return dict(zip(zip(rows["controller"], rows["other"], strict=True), _figures(rows), strict=True))

    def _sections(self) -> list[tuple[str, str, Table]]:
        alone = [title for title, result in self.results.items() if result.seeds and result.seeds.over == "seeds"]
        note = f"In brackets are 95% intervals over seeds{' and days' * (len(alone) < len(self.results))}."
        if alone:
            note += f" There are too few episodes in {listed(alone)} for them to cover other days."
        note += f" {left_out_note(self.left_out)}" * bool(self.left_out)
        split = next(iter(self._studies.values())).split
        return [
            (f"Interquartile mean on the {split} split", note, self._iqm_table()),
            ("Chance that a new seed beats another controller", "It is the mean of the scenarios'.", self._overall()),
        ]

    def _iqm_table(self) -> Table:
        names = list(self.iqm["controller"].unique())
        columns = [text_column("Controller", names)]
        for title, study in self._studies.items():
            own = metric_label(study.ranking_metric, study.scenario)
            label = Label(f"{title} {own.key}", f"{title}: {own.name}", own.unit)
            cells = [with_interval(figure, label) for figure in _figures(self.iqm[self.iqm["scenario"] == title])]
            columns.append(Column(label, cells))
        savings = [_percents(figure) for figure in _figures(self.iqm[self.iqm["metric"] == SAVING])]
        return Table([*columns, Column(Label(SAVING, "Saving over rule, all scenarios"), savings)])

    def _overall(self) -> Table:
        found = self._chances()
        names = list(dict.fromkeys(name for name, _ in found))
        columns = [
            Column(Label(f"beats {other}", f"Beats {other}"), [chance_text(found.get((it, other))) for it in names])
            for other in self.iqm["controller"].unique()
        ]
        return Table([text_column("Controller", names), *columns])


def _figures(rows: pd.DataFrame) -> list[Figure]:
    """The last three columns of either table."""
    return [Figure(*row) for row in rows.iloc[:, -3:].to_numpy(float).tolist()]


def _against(saving: Figure, rule: str | None) -> str:
    """A saving in words. One below zero is a higher cost."""
    if saving.value >= 0:
        text = f"Its saving over {rule} is {_percents(saving)}"
    else:
        loss = Figure(-saving.value, -saving.high, -saving.low)
        text = f"It does worse than {rule} by {_percents(loss)}"
    return text + ", which may be chance" * (saving.low < 0 < saving.high) + "."


def _percents(figure: Figure) -> str:
    ends = f" ({figure.low:.1%} to {figure.high:.1%})" * (figure.low < figure.high)
    return "" if pd.isna(figure.value) else f"{figure.value:.1%}{ends}"
