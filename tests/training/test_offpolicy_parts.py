"""ReplayBuffer, returns, reward scale, the episode record and the critics, each by itself."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal, TanhTransform, TransformedDistribution

from marl_grid.envs.vector import Group
from marl_grid.rl.algorithms.offpolicy.episodes import EpisodeEndings
from marl_grid.rl.algorithms.offpolicy.networks import Critics
from marl_grid.rl.algorithms.offpolicy.replay import ReplayBuffer, ValueScale, n_step
from marl_grid.rl.algorithms.offpolicy.sac import squashed_gaussian


@pytest.mark.parametrize("n", [1, 3, 50])
def test_n_step_returns_equal_a_plain_loop(n):
    rng = np.random.default_rng(0)
    rewards, (terminated, truncated) = rng.normal(size=(12, 5, 2)), rng.random((2, 12, 5)) < 0.15
    returns, discount, last = n_step(rewards, terminated, truncated, 0.9, n)
    for t, world in np.ndindex(12, 5):
        end = t
        while end - t + 1 < n and end < 11 and not (terminated[end, world] or truncated[end, world]):
            end += 1
        assert last[t, world] == end
        assert returns[t, world] == pytest.approx(sum(0.9 ** (k - t) * rewards[k, world] for k in range(t, end + 1)))
        assert discount[t, world] == pytest.approx(0 if terminated[end, world] else 0.9 ** (end - t + 1))


def rows(start, stop):
    return np.arange(start, stop, dtype=np.float32)[:, None]


def test_replay_keeps_the_newest_rows_and_draws_only_those_it_holds():
    replay = ReplayBuffer(1, max_rows=10, max_bytes=1e6)
    replay.add(rows(0, 4))
    assert set(replay.draw(np.random.default_rng(0), 5, 50).flat) == {0, 1, 2, 3}
    newest = replay.add(rows(4, 13))
    assert sorted(replay.rows.flat) == list(range(3, 13))
    assert replay.rows[newest, 0].tolist() == list(range(4, 13))
    replay.add(rows(13, 40))
    assert sorted(replay.rows.flat) == list(range(30, 40))


def test_replay_is_bounded_in_bytes():
    assert 0.99e6 < ReplayBuffer(1000, max_rows=10**9, max_bytes=1e6).rows.nbytes <= 1e6


def test_combined_replay_learns_from_every_new_row_at_once():
    replay, rng = ReplayBuffer(1, max_rows=10**5, max_bytes=1e6), np.random.default_rng(0)
    replay.add(rows(0, 90_000))
    newest = replay.add(rows(0, 30))
    drawn = replay.draw(rng, 8, 16, newest)
    assert set(newest) <= set(drawn.flat)
    assert np.isin(drawn, newest).sum(axis=1).tolist() == [4] * 8
    assert set(replay.draw(rng, 1, 16, newest)[0]) & set(newest) == set(newest[-8:])


def test_normalised_returns_keep_the_bellman_equation_at_any_scale():
    rng = np.random.default_rng(0)
    value, following = rng.normal(50, 3, (2, 1000, 1))
    discount = 0.9 * (rng.random((1000, 1)) > 0.1)
    returns, results = value - discount * following, []
    for size in (1e-6, 1e9):
        normaliser = ValueScale()
        normaliser.observe(size * returns, discount)
        offset, scale = normaliser.offset_and_scale()
        results.append(normaliser.normalise(size * returns, discount))
        output, next_output = (size * value - offset) / scale, (size * following - offset) / scale
        assert results[-1] + discount * next_output == pytest.approx(output)
        assert abs(output.mean()) < 0.2
        assert 0.2 < output.std() < 5
    assert results[0] == pytest.approx(results[1])


@pytest.mark.parametrize(("reward", "discount"), [(0.0, 0.9), (5.0, 0.9), (5.0, 1.0), (5.0, 0.0)])
def test_constant_rewards_normalise_to_finite_numbers(reward, discount):
    normaliser, batch = ValueScale(), (np.full((4, 1), reward), np.full((4, 1), discount))
    normaliser.observe(*batch)
    assert np.abs(normaliser.normalise(*batch)).max() < 100


def finish(episodes, steps, terminated=True):
    ended = np.ones((len(steps), 1), bool)
    episodes.record(np.array(steps)[:, None], ended & terminated, ended & (not terminated))


def test_stuck_means_that_the_whole_window_fails_at_one_step():
    episodes = EpisodeEndings(10)
    finish(episodes, [7] * 8)
    assert episodes.failing_steps(0.8) == []
    finish(episodes, [7])
    assert episodes.failing_steps(0.8) == [7]
    finish(episodes, [7, 7, 3, 7])
    assert episodes.stuck == [False] * 9 + [True, True, False, False]
    assert episodes.length[-2:] == [4, 8]


@pytest.mark.parametrize("finite", [False, True])
def test_episodes_that_run_their_time_are_not_stuck(finite):
    episodes = EpisodeEndings(10, full_length=24 if finite else None)
    finish(episodes, [23] * 20, terminated=finite)
    assert not any(episodes.stuck)
    assert episodes.failing_steps(0.8) == []


def test_the_squashed_gaussian_has_torchs_density():
    mean, log_std, noise = torch.randn(3, 50, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 2
    action, log_p = squashed_gaussian(mean, log_std, noise)
    reference = TransformedDistribution(Normal(mean, log_std.exp()), TanhTransform())
    torch.testing.assert_close(log_p, reference.log_prob(action).sum(-1))
    assert squashed_gaussian(mean + 100, log_std, noise)[1].isfinite().all()


def site(homes):
    groups = (Group("battery", 1, 3, (0,), "battery", np.ones((3, 5))), Group("homes", homes, 4, (0, 0), "home"))
    torch.manual_seed(0)
    obs = {g.name: torch.randn(6, g.count, g.obs_size) for g in groups}
    actions = {g.name: torch.randn(6, g.count, len(g.levels), requires_grad=True) for g in groups}
    return Critics(groups, (16, 16)), obs, actions


def test_a_critic_sees_every_action_but_moves_only_its_own():
    critics, obs, actions = site(homes=4)
    values = critics(obs, actions)
    assert values.shape == (2, 6, 5)
    assert not torch.equal(values[0], values[1])
    torch.testing.assert_close(critics(obs, actions, first_only=True), values[:1])
    for agent in range(5):
        grads = torch.autograd.grad(values[..., agent].sum(), list(actions.values()), retain_graph=True)
        moved = torch.cat([grad.abs().sum((0, 2)) for grad in grads]) > 0
        assert moved.nonzero().flatten().tolist() == [agent]
    nudged = actions | {"homes": actions["homes"] + torch.tensor([1.0, 0, 0, 0])[:, None]}
    assert (critics(obs, nudged) != values).any(dim=1).all()


def test_a_critic_treats_like_agents_alike_and_does_not_grow_with_them():
    critics, obs, actions = site(homes=4)
    flipped = [{name: x.flip(1) for name, x in part.items()} for part in (obs, actions)]
    torch.testing.assert_close(critics(*flipped), critics(obs, actions)[..., [0, 4, 3, 2, 1]])
    assert [p.shape for p in critics.parameters()] == [p.shape for p in site(homes=500)[0].parameters()]
