"""A torch network as an ONNX graph, which is exported once and then given each new set of weights."""

from __future__ import annotations

import copy
import io
import logging
import warnings
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from marl_grid.control.actors import OnnxActor
from marl_grid.core.base import InputError

OPSET = 18


class _Scores(nn.Module):
    def __init__(self, network: nn.Module, count: int) -> None:
        super().__init__()
        self.network, self.count = network, count

    def forward(self, obs: Tensor, state: Tensor | None = None) -> tuple[Tensor, ...]:
        outputs, *after = self.network(obs, state)
        return outputs[:, :, : self.count], *(each.clone() for each in after)


class OnnxGraph:
    """Torch has two exporters, and each fails on some ordinary layers. Its tracer takes a tenth of a second, but fixes
    the shapes in `MultiheadAttention`. Its compiler takes ten seconds, and cannot follow `LSTM`. The first whose graph
    agrees with torch, on other shapes and other weights than it saw, is used.
    """

    def __init__(self, network: nn.Module, obs_size: int, state_size: int, scores: int, name: str) -> None:
        self._sizes = {key: size for key, size in (("obs", obs_size), ("state", state_size)) if size}
        causes = []
        for export in self._trace, self._compile:
            probe = _Scores(copy.deepcopy(network).cpu(), scores).eval()
            try:
                with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
                    torch.default_generator.manual_seed(0)
                    self._model = export(probe, tuple(torch.randn(2, 3, size) for size in self._sizes.values()))
                    self._verify(probe)
                return
            except Exception as error:  # The exporters and onnxruntime raise many kinds.
                causes.append(str(error.__cause__ or error).strip().partition("\n")[0][:300])
        raise InputError(f"training.model: {name} cannot be stored as ONNX: {'; '.join(dict.fromkeys(causes))}")

    def with_weights(self, network: nn.Module) -> bytes:
        """The graph, with the present weights of a network like the exported one."""
        weights = network.state_dict(prefix="network.")
        for stored in self._model.graph.initializer:
            if stored.name in weights:
                stored.CopyFrom(onnx.numpy_helper.from_array(weights[stored.name].numpy(force=True), stored.name))
        return self._model.SerializeToString()

    def __deepcopy__(self, memo: Any) -> OnnxGraph:
        return self

    @property
    def _names(self) -> dict[str, Any]:
        names = {"input_names": list(self._sizes), "output_names": ["scores", "next_state"][: len(self._sizes)]}
        return names | {"opset_version": OPSET}

    def _trace(self, probe: nn.Module, example: tuple[Tensor, ...]) -> Any:
        file: Any = io.BytesIO()
        axes = {name: {0: "worlds", 1: "agents"} for name in (*self._sizes, *self._names["output_names"])}
        # As inputs, weights that start out equal are not merged.
        kept: Any = {"do_constant_folding": False, "keep_initializers_as_inputs": True}
        torch.onnx.export(probe, example, file, dynamo=False, dynamic_axes=axes, **kept, **self._names)
        model = onnx.load_from_string(file.getvalue())
        for weight in [given for given in model.graph.input if given.name not in self._sizes]:
            model.graph.input.remove(weight)
        return model

    def _compile(self, probe: nn.Module, example: tuple[Tensor, ...]) -> Any:
        free = [dict.fromkeys((0, 1), torch.export.Dim.DYNAMIC)] * len(example)
        level = logging.root.manager.disable
        logging.disable()
        try:
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                program: Any = torch.onnx.export(probe, example, dynamic_shapes=free, optimize=False, **self._names)
        finally:
            logging.disable(level)
        model = program.model_proto
        for part in (model.graph, *model.graph.node, *model.graph.value_info):
            del part.metadata_props[:]  # These hold the paths of the source files.
        return model

    @torch.no_grad()
    def _verify(self, probe: _Scores) -> None:
        for parameter in probe.parameters():
            parameter.add_(torch.randn(parameter.shape), alpha=0.05)
        actor = OnnxActor(self.with_weights(probe.network), (), self._sizes.get("state", 0))
        for axes in (1, 1), (3, 5), (16, 2):
            given = [torch.randn(*axes, size) for size in self._sizes.values()]
            for ours, theirs in zip(probe(*given), actor.run(*(x.numpy() for x in given)), strict=True):
                if ours.shape != theirs.shape or not np.allclose(ours.numpy(), theirs, 1e-3, 1e-3, equal_nan=True):
                    raise ValueError("its graph gives other results. Is it random, or does an `if` read a tensor?")
