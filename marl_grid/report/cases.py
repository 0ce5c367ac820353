"""A search's worst cases as scenarios."""

from __future__ import annotations

import re

from marl_grid.evaluation.resilience.bounds import line
from marl_grid.evaluation.seeds.study import seed_of
from marl_grid.evaluation.study import Run, Study
from marl_grid.profiles.splits import SPLITS


def case_files(study: Study) -> dict[str, str]:
    """The text of each worst case, by file name."""
    files: dict[str, str] = {}
    for run in study.runs:
        if run.case and run.case.worst:
            who, what = (re.findall(r"[a-z0-9]+", str(name).lower()) for name in (run.controller, run.stressor))
            stem = "-".join(["worst", *who[-3:], *what[:4]])[:100]
            names = (f"{stem}-{n}.yaml" if n > 1 else f"{stem}.yaml" for n in range(1, len(study.runs) + 1))
            files[next(name for name in names if name not in files)] = _text(study, run)
    return files


def _text(study: Study, run: Run) -> str:
    """The whole scenario, narrowed to the episode, with the stressors `worst` and `mildest`."""
    scenario, case, split = study.scenario, run.case, study.split
    assert case is not None
    starts, only = study.slots[str(run.stressor)], scenario.timeline(split).split.only
    source = int(starts.source[case.slot])
    changes: dict[str, object] = {
        "stressors": {"worst": line(case.worst)} | ({"mildest": line(case.mildest)} if case.mildest else {}),
        f"splits.{split}.only": [only[source] if only else source],
        f"splits.{split}.seed": getattr(scenario.splits, split).seed + study.seed,
    }
    if shift := int(starts.shift[case.slot]):
        changes[f"splits.{split}.shift_days"] = shift
    for name in SPLITS:  # they may go by the names that are replaced
        if texts := getattr(scenario.splits, name).stressors:
            changes[f"splits.{name}.stressors"] = [line(scenario.stressor(text)) for text in texts]
    options = f" --split {split}" * (split != "test")
    return (
        f"# The worst case that a search found{seed_of(run)}, "
        f"in the episode from {study.starts(run.episodes)[0]:%Y-%m-%d %H:%M}.\n"
        f"# Replay it with: marl-grid stress THIS_FILE -c CONTROLLER{options}\n" + scenario.override(changes).to_yaml()
    )
