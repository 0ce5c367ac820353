import pytest
import torch

from marl_grid.rl.adam import Adam
from marl_grid.rl.soap import Soap


def valley():
    """A quadratic whose steep and flat directions do not lie along the axes."""
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=generator))[0]
    bend, goal = turn * torch.logspace(0, -2, 8) @ turn.T, torch.randn(8, 3, generator=generator)
    return lambda weights: (bend @ (weights - goal)).square().sum()


def descend(optimiser, steps):
    loss, (weights,) = valley(), optimiser.params
    for _ in range(steps):
        optimiser.apply(torch.autograd.grad(loss(weights), [weights]))
    return loss(weights).item()


def start(kind, fused=True):
    return kind([torch.zeros(8, 3, requires_grad=True)], 0.02, fused, (0.9, 0.97))


@pytest.mark.parametrize("fused", [True, False])
def test_soap_gets_further_down_a_slanted_valley_than_adam(fused):
    assert descend(start(Soap, fused), 600) < descend(start(Adam, fused), 600) / 3


def test_soap_continues_from_its_state():
    whole, first, second = start(Soap), start(Soap), start(Soap)
    descend(first, 15)
    second.load_state_dict(first.state_dict())
    second.params[0].data.copy_(first.params[0])
    assert descend(second, 15) == descend(whole, 30)
