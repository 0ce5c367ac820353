"""Adding a guard to an export's manifest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from marl_grid.core.base import InputError
from marl_grid.deploy.channels import output_limits
from marl_grid.scenario.schema import Scenario
from marl_grid.sim.command import component_of
from marl_grid.task.agent import AgentSpec
from marl_grid.task.guard.describe import describe
from marl_grid.task.guard.filter import Guard
from marl_grid.task.guard.logic import GuardLogic
from marl_grid.task.guard.meters import IMBALANCE
from marl_grid.task.guard.supervisor import SHORTFALL
from marl_grid.task.plausible import unit_of


def with_guard(
    manifest: dict[str, Any], scenario: Scenario, guard: Guard, trained: Mapping[str, AgentSpec] | None
) -> dict[str, Any]:
    """The manifest in format 3 or later. The guard is one for the whole site, so each agent gets the inputs of all.

    The first agent also gets the outputs that only the guard commands.
    """
    guard.check(scenario)
    site, agents = describe(scenario, trained, guard.settings), manifest["agents"]
    order = _order(scenario, agents)
    outputs = {output for entry in agents.values() for output in entry["outputs"]}
    steered = GuardLogic(site).steered([name for name in site["parts"] if f"{name}.power_kw" in outputs], order)
    counts = {name: scenario.components[name].count for name in steered} | {n: a["count"] for n, a in agents.items()}
    for name in (name for name, count in counts.items() if count > 1):
        raise InputError(f"{name} has {counts[name]} units, and an exported guard can only command single ones")

    zero_if_absent = [] if scenario.floats else [IMBALANCE, SHORTFALL]
    inputs = {name: {"unit": unit_of(scenario, name)} for name in site["readings"] if name not in zero_if_absent}
    plausible = {
        name: {end: reading.pop(end) for end in ("min", "max")}  # the runtime checks the ranges, with its own messages
        for name, reading in site["readings"].items()
        if "min" in reading
    }
    for entry in agents.values():
        inputs, plausible = entry["inputs"] | inputs, entry["plausible"] | plausible
    shared = {"inputs": dict(sorted(inputs.items())), "plausible": dict(sorted(plausible.items()))}
    agents = {name: entry | shared for name, entry in agents.items()}
    first = next(iter(agents.values()))
    unowned = (name for name in steered if f"{name}.power_kw" not in outputs)
    first["outputs"] = first["outputs"] | {f"{n}.power_kw": output_limits(scenario, n, "power_kw") for n in unowned}
    zero_if_absent = [name for name in zero_if_absent if name not in inputs]
    return manifest | {
        "format": max(manifest["format"], 3),
        "agents": agents,
        "guard": site | {"order": order, "zero_if_absent": zero_if_absent},
    }


def _order(scenario: Scenario, agents: Mapping[str, Any]) -> list[str]:
    """The balancing order that the guard assumes: a rule's only order, the union of several modes, or the bus's."""
    parts = (part for entry in agents.values() for part in entry.get("parts", ()))
    modes = [order for part in parts for order in part.get("modes", {}).values()]
    for site in (entry["rule"]["site"] for entry in agents.values() if "rule" in entry):
        if len(modes := site["orders"]) == 1 and site["kind"] != "modes":
            return list(modes[0])
    return list(dict.fromkeys(component_of(entry) for each in modes for entry in each)) or list(scenario.bus.order)
