"""Agents as an ONNX graph: scaling, network and action decoding."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from onnx import TensorProto, checker, compose, helper, load_from_string, numpy_helper

from marl_grid._version import __version__
from marl_grid.control.actors import Actor, MlpActor, OnnxActor
from marl_grid.task.actions import Action
from marl_grid.task.agent import AgentSpec

OPSET, IR_VERSION = 17, 8


class _Graph:
    """Collects nodes. An operand is the name of a value, or a constant."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def __call__(self, operator: str, *operands: Any, output: str | None = None, **attributes: Any) -> str:
        names = [operand if isinstance(operand, str) else self._constant(operand) for operand in operands]
        output = output or f"{operator}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def _constant(self, value: Any) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(value), f"constant_{len(self.constants)}"))
        return self.constants[-1].name


def to_onnx(name: str, agents: Mapping[str, AgentSpec], actor: Actor, team: bool = False) -> bytes:
    """The graph of one resolved agent, or of a `team` of like agents that read each other's observations.

    Inputs: `observation`, in physical units, and with increments `current`, the value that each part adds to.
    Outputs: `action`, as the environment takes it, and `command`: each part's set-point, share or mode number.
    These are float64, (rows, columns). A recurrent model also takes `state` and gives `next_state`, in float32.
    In a team's graph the rows are the units of one site, and each of the four names ends in `/AGENT`.
    """
    op, inputs, outputs, scaled = _Graph(), [], [], []
    suffixes = {key: f"/{key}" if team else "" for key in agents}
    for key, agent in agents.items():
        terms, suffix = agent.observe.values(), suffixes[key]
        offset, scale = (
            np.concatenate([np.full(t.window, float(getattr(t, field))) for t in terms])
            for field in ("offset", "scale")
        )
        scaled.append(op("Cast", op("Div", op("Sub", f"observation{suffix}", offset), scale), to=TensorProto.FLOAT))
        inputs += [_value(f"observation{suffix}", agent.obs_size, suffix)]
        inputs += [_value(f"current{suffix}", len(agent.act), suffix)] * any(action.step for action in agent.act)
        outputs += [_value(f"{output}{suffix}", len(agent.act), suffix) for output in ("action", "command")]
    x = scaled[0]
    if team:  # A unit without measurements counts as a typical one.
        x = op("Concat", *scaled, axis=0)
        x = op("Where", op("IsNaN", x), np.float32(0), x)
    versions: dict[str, Any] = {"opset_imports": [helper.make_opsetid("", OPSET)], "ir_version": IR_VERSION}
    if isinstance(actor, MlpActor):
        for at, (weight, bias) in enumerate(actor.layers):
            x = op("Gemm", op(actor.activation.title(), x) if at else x, weight, bias)
    else:
        x, versions = _embed(op, actor, x, [0 if team else 1])
    if actor.state_size:
        inputs.append(_value("state", actor.state_size, kind=TensorProto.FLOAT))
        outputs.append(_value("next_state", actor.state_size, kind=TensorProto.FLOAT))
    first: Any = [0]
    for (key, agent), own in zip(agents.items(), scaled, strict=True):
        last = op("Add", first, op("Shape", own, end=1)) if team else None
        _act(op, agent, op("Slice", x, first, last, [0]) if team else x, actor.squash, suffixes[key])
        first = last
    graph = helper.make_graph(op.nodes, name, inputs, outputs, op.constants)
    model = helper.make_model(graph, producer_name="marl-grid", producer_version=__version__, **versions)
    checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())


def _value(name: str, columns: int, suffix: str = "", kind: int = TensorProto.DOUBLE) -> Any:
    return helper.make_tensor_value_info(name, kind, [f"rows{suffix}", columns])


def _embed(op: _Graph, actor: OnnxActor, obs: str, absent_axis: list[int]) -> tuple[str, dict[str, Any]]:
    """Add the actor's own graph. Returns the name of its scores, and the versions and functions that it needs."""
    model = load_from_string(actor.graph)
    graph = compose.add_prefix_graph(model.graph, "model/")
    op("Unsqueeze", obs, absent_axis, output="model/obs")
    if actor.state_size:
        op("Unsqueeze", "state", absent_axis, output="model/state")
    op.nodes += graph.node
    op.constants += graph.initializer
    if actor.state_size:
        op("Squeeze", "model/next_state", absent_axis, output="next_state")
    versions = {"opset_imports": model.opset_import, "ir_version": model.ir_version, "functions": model.functions}
    return op("Squeeze", "model/scores", absent_axis), versions


def _act(op: _Graph, agent: AgentSpec, x: str, squash: str, suffix: str) -> None:
    """Add the nodes from an agent's scores to its `action` and `command`."""
    actions, commands, first = [], [], 0
    for part, action in enumerate(agent.act):
        scores = op("Slice", x, [first], [first + (action.choices or 1)], [1])
        first += action.choices or 1
        if action.choices:
            chosen = op("ArgMax", scores, axis=1)
        else:
            chosen = op("Clip", op("Tanh", scores) if squash == "tanh" else scores, np.float32(-1), np.float32(1))
        actions.append(op("Cast", chosen, to=TensorProto.DOUBLE))
        commands.append(_decode(op, action, actions[-1], part, f"current{suffix}"))
    op("Concat", *actions, axis=1, output=f"action{suffix}")
    op("Concat", *commands, axis=1, output=f"command{suffix}")


def _decode(op: _Graph, action: Action, chosen: str, part: int, current: str) -> str:
    """`Action.decode`, as nodes."""
    if action.range is None:
        return chosen
    unit = op("Sub", op("Mul", chosen, 2 / (action.levels - 1)), 1.0) if action.levels else chosen
    unit = op("Neg", unit) if action.reverse else unit
    low, high = map(float, action.range)
    if action.step:
        return op("Add", op("Slice", current, [part], [part + 1], [1]), op("Mul", unit, float(action.step)))
    if low < 0 < high:
        return op("Sub", op("Mul", op("Max", unit, 0.0), high), op("Mul", op("Min", unit, 0.0), low))
    return op("Add", low, op("Mul", op("Add", unit, 1.0), (high - low) / 2))
