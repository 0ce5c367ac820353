"""What an exported agent reads and commands, as plain JSON."""

from __future__ import annotations

import ast
import math
from typing import Any

from marl_grid._version import __version__
from marl_grid.control.policy import Policy
from marl_grid.scenario.schema import Scenario
from marl_grid.task.actions import Action
from marl_grid.task.agent import AgentSpec
from marl_grid.task.terms import Observation

_UNITS = {"kw": "kW", "kwh": "kWh", "kvar": "kvar", "pu": "pu", "kg": "kg", "c": "degC", "soc": "share of capacity"}


def manifest(scenario: Scenario, policy: Policy) -> dict[str, Any]:
    """The manifest of all agents. It has format 1 unless it needs format 2, which adds states and teams."""
    agents = {name: _agent(scenario, name, agent) for name, agent in policy.agents.items()}
    for name, entry in agents.items():
        actor = policy.actor(name)
        members = [other for other in agents if policy.actor(other) is actor]
        if actor.state_size:
            entry["state_size"] = actor.state_size
        if sum(agents[member]["count"] for member in members) > 1 and actor.joint:
            entry |= {"file": f"{members[0]}.onnx", "team": members}
    return {
        "format": 2 if any(entry.keys() & {"state_size", "team"} for entry in agents.values()) else 1,
        "made_by": f"marl-grid {__version__}",
        "scenario": scenario.name,
        "step_minutes": scenario.step_minutes,
        "foresight": policy.foresight,
        "agents": agents,
    }


def _agent(scenario: Scenario, name: str, agent: AgentSpec) -> dict[str, Any]:
    observations = [_observation(scenario, key, term) for key, term in agent.observe.items()]
    parts = [_part(action) for action in agent.act]
    names = {name for term in observations for name in _names(term["formula"])}
    names |= {part[key] for part in parts for key in ("adds_to", "share_of") if key in part}
    outputs = {_output(action): _limits(scenario, action) for action in agent.act if action.component}
    return {
        "file": f"{name}.onnx",
        "count": agent.count(scenario),
        "inputs": {name: {"unit": _unit(scenario, name)} for name in sorted(names)},
        "observation": observations,
        "parts": parts,
        "outputs": dict(sorted(outputs.items())),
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


def _unit(scenario: Scenario, name: str) -> str | None:
    """As its component declares it, or else from the signal's name, or for a series from the setting that reads it."""
    owner, key = name.split(".")
    if owner in scenario.components and (unit := scenario.components[owner].declared_units().get(key)):
        return unit.replace("{currency}", scenario.currency)
    if owner in ("series", "now", "forecast"):
        key = next((field for c in scenario.components.values() for field, s in c.series().items() if s == key), key)
    special = {"profile": "kW", "co2_kg_per_kwh": "kg/kWh"}
    last = {"price": f"{scenario.currency}/kWh", "cost": scenario.currency, **_UNITS}
    return special.get(key) or last.get(key.rpartition("_")[2])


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


def _limits(scenario: Scenario, action: Action) -> dict[str, Any]:
    """The fallback is what the component does in the simulator without a command: a number, or `hold`."""
    name = str(action.component)
    component = scenario.components[name]
    low, high = component.ranges()[action.channel]
    limits: dict[str, Any] = {"unit": _unit(scenario, _output(action)), "min": low, "max": high, "fallback": 0.0}
    if action.channel == "setting":
        return limits | {"fallback": "hold", "start": (low + high) / 2, "measured": f"{name}.setting"}
    if action.channel == "reactive_kvar":
        return limits | {"circle": {"kva": high, "with": f"{name}.power_kw"}}
    live = component.live_limits()
    limits["fallback"] = live.fallback_kw
    if live.ramp_kw:
        limits["ramp"] = live.ramp_kw
    if live.ramp_kw or live.fallback_kw == "hold":
        limits |= {"start": live.start_kw, "measured": f"{name}.setpoint_kw"}
    if live.least_when_on_kw:
        limits["least_when_on"] = live.least_when_on_kw
    if charge := live.charge:
        limits["charge"] = {
            "measured": f"{name}.{charge.signal}",
            "min": charge.empty,
            "discharge_kw_per_soc": charge.discharge_kwh / scenario.hours,
            "charge_kw_per_soc": charge.charge_kwh / scenario.hours,
        }
    return limits
