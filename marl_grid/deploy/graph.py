"""One agent as an ONNX graph: scaling, network and action decoding."""

from __future__ import annotations

from typing import Any

import numpy as np
from onnx import TensorProto, checker, helper, numpy_helper

from marl_grid._version import __version__
from marl_grid.control.actor import Actor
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


def to_onnx(name: str, agent: AgentSpec, actor: Actor) -> bytes:
    """The graph of a resolved agent. All values are float64, (rows, columns).

    Inputs: `observation`, in physical units, and with increments `current`, the value that each part adds to.
    Outputs: `action`, as the environment takes it, and `command`: each part's set-point, share or mode number.
    """
    op, terms, parts = _Graph(), agent.observe.values(), len(agent.act)
    offset, scale = (
        np.concatenate([np.full(t.window, float(getattr(t, key))) for t in terms]) for key in ("offset", "scale")
    )
    x = op("Cast", op("Div", op("Sub", "observation", offset), scale), to=TensorProto.FLOAT)
    for at, (weight, bias) in enumerate(actor.layers):
        x = op("Gemm", op(actor.activation.title(), x) if at else x, weight, bias)

    actions, commands, first = [], [], 0
    for part, action in enumerate(agent.act):
        scores = op("Slice", x, [first], [first + (action.choices or 1)], [1])
        first += action.choices or 1
        if action.choices:
            chosen = op("ArgMax", scores, axis=1)
        else:
            chosen = op("Clip", op("Tanh", scores) if actor.squash == "tanh" else scores, np.float32(-1), np.float32(1))
        actions.append(op("Cast", chosen, to=TensorProto.DOUBLE))
        commands.append(_decode(op, action, actions[-1], part))
    op("Concat", *actions, axis=1, output="action")
    op("Concat", *commands, axis=1, output="command")

    def values(**sizes: int) -> list[Any]:
        return [helper.make_tensor_value_info(key, TensorProto.DOUBLE, ["rows", size]) for key, size in sizes.items()]

    inputs = values(observation=agent.obs_size) + (values(current=parts) if any(a.step for a in agent.act) else [])
    graph = helper.make_graph(op.nodes, name, inputs, values(action=parts, command=parts), op.constants)
    model = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="marl-grid",
        producer_version=__version__,
    )
    checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())


def _decode(op: _Graph, action: Action, chosen: str, part: int) -> str:
    """`Action.decode`, as nodes."""
    if action.range is None:
        return chosen
    unit = op("Sub", op("Mul", chosen, 2 / (action.levels - 1)), 1.0) if action.levels else chosen
    unit = op("Neg", unit) if action.reverse else unit
    low, high = map(float, action.range)
    if action.step:
        return op("Add", op("Slice", "current", [part], [part + 1], [1]), op("Mul", unit, float(action.step)))
    if low < 0 < high:
        return op("Sub", op("Mul", op("Max", unit, 0.0), high), op("Mul", op("Min", unit, 0.0), low))
    return op("Add", low, op("Mul", op("Add", unit, 1.0), (high - low) / 2))
