"""Writing an export folder."""

from __future__ import annotations

import json
from pathlib import Path

from marl_grid.control.policy import PettingZooPolicy, Policy
from marl_grid.control.registry import guard_of
from marl_grid.core.base import InputError
from marl_grid.core.files import staging, write_atomically, writing
from marl_grid.core.locks import locked_folder
from marl_grid.deploy.bundle import bundle
from marl_grid.deploy.graph import to_onnx
from marl_grid.deploy.guarded import with_guard
from marl_grid.deploy.manifest import manifest, with_usual
from marl_grid.scenario.loader import load
from marl_grid.task.filters import GUARD, Filter, path_of
from marl_grid.task.guard.filter import Guard


def export_run(run: Path, out: Path, overwrite: bool = False) -> list[Path]:
    """Export the best policy of a run folder, and return the files. Without a guard it needs no data.

    `RUN+guard` adds the guard, as for a controller.
    """
    folder, _, last = str(run).rpartition("+")
    guard = guard_of(last) if folder and not run.exists() else None
    with locked_folder(out) as out:
        files = _files(Path(folder) if guard else run, guard)
        if not overwrite and (taken := [name for name in files if (out / name).exists()]):
            raise InputError(f"{out} already holds {taken[-1]}. Choose another folder, or use --overwrite.")
        stale = [path for path in _earlier_graphs(out) if path.name not in files]
        with staging(out) as stage:
            for name, content in files.items():
                write_atomically(stage / name, content)
        with writing(out):
            for path in stale:
                path.unlink()
    return [out / name for name in files]


def _files(run: Path, guard: Filter | None) -> dict[str, str | bytes]:
    policy = Policy.load(run)
    if isinstance(policy, PettingZooPolicy):
        raise InputError(f"{run} was trained on an outside environment, and so has no set-points to export")
    trained_on = load(run / "scenario.yaml")
    scenario = trained_on.for_split("test")
    if filters := sorted(set(map(path_of, (*trained_on.filters, *scenario.filters))) - {GUARD}):
        raise InputError(
            f"{run} acts through the filter {', '.join(filters)}. An export cannot carry Python code, and without "
            "the filter the agents would not act as they were scored"
        )
    policy.check(scenario)
    described = manifest(scenario, policy)
    guards = [each for each in (guard, *scenario.make_filters()) if isinstance(each, Guard)]
    if len(guards) > 1:
        raise InputError(f"the scenario of {run} has a guard already, and an export carries only one")
    if guards:
        described = with_guard(described, scenario, guards[0], policy.agents)
    described = with_usual(described, scenario)
    files: dict[str, str | bytes] = {}
    for name, entry in described["agents"].items():
        if entry["file"] not in files:
            members = {member: policy.agents[member] for member in entry.get("team", [name])}
            files[entry["file"]] = to_onnx(name, members, policy.actor(name), "team" in entry)
    files["marl_grid_runtime.py"] = bundle()
    files["manifest.json"] = json.dumps(described, indent=1) + "\n"
    return files


def _earlier_graphs(out: Path) -> list[Path]:
    """The ONNX files that the folder's manifest lists. Without a readable one, no file is known to be an export's."""
    try:
        listed = {agent["file"] for agent in json.loads((out / "manifest.json").read_bytes())["agents"].values()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return []
    return [path for path in out.glob("*.onnx") if path.name in listed]
