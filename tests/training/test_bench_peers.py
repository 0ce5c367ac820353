"""The benchmarks against other simulators and Stable-Baselines3. They check what is measured, never how fast."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import marl_grid as mg
from marl_grid.bench import PEERS, simulators
from marl_grid.bench.race import RACES, Lap, race
from marl_grid.bench.sb3 import sb3_actor, sb3_model


@pytest.fixture
def fake_peers(tmp_path, monkeypatch):
    """Makes venvs whose Python answers every question with one line, or runs some other code."""
    monkeypatch.setenv(PEERS, str(tmp_path))

    def make(name, code=None, **answer):
        python = tmp_path / name / "bin" / "python"
        python.parent.mkdir(parents=True)
        code = code or f"for _ in sys.stdin: print({json.dumps(answer)!r}, flush=True)"
        python.write_text(f"#!{sys.executable}\nimport sys\n{code}\n")
        python.chmod(0o755)

    return make


@pytest.fixture
def bill(tmp_path):
    return simulators.describe_site(tmp_path / "site.json")


def test_absent_peers_are_skipped_with_a_word(cli, tmp_path, monkeypatch):
    monkeypatch.setenv(PEERS, "")
    status, printed, errors = cli("bench", "--json", "--quick", "--only", "one_world_vs_peers", "--peers", tmp_path)
    assert (status, json.loads(printed)) == (0, []) and "Skipped one_world_vs_peers: no venv of citylearn" in errors


@pytest.mark.slow
def test_the_baseline_is_the_faster_peer(cli, fake_peers, bill):
    fake_peers("citylearn", rate=100, bill=bill)
    fake_peers("python-microgrid", rate=300, bill=bill)
    status, printed, _ = cli("bench", "--json", "--quick", "--only", "batched_vs_peers", "--only", "one_world_vs_peers")
    results = json.loads(printed)
    assert status == 0 and len(results) == 2
    for result in results:
        assert result["baseline"] == 300 and result["ratio"] == result["ours"] / 300
        assert "citylearn 100, python-microgrid 300" in result["note"]
        assert result["baseline_peak_mb"] < result["ours_peak_mb"]


def test_a_peer_with_another_bill_is_refused(fake_peers, bill):
    fake_peers("citylearn", rate=100, bill=1.01 * bill)
    with pytest.raises(mg.InputError, match="citylearn does not simulate the same site"):
        next(simulators.peers(quick=True))


def test_a_broken_peer_is_named_with_its_error(fake_peers):
    fake_peers("citylearn", "import no_such_module")
    with pytest.raises(mg.InputError, match=r"citylearn does not run with .*no_such_module"):
        next(simulators.peers(quick=True))


@pytest.mark.slow
@pytest.mark.skipif(not Path(os.environ.get(PEERS) or "absent").is_dir(), reason=f"{PEERS} does not name the peers")
def test_the_real_peers_give_our_bill():
    figures = simulators.peers(quick=True)
    note = next(figures).note
    figures.close()
    assert "citylearn" in note and "python-microgrid" in note


@pytest.mark.parametrize("algo", RACES)
def test_stable_baselines3_is_scored_on_the_actions_that_it_takes(algo):
    pytest.importorskip("stable_baselines3")
    site = mg.load(RACES[algo]["scenario"])
    model = sb3_model(site.training, mg.gym_env(site))
    obs = np.random.default_rng(0).normal(size=(50, *model.observation_space.shape)).astype(np.float32)
    np.testing.assert_allclose(sb3_actor(model)(obs), model.predict(obs, deterministic=True)[0], atol=1e-5)


@pytest.mark.parametrize("side", ["ours", "sb3"])
def test_a_lap_ends_when_its_target_has_held_or_its_steps_are_used(side):
    pytest.importorskip("stable_baselines3")
    settings = {"steps": 1920, "worlds": 8, "warmup_steps": 192, "updates_per_step": 0.02}
    for scores, used, best in ([9, 1, 9, 2, 1, 2, 0], 6, 2), ([9, 1, 1] * 4, 10, 9):
        lap, left = Lap("sac", settings, target=2), iter(scores)
        object.__setattr__(lap._problem, "validate", lambda actors, left=left: {"score": next(left)})
        getattr(lap, side)(0)
        assert (len(scores) - len(list(left)), lap.best, lap.reached) == (used, best, best == 2)


@pytest.mark.parametrize(
    ("needed", "seconds", "note"), [(100, 100, "of 2"), (101, 300, "2 laps"), (401, 700, "only 9")]
)
def test_a_missed_lap_is_paid_for_and_followed_by_a_longer_one(monkeypatch, needed, seconds, note):
    def ours(lap, seed):
        lap.seconds, lap.best = lap._steps, 1 if lap._steps >= needed else 9

    monkeypatch.setattr(Lap, "ours", ours)
    monkeypatch.setitem(RACES["sac"], "ours", {"steps": 100})
    figure = race("sac", "ours", target=2, seed=0)
    assert figure.value == seconds and note in figure.note
