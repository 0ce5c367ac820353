"""Copies, seeds and observation bounds, as Gymnasium's and PettingZoo's users rely on them."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
import supersuit

import marl_grid as mg
from marl_grid.envs.scenario_env import ScenarioVectorEnv
from marl_grid.profiles.splits import SPLITS
from marl_grid.scenario.builtins import builtins
from tests.sites import everything, random_actions, site

VIEWS = [mg.parallel_env, mg.gym_env, mg.vector_env]
COPIES = {"pickle": lambda env: pickle.loads(pickle.dumps(env)), "deepcopy": copy.deepcopy}


def play(env, steps=3):
    """What the next steps show under fixed actions."""
    parallel = hasattr(env, "agents")
    spaces = gymnasium.spaces.Dict(env.action_spaces) if parallel else env.action_space
    spaces.seed(0)
    seen = [env.step(spaces.sample())[0] for _ in range(steps)]
    return np.concatenate([np.concatenate(list(obs.values())) if parallel else obs for obs in seen]).tobytes()


def next_episode(env, **options):
    env.reset(**options)
    return play(env)


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
def test_copies_differ_until_they_are_seeded(view, duplicate):
    env = view(everything())
    for _ in range(2):  # before the first reset, and in mid-episode
        assert len({next_episode(each) for each in (duplicate(env), duplicate(env), env)}) == 3
    first = next_episode(env, seed=3)
    twin = duplicate(env)
    assert play(twin) == play(env)
    assert next_episode(twin) == next_episode(env) != first
    assert next_episode(twin, seed=3) == first


def test_supersuits_copies_play_their_own_episodes():
    env = mg.parallel_env("factory", "train")
    copies = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(env), 8)

    def noon(seed):
        copies.reset(seed=seed)
        return [obs.tobytes() for obs in [copies.step(np.full(40, 5))[0] for _ in range(48)][-1][::5]]

    assert len(set(noon(None))) > 2
    assert noon(1) == noon(1)


@pytest.mark.parametrize("name", ["factory", "island", "household"])
def test_normalised_observations_have_a_useful_spread(name):
    env = supersuit.normalize_obs_v0(mg.parallel_env(name))
    env.reset(seed=0)
    spaces = gymnasium.spaces.Dict({agent: env.action_space(agent) for agent in env.agents}, seed=0)
    seen = np.array([env.step(spaces.sample())[0][env.possible_agents[0]] for _ in range(90)])
    assert seen.min() > 0 and seen.max() < 1
    assert np.median(np.ptp(seen, axis=0)) > 0.1


def raw(signal, **fields):
    return {"agents.ems.observe": {"seen": {"signal": signal, "scale": 1} | fields}}


SPIKE = {"series.load.values": [2] * 5000 + [900] + [2] * 999, "episode": None}
SITES = {name: lambda name=name: mg.load(name) for name in builtins()} | {
    "everything": everything,
    "unscaled watts": lambda: site(raw("grid.power_kw * 1000")),
    "one spike": lambda: site(raw("grid.import_kw") | SPIKE),
    "a slow store": lambda: site(raw("battery.stored_kwh") | {"components.battery.capacity_kwh": 2e4} | SPIKE),
    "a noisy forecast": lambda: site(raw(None, forecast="pv", method="noisy", noise=2)),
    "a training stressor": lambda: site(raw("series.load") | {"splits.train.stressors": ["scale load 50"]}),
    "a larger test site": lambda: site(raw("series.load") | {"splits.test.set": {"series.load.scale": 50}}),
}


@pytest.mark.parametrize("name", SITES)
def test_ordinary_observations_lie_within_the_bounds_uncut(name):
    scenario, rng = SITES[name](), np.random.default_rng(1)
    # These two have the same long series in every split.
    steps, splits = (5010, ["test"]) if name in ("one spike", "a slow store") else (100, ["train", "test"])
    space = mg.gym_env(scenario).observation_space
    for split in splits:
        worlds = ScenarioVectorEnv(scenario, 4, split)
        worlds.reset(rng.integers(2**62, size=4))
        for _ in range(min(worlds.sim.timeline.steps, steps)):
            actions = random_actions(worlds.groups, 4, rng)
            for group in worlds.groups:
                actions[group.name][0] = np.where(group.levels, 0, -1)
            obs = np.concatenate([each.reshape(4, -1) for each in worlds.step(actions).obs.values()], axis=1)
            assert (space.low < obs).all() and (obs < space.high).all()
    assert all(mg.gym_env(scenario, split).observation_space == space for split in SPLITS)


def test_bounds_follow_a_file_that_has_changed(tmp_path):
    def highest(test_kw):
        rows = [f"2024-01-0{day} {hour:02}:00,{kw}" for day, kw in enumerate([2, 2, test_kw], 1) for hour in range(24)]
        (tmp_path / "load.csv").write_text("\n".join(["time,load_kw", *rows]))
        days = {f"splits.{split}.periods": [f"2024-01-0{day}"] * 2 for day, split in enumerate(SPLITS, 1)}
        series = {"file": str(tmp_path / "load.csv"), "column": "load_kw", "values": None}
        changes = raw("series.load") | days | {f"series.load.{key}": value for key, value in series.items()}
        return mg.gym_env(site(changes), "test").observation_space.high.item()

    assert highest(3) < 50 < highest(50)


def test_the_views_show_the_values_that_policies_are_trained_on():
    env = mg.gym_env(site(raw("grid.power_kw * 1000")))
    env.reset(seed=0)
    assert [env.step([0.0])[0].item() for _ in range(4)] == [2000, -4000, -4000, 5000]


@pytest.mark.parametrize("view", VIEWS)
def test_an_observation_beyond_its_bounds_is_cut_and_named_once(view, caplog):
    env = view(site(raw("1e6 * (battery.power_kw == -1.5)")))
    env.reset(seed=0)
    action = {mg.parallel_env: {"ems": [-0.5]}, mg.gym_env: [-0.5], mg.vector_env: np.full((8, 1), -0.5)}[view]
    for _ in range(2):
        obs = env.step(action)[0]
        assert np.all((obs["ems"] if view is mg.parallel_env else obs) == 4)
    assert caplog.text.count("agents.ems.observe.seen is 1e+06, which is outside its observation space") == 1


@pytest.mark.parametrize(
    ("seed", "mask"),
    [(None, [0, 1, 0]), (50, [0, 1, 1]), ([9, 8, None], [1, 0, 1]), ([1, None, 1], None), ([None] * 3, None)],
)
def test_masks_and_lists_of_seeds_do_as_in_gymnasiums_own_vector_env(seed, mask):
    scenario = everything({"episode": 5})
    ours, theirs = mg.vector_env(scenario, 3), gymnasium.vector.SyncVectorEnv([lambda: mg.gym_env(scenario)] * 3)
    seen = []
    for env in ours, theirs:
        env.reset(seed=7)
        play(env, 5)
        obs, _ = env.reset(seed=seed, options=mask and {"reset_mask": np.array(mask, dtype=bool)})
        seen.append([obs, np.frombuffer(play(env, 14), np.float32)])
    for mine, other in zip(*seen, strict=True):
        np.testing.assert_allclose(mine, other, rtol=1e-6, atol=1e-9)


def test_a_world_without_a_seed_in_the_first_list_is_random():
    first, second = (mg.vector_env(everything(), 2) for _ in range(2))
    seen = [np.frombuffer(next_episode(env, seed=[1, None]), np.float32).reshape(3, 2, -1) for env in (first, second)]
    assert (seen[0] == seen[1]).all(axis=(0, 2)).tolist() == [True, False]


@pytest.mark.parametrize(
    "options",
    [{"seed": [1]}, {"seed": [1, 2.5]}, {"seed": "12"}, *({"options": {"reset_mask": m}} for m in ([True], [1, 0]))],
)
def test_a_bad_seed_or_mask_is_refused(options):
    with pytest.raises(mg.InputError, match=r"seed must be|reset_mask must hold 2"):
        mg.vector_env(site(), 2).reset(**options)


def test_frame_skip_works():
    env = supersuit.frame_skip_v0(mg.parallel_env("campus"), 2)
    env.reset(seed=0)
    ended = [all(env.step({"inverter": np.zeros(2, "f")})[2].values()) for _ in range(12)]
    assert ended == [False] * 11 + [True]
