"""What a search leaves beside its trials: the best run, its scenario, a table and a page."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Mapping

from marl_grid.core.files import write_atomically
from marl_grid.evaluation.validate import ranking
from marl_grid.report.search import search_page
from marl_grid.scenario.schema import Scenario
from marl_grid.studies.search.ledger import Ledger, Trial
from marl_grid.studies.search.space import Space, settings

_FEWEST_FOR_IMPORTANCE = 4


def conclude(site: Scenario, space: Space, ledger: Ledger, trials: list[Trial]) -> None:
    """Write the results of the trials that have a score. Of equal ones, the first is the best."""
    ranked = sorted(trials, key=lambda trial: trial.score)
    best = ranked[0]
    ledger.copy_run(best, ledger.path / "best")
    write_atomically(ledger.path / "best.yaml", site.override(settings(space, best.point)).to_yaml())
    write_atomically(ledger.path / "trials.csv", _table(space, ranked))
    rows = [
        {"name": t.name, "score": t.score, "curve": t.curve, "finished": t.finished}
        | {"settings": settings(space, t.point)}
        for t in ranked
    ]
    shown = site.model_copy(update={"score": ranking(site)[1]})
    write_atomically(ledger.path / "report.html", search_page(shown, space, rows, _importances(space, ranked)))


def _table(space: Space, ranked: list[Trial]) -> str:
    """The settings are JSON, which `--set` takes."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["trial", "score", "steps", "state", *space])
    for trial in ranked:
        values = map(json.dumps, settings(space, trial.point).values())
        writer.writerow([trial.name, trial.score, trial.curve[-1][0], trial.state, *values])
    return text.getvalue()


def _importances(space: Space, ranked: list[Trial]) -> Mapping[str, float]:
    """How much of the trials' ranking each field explains. Ranks keep one ruined trial from deciding it."""
    if len(ranked) < _FEWEST_FOR_IMPORTANCE or ranked[0].score == ranked[-1].score:
        return {}
    from sklearn.ensemble import RandomForestRegressor

    points = [[trial.point[path] for path in space] for trial in ranked]
    shares = RandomForestRegressor(random_state=0).fit(points, range(len(ranked))).feature_importances_
    return dict(sorted(zip(space, shares.tolist(), strict=True), key=lambda item: -item[1]))
