import numpy as np
import pytest
import torch

from marl_grid.rl.adam import Adam
from marl_grid.rl.models.stacked import StackedMLP, stacks
from marl_grid.rl.models.tanh import array_tanh_, tanh_
from tests.training.toys import MIXED


def test_policies_of_one_shape_share_a_stack_and_come_back_apart():
    found = stacks(MIXED)
    assert [(s.policies, s.agents) for s in found] == [(("dial",), 1), (("switch", "lever"), 1), (("home",), 4)]
    rng = np.random.default_rng(0)
    obs = {g.name: rng.random((6, g.count, g.obs_size)) for g in MIXED}
    back = {name: x for stack in found for name, x in stack.scatter(stack.gather(obs)).items()}
    np.testing.assert_equal(back, obs)


def test_the_quick_tanh_is_right_to_rounding_at_any_size():
    x = np.float32([*np.linspace(-12, 12, 5000), 0, 1e-9, 100, -100, 3e38, -3e38, np.inf, -np.inf, np.nan])
    for found in tanh_(torch.tensor(x), quick=True).numpy(), array_tanh_(x.copy(), quick=True):
        np.testing.assert_allclose(found, np.tanh(x.astype(float)), rtol=0, atol=2e-7)


@pytest.mark.parametrize(("activation", "quick"), [("tanh", False), ("tanh", True), ("relu", False)])
def test_a_stack_equals_separate_networks_in_values_gradients_and_actors(activation, quick):
    torch.manual_seed(0)
    stack = stacks(MIXED)[1]
    net = StackedMLP(2, [3, 8, 5], activation, stack.features)
    net.quick_tanh = quick
    for bias in net.biases:
        bias.data.normal_()
    x, (w0, w1), (b0, b1) = torch.randn(2, 50, 3), net.weights, net.biases
    features, act = torch.from_numpy(stack.features), getattr(torch, activation)
    plain = torch.stack([act(x[i] @ features[i] @ w0[i].T + b0[i].T) @ w1[i].T + b1[i].T for i in range(2)])

    torch.testing.assert_close(net(x), plain)
    ours, theirs = (torch.autograd.grad(y.square().mean(), list(net.parameters())) for y in (net(x), plain))
    torch.testing.assert_close(ours, theirs)
    np.testing.assert_allclose(net.frozen()(x.numpy()), plain.detach(), atol=1e-5)
    np.testing.assert_array_equal(net.actors(stack)["lever"](x[1].numpy())[:, 0], plain[1].argmax(1))


def test_adam_steps_and_clips_as_torchs_does():
    torch.manual_seed(0)
    ours = [torch.randn(4, 3), torch.randn(5)]
    theirs = [p.clone().requires_grad_() for p in ours]
    adam, reference = Adam(ours, 0.01), torch.optim.Adam(theirs, 0.01)
    for size in (0.01, 5.0, 0.1, 20.0):
        grads = [size * torch.randn(3, 4).T, size * torch.randn(5)]
        for p, grad in zip(theirs, grads, strict=True):
            p.grad = grad.clone()
        torch.nn.utils.clip_grad_norm_(theirs, 1.0)
        reference.step()
        adam.apply(grads, 1.0)
    torch.testing.assert_close(ours, [p.detach() for p in theirs])
