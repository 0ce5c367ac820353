"""Building the model that a scenario names, and checking that it keeps the contract."""

from __future__ import annotations

import inspect
from collections.abc import Callable

import torch
from torch import nn

from marl_grid.core.base import InputError, unknown
from marl_grid.core.notes import warn_once
from marl_grid.core.plugins import resolve
from marl_grid.rl.models.builtin import MODELS
from marl_grid.scenario.training import TrainingSpec

Factory = Callable[[int, int], nn.Module]
"""Makes a model for a number of inputs and of outputs."""


def factory_of(spec: TrainingSpec, activation: str) -> Factory:
    """A model gets `model_options`, and the algorithm's `hidden` and `activation` if it has such arguments."""
    kind = MODELS.get(spec.model) or resolve(spec.model)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"training.model: {spec.model} is not a subclass of torch.nn.Module")
    signature = inspect.signature(kind)
    names = list(signature.parameters)[2:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        for name in (name for name in spec.model_options if name not in names):
            raise InputError(f"training.model_options: {unknown(f'option of {spec.model}', name, names)}")
    shared = {"hidden": spec.settings.hidden, "activation": activation}
    options = {name: value for name, value in shared.items() if name in names} | spec.model_options
    try:
        signature.bind(1, 1, **options)
    except TypeError as error:
        raise InputError(f"training.model: {spec.model} must take (inputs, outputs, options): {error}") from None
    if spec.block == "ppo" and "hidden" in spec.ppo.model_fields_set and "hidden" not in names:
        warn_once(f"{spec.model} has no argument `hidden`, so training.ppo.hidden does not apply.")
    return lambda inputs, outputs: kind(inputs, outputs, **options)


def checked(model: nn.Module, name: str, inputs: int, outputs: int) -> nn.Module:
    """The model, once it has given the right shapes. It is put in evaluation mode, to act the same when it learns."""
    for layer in model.modules():
        if getattr(layer, "track_running_stats", False):
            raise InputError(f"training.model: {name} has a {type(layer).__name__}. Use LayerNorm, which keeps no past")
        if isinstance(layer, nn.Dropout) and layer.p:
            warn_once(
                f"The dropout in {name} is switched off, since a policy must learn about the actions that it took."
            )
        layer.training = isinstance(layer, nn.RNNBase) and not layer.dropout  # cuDNN's have no gradient otherwise.
    size = getattr(model, "state_size", 0)
    if type(size) is not int or size < 0:
        raise InputError(f"training.model: the state_size of {name} must be a whole number, not {size!r}")
    call = "forward(obs, state) -> (outputs, state)" if size else "forward(obs) -> outputs, as it has no state_size"
    for axes in (2, 3), (3, 1):
        expected = [(*axes, width) for width in (outputs, size) if width]
        try:
            with torch.enable_grad():
                result = model(*(torch.zeros(*axes, width) for width in (inputs, size) if width))
            found = [tuple(tensor.shape) for tensor in (result if size else [result])]
        except (TypeError, ValueError, RuntimeError, IndexError, AttributeError) as error:
            raise InputError(
                f"training.model: {name} must have {call}, for any (worlds, agents, numbers). On {(*axes, inputs)} "
                f"it raised {type(error).__name__}: {error}"
            ) from error
        if found != expected:
            raise InputError(f"training.model: {name} must have {call}. It gave the shapes {found}, not {expected}")
    if not (result[0] if size else result).requires_grad:
        raise InputError(f"training.model: no gradient leads from the outputs of {name} to a parameter")
    generator = torch.Generator().manual_seed(0)
    given = [torch.randn(3, 2, width, generator=generator) for width in (inputs, size) if width]
    with torch.no_grad():
        together, alone = model(*given), model(*(x[1:2] for x in given))
    for whole, part in zip(together, alone, strict=True) if size else [(together, alone)]:
        if (whole[1:2] - part).abs().max() > 1e-3 * part.abs().max():
            raise InputError(
                f"training.model: {name} gives a world other outputs in a batch than alone. It must not be random, or "
                "mix along the first axis, which holds separate worlds and not time. For memory, give it a state_size"
            )
    return model
