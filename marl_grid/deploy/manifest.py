"""What an exported agent reads and commands, as plain JSON."""

from __future__ import annotations

import ast
import math
from typing import Any

from marl_grid._version import __version__
from marl_grid.control.policy import Policy
from marl_grid.deploy.balancing import balancing
from marl_grid.deploy.channels import output_limits
from marl_grid.deploy.runtime.limits import balance_inputs, limit_inputs
from marl_grid.scenario.schema import Scenario
from marl_grid.task.actions import Action
from marl_grid.task.agent import AgentSpec
from marl_grid.task.plausible import Ranges, unit_of
from marl_grid.task.terms import Observation


def manifest(scenario: Scenario, policy: Policy) -> dict[str, Any]:
    """The manifest of all agents. It has format 1 unless it needs format 2, which adds states and teams."""
    agents = {name: _agent(scenario, name, agent) for name, agent in policy.agents.items()}
    ranges = Ranges(scenario.unsplit(), policy.agents)
    for name, entry in agents.items():
        entry["plausible"] = ranges.of(measurements(entry) | {each["of"] for each in _usual(scenario, entry).values()})
        actor = policy.actor(name)
        members = [other for other in agents if policy.actor(other) is actor]
        if actor.state_size:
            entry["state_size"] = actor.state_size
        if sum(agents[member]["count"] for member in members) > 1 and actor.joint:
            entry |= {"file": f"{members[0]}.onnx", "team": members}
    version = 2 if any(entry.keys() & {"state_size", "team"} for entry in agents.values()) else 1
    return header(version, scenario, policy.foresight) | {"agents": agents}


def header(version: int, scenario: Scenario, foresight: str) -> dict[str, Any]:
    """The fields that every manifest starts with."""
    return {
        "format": version,
        "made_by": f"marl-grid {__version__}",
        "scenario": scenario.name,
        "step_minutes": scenario.step_minutes,
        "foresight": foresight,
    }


def with_usual(described: dict[str, Any], scenario: Scenario) -> dict[str, Any]:
    """The manifest without usual values among its inputs. The runtime computes them from their measured series."""
    agents = dict(described["agents"])
    for name, entry in agents.items():
        if usual := _usual(scenario, entry):
            needed = sorted({each["of"] for each in usual.values()} | (entry["inputs"].keys() - usual.keys()))
            inputs = {key: entry["inputs"].get(key) or {"unit": unit_of(scenario, key)} for key in needed}
            plausible = {key: ends for key, ends in entry["plausible"].items() if key not in usual}
            agents[name] = entry | {"inputs": inputs, "plausible": plausible, "usual": usual}
    return described | {"agents": agents}


def _usual(scenario: Scenario, entry: dict[str, Any]) -> dict[str, Any]:
    """How each of an agent's inputs that is a usual value follows from another series."""
    return {
        f"series.{name}": spec.usual.model_dump()
        | {"of": f"series.{spec.usual.of}"}
        | spec.model_dump(include={"scale", "offset", "at_least", "round_to"}, exclude_none=True)
        for name, spec in scenario.series.items()
        if spec.usual and f"series.{name}" in entry["inputs"]
    }


def measurements(entry: dict[str, Any]) -> set[str]:
    """All that the runtime reads for an agent: its inputs, and what its limits and its balancing depend on."""
    balances = balance_inputs(entry["balancing"]) if "limits" in entry["balancing"] else []
    return {*entry["inputs"], *limit_inputs(entry["outputs"]), *balances}


def _agent(scenario: Scenario, name: str, agent: AgentSpec) -> dict[str, Any]:
    observations = [_observation(scenario, key, term) for key, term in agent.observe.items()]
    parts = [_part(action) for action in agent.act]
    names = {name for term in observations for name in _names(term["formula"])}
    names |= {part[key] for part in parts for key in ("adds_to", "share_of") if key in part}
    outputs = {_output(a): output_limits(scenario, a.component, a.channel) for a in agent.act if a.component}
    modes = {mode: order for action in agent.act for mode, order in (action.modes or {}).items()}
    others = {part for key, other in scenario.agents.items() if key != name for part in other.components}
    return {
        "file": f"{name}.onnx",
        "count": agent.count(scenario),
        "inputs": {name: {"unit": unit_of(scenario, name)} for name in sorted(names)},
        "observation": observations,
        "parts": parts,
        "outputs": dict(sorted(outputs.items())),
        "balancing": balancing(scenario, outputs, modes, others),
    }


def _observation(scenario: Scenario, name: str, term: Observation) -> dict[str, Any]:
    """`steps` gives the first step of each block: in the forecast, or back from the newest value."""
    blocks = [term.lag + at * term.block for at in range(term.window)]
    common = {"name": name, "block": term.block}
    if term.looks_ahead:
        return common | {"formula": f"forecast.{term.forecast}", "ahead": True, "steps": blocks}
    steps = [round(24 / scenario.hours) - term.block - first for first in blocks] if term.forecast else blocks[::-1]
    formula = (
        f"function.{name}" if term.function else _formula(ast.parse(" ".join(term.source.split()), mode="eval").body)
    )
    return common | {"formula": formula, "ahead": False, "steps": steps}


def _formula(node: ast.expr) -> Any:
    """A checked expression as a number, an input's name, or `[operator, operand, ...]`."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id="pi"):
            return math.pi
        case ast.Call(func=function, args=operands):
            return [ast.unparse(function), *map(_formula, operands)]
        case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
            return [type(op).__name__.lower(), _formula(left), _formula(right)]
        case ast.UnaryOp(op=unary, operand=operand):
            return [type(unary).__name__.lower(), _formula(operand)]
        case ast.BoolOp(op=joiner, values=operands):
            return [type(joiner).__name__.lower(), *map(_formula, operands)]
    return ast.unparse(node)


def _names(formula: Any) -> set[str]:
    if isinstance(formula, list):
        return {name for operand in formula[1:] for name in _names(operand)}
    return {formula} if isinstance(formula, str) else set()


def _output(action: Action) -> str:
    return f"{action.component}.{action.channel}"


def _part(action: Action) -> dict[str, Any]:
    if action.modes:
        return {"modes": action.modes}
    part = {"output": _output(action)}
    if action.kind == "share":
        part["share_of"] = "present.net_load_kw" if action.channel == "power_kw" else "present.net_load_kvar"
    if action.step:
        part["adds_to"] = f"{action.component}.{action.signal}"
    return part
