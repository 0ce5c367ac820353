"""A taped update must give the very numbers of a plain one."""

import numpy as np
import pytest
import torch

from marl_grid.rl.algorithms.offpolicy import base
from marl_grid.rl.algorithms.offpolicy.tape import Tape
from marl_grid.rl.registry import build
from tests.training.test_offpolicy import ALGOS, crowd, finish, problem


def test_a_tape_follows_its_inputs_through_views_and_gradients_without_calling_again():
    x, calls = torch.ones(2, 3, requires_grad=True), []

    def gradient():
        calls.append(1)
        return torch.autograd.grad(x.T[1:].square().sum(), x)[0]

    tape = Tape(gradient)
    assert tape().tolist() == [[0, 2, 2], [0, 2, 2]]
    x.data.copy_(torch.arange(6).view(2, 3))
    assert tape().tolist() == [[0, 2, 4], [0, 8, 10]] and len(calls) == 1


@pytest.mark.parametrize("function", [torch.Tensor.item, bool, torch.nonzero, lambda x: x.unsqueeze_(0)])
def test_what_a_tape_would_get_wrong_is_refused(function):
    with pytest.raises(NotImplementedError, match="cannot be repeated"):
        Tape(lambda: function(torch.ones(1)))()


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("algo", ALGOS)
def test_taped_training_equals_plain_training(algo, several, monkeypatch, capfd):
    def train():
        run = build(problem(algo, crowd(algo) if several else None, steps=1024))
        finish(run)
        taped, actors, curves = bool(run.learner_group._learner._tapes), run.actors(), run.curves
        run.stop()
        return taped, [array for actor in actors.values() for layer in actor.layers for array in layer], curves

    was_taped, *taped = train()
    monkeypatch.setattr(base, "TAPED_STEPS", 0)
    still_taped, *plain = train()
    assert was_taped and not still_taped and "Warning" not in capfd.readouterr().err
    np.testing.assert_equal(taped, plain)
