"""Writing an export folder."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from marl_grid.control.policy import STORED, PettingZooPolicy, Policy
from marl_grid.control.registry import CLASSES, guard_of
from marl_grid.control.tuned.rule import TunedRule
from marl_grid.control.tuned.stored import is_rule_file
from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.core.files import staging, write_atomically, writing
from marl_grid.core.storage import Place, as_given, exists, fetched, held_folder, is_url
from marl_grid.deploy.bundle import bundle
from marl_grid.deploy.graph import to_onnx
from marl_grid.deploy.guarded import with_guard
from marl_grid.deploy.manifest import manifest, with_usual
from marl_grid.deploy.rule import check_site, rule_manifest
from marl_grid.scenario.checks import at
from marl_grid.scenario.loader import ScenarioLike, load
from marl_grid.scenario.schema import Scenario
from marl_grid.task.filters import GUARD, Filter, path_of
from marl_grid.task.guard.filter import Guard

_TUNED, _MANIFEST = "rule-tuned", "manifest.json"


def export_run(
    run: Place, out: Place, overwrite: bool = False, scenario: ScenarioLike | None = None
) -> list[Path | str]:
    """Export the best policy of a run folder, a rule's file or `rule-tuned`, and return the files.

    `+guard` adds the guard, as for a controller. Only the guard and the fit of `rule-tuned` need the site's data. A
    rule is exported for `scenario`, by default the one that it was fitted on.
    """
    first, _, last = str(run).rpartition("+")
    guard = guard_of(last) if first and not exists(run) else None
    source = first if guard else run
    with fetched(source, [*STORED, "scenario.yaml"]) as path:
        if is_url(source) and not path.exists():
            raise FileError(f"there is no run folder or rule {source}")
        return _export(path, guard, out, overwrite, scenario)


def _export(
    source: Path, guard: Filter | None, place: Place, overwrite: bool, scenario: ScenarioLike | None
) -> list[Path | str]:
    is_rule = (
        str(source) == _TUNED or is_rule_file(source) or (source.suffix.lower() == ".json" and not source.is_dir())
    )
    if not is_rule and str(source) in ("rule", *CLASSES) and not source.exists():
        raise InputError(f"{source} cannot be exported. Give a run folder, a rule from `fit`, or {_TUNED}")
    if not is_rule and scenario is not None:
        raise InputError("--scenario is for a rule. A run is exported for the scenario that it was trained on")
    with held_folder(place, [_MANIFEST]) as folder:
        out = folder.path
        if is_rule and not overwrite and (out / _MANIFEST).exists():  # before a fit, which takes its time
            raise _taken(out, _MANIFEST)
        described, files = _rule(source, scenario, guard) if is_rule else _agents(source, guard)
        files |= {"marl_grid_runtime.py": bundle(), _MANIFEST: json.dumps(described, indent=1) + "\n"}
        if not overwrite and (taken := [name for name in files if (out / name).exists()]):
            raise _taken(out, taken[-1])
        stale = [path for path in _earlier_graphs(out) if path.name not in files]
        with staging(out) as stage:
            for name, content in files.items():
                write_atomically(stage / name, content)
        with writing(out):
            for path in stale:
                path.unlink()
    return [as_given(folder.name, name) for name in files]


def _taken(out: Path, name: str) -> InputError:
    return InputError(f"{out} already holds {name}. Choose another folder, or use --overwrite.")


def _agents(run: Path, guard: Filter | None) -> tuple[dict[str, Any], dict[str, str | bytes]]:
    """A run's manifest, and its graphs by file name."""
    policy = Policy.load(run)
    if isinstance(policy, PettingZooPolicy):
        raise InputError(f"{run} was trained on an outside environment, and so has no set-points to export")
    scenario, guard = _site(run, load(run / "scenario.yaml"), guard)
    policy.check(scenario)
    described = manifest(scenario, policy)
    if guard:
        described = with_guard(described, scenario, guard, policy.agents)
    described = with_usual(described, scenario)
    files: dict[str, str | bytes] = {}
    for name, entry in described["agents"].items():
        if entry["file"] not in files:
            members = {member: policy.agents[member] for member in entry.get("team", [name])}
            files[entry["file"]] = to_onnx(name, members, policy.actor(name), "team" in entry)
    return described, files


def _rule(
    source: Path, given: ScenarioLike | None, guard: Filter | None
) -> tuple[dict[str, Any], dict[str, str | bytes]]:
    """A rule's manifest, which holds all of it."""
    rule = None if str(source) == _TUNED else TunedRule.load(source)
    with at(str(source)):
        whole = load(given) if given is not None else rule._fitted_on() if rule else None
    if whole is None:
        raise InputError(f"{source} does not say which site it is for. Add --scenario")
    scenario, guard = _site(source, whole, guard)
    with at(str(source)):
        check_site(scenario)
        rule = rule or TunedRule.fit(whole)
        rule.check(scenario)
        described = rule_manifest(scenario, rule._known())
    return with_usual(with_guard(described, scenario, guard, None) if guard else described, scenario), {}


def _site(source: Path, whole: Scenario, guard: Filter | None) -> tuple[Scenario, Guard | None]:
    """The scenario as it is tested, and its guard or the one that was asked for."""
    scenario = whole.for_split("test")
    if filters := sorted(set(map(path_of, (*whole.filters, *scenario.filters))) - {GUARD}):
        raise InputError(
            f"{source} acts through the filter {', '.join(filters)}. An export cannot carry Python code, and without "
            "the filter it would not act as it was scored"
        )
    for name, part in scenario.components.items():
        for field in part.store_limits().in_use():
            raise InputError(
                f"{source} was scored with components.{name}.{field}. An export does not carry that limit, and its "
                "set-points could break it"
            )
    guards = [each for each in (guard, *scenario.make_filters()) if isinstance(each, Guard)]
    if len(guards) > 1:
        raise InputError(f"the scenario of {source} has a guard already, and an export carries only one")
    return scenario, guards[0] if guards else None


def _earlier_graphs(out: Path) -> list[Path]:
    """The ONNX files that the folder's manifest lists. Without a readable one, no file is known to be an export's."""
    try:
        listed = {agent["file"] for agent in json.loads((out / _MANIFEST).read_bytes())["agents"].values()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return []
    return [path for path in out.glob("*.onnx") if path.name in listed]
