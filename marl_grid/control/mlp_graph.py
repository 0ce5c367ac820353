"""A perceptron as an ONNX graph, which is how a rollout runs it.

On a batch of worlds, onnxruntime is from 1.2 to over 2 times as fast as NumPy, depending on the processor. Its result
for a row also does not depend on the row's place in the batch, whereas OpenBLAS rounds the rows differently. So an
episode that a stressor leaves alone equals its unstressed twin in every digit.

The graph is encoded here, because importing the `onnx` package takes longer than scoring a month. The field numbers are
those of `onnx.proto`, and the encoding is the wire format of Protocol Buffers.
"""

from __future__ import annotations

import functools

import numpy as np

from marl_grid.control.actors import Actor, MlpActor, OnnxActor
from marl_grid.core.base import Array

_IR_VERSION, _OPSET, _FLOAT32 = 8, 17, 1


class _PerceptronGraph(OnnxActor):
    """Its graph takes one row for each world and agent, which lets onnxruntime add the biases within its products."""

    def run(self, obs: Array, state: Array | None = None) -> list[Array]:
        rows = np.asarray(obs, dtype=np.float32).reshape(-1, obs.shape[-1])
        return [self._session.run(None, {"obs": rows})[0].reshape(*obs.shape[:-1], -1)]


_shared_graph = functools.lru_cache(maxsize=64)(_PerceptronGraph)
"""Rollouts with the same weights share a graph, and so its onnxruntime session."""


def as_graph(actor: Actor) -> Actor:
    """An actor that acts like this one, and that onnxruntime runs."""
    return _shared_graph(_model(actor), actor.levels, 0, actor.squash) if isinstance(actor, MlpActor) else actor


def _model(actor: MlpActor) -> bytes:
    graph, layer_input = _field(2, "perceptron"), "obs"
    for at, (weight, bias) in enumerate(actor.layers, 1):
        is_last = at == len(actor.layers)
        graph += _field(5, _tensor(f"weight{at}", weight)) + _field(5, _tensor(f"bias{at}", bias))
        graph += _field(
            1, _node("Gemm", [layer_input, f"weight{at}", f"bias{at}"], "scores" if is_last else f"sum{at}")
        )
        if not is_last:
            layer_input = f"hidden{at}"
            graph += _field(1, _node(actor.activation.capitalize(), [f"sum{at}"], layer_input))
    graph += _field(11, _value_info("obs", len(actor.layers[0][0])))
    graph += _field(12, _value_info("scores", actor.layers[-1][0].shape[1]))
    return _field(1, _IR_VERSION) + _field(7, graph) + _field(8, _field(2, _OPSET))


def _node(operator: str, inputs: list[str], output: str) -> bytes:
    return b"".join(_field(1, name) for name in inputs) + _field(2, output) + _field(4, operator)


def _tensor(name: str, values: Array) -> bytes:
    dims = b"".join(_field(1, size) for size in values.shape)
    return dims + _field(2, _FLOAT32) + _field(8, name) + _field(9, np.asarray(values, "<f4").tobytes())


def _value_info(name: str, size: int) -> bytes:
    """An input or output of the shape (rows, size)."""
    shape = _field(1, _field(2, "rows")) + _field(1, _field(1, size))
    return _field(1, name) + _field(2, _field(1, _field(1, _FLOAT32) + _field(2, shape)))


def _field(number: int, value: int | str | bytes) -> bytes:
    """One field of a message. Bytes may be a message within it."""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    data = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(data)) + data


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
