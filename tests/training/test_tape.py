"""A taped update must give the very numbers of a plain one."""

from functools import partial

import numpy as np
import pytest
import torch

from marl_grid.rl.algorithms.ppo import learner
from marl_grid.rl.tape import Tape, Taped
from tests.training.test_offpolicy import ALGOS, crowd, problem
from tests.training.toys import finish, toy, weights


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


def test_a_tape_leaves_out_what_nothing_reads_but_not_a_draw_or_a_change():
    x, count, generator, unread = torch.ones(2), torch.zeros(()), torch.Generator().manual_seed(0), []

    def function():
        unread.append(x * 3)
        torch.randn(2, generator=generator)
        count.add_((x * 2)[0])
        return {"nested": [(x + 1)[:1]]}

    tape = Tape(function)
    tape()
    x.fill_(5)
    assert tape()["nested"][0].tolist() == [6] and count == 12 and unread[0].tolist() == [3, 3]
    plain = torch.Generator().manual_seed(0)
    assert [torch.randn(2, generator=plain) for _ in range(3)][-1].equal(torch.randn(2, generator=generator))


def test_each_shape_and_constant_has_its_own_tape_and_old_ones_are_dropped():
    taped = Taped(lambda tensors, power: (2.5 - tensors[0]) ** power / 2)
    for size, power in [(1, 2), (2, 2), (1, 3), (1, 2), (3, 2), (4, 2), (5, 2), (1, 2)]:
        for _ in range(3):
            x = torch.rand(size)
            assert torch.equal(taped([x], power), (2.5 - x) ** power / 2)
    assert len(taped.tapes) == 4


def assert_taped_equals_plain(make, tapes_played, capfd):
    plain = finish(make(plain_paths=["tape"]))
    assert not tapes_played
    taped = finish(make())
    assert len(tapes_played) > 2 * len(set(tapes_played)) and "Warning" not in capfd.readouterr().err
    np.testing.assert_equal((weights(taped), taped.curves), (weights(plain), plain.curves))


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("algo", ALGOS)
def test_taped_training_equals_plain_training(algo, several, tapes_played, capfd):
    make = partial(problem, algo, crowd(algo) if several else None, steps=512)
    assert_taped_equals_plain(make, tapes_played, capfd)


@pytest.mark.parametrize("exponential", [False, True])
@pytest.mark.parametrize(("critic", "chunk"), [("shared", 300), ("paper", 6144), ("independent", 6144)])
def test_taped_ppo_equals_plain_ppo(critic, chunk, exponential, monkeypatch, tapes_played, capfd):
    """The minibatches differ in size, and the entropy's weight changes between the updates."""
    monkeypatch.setattr(learner, "_CHUNK", chunk)
    monkeypatch.setattr("marl_grid.rl.algorithms.ppo.module.EXPONENTIAL_IS_QUICK", exponential)
    make = partial(toy, steps=1024, ppo={"critic": critic, "minibatch": 170})
    assert_taped_equals_plain(make, tapes_played, capfd)
