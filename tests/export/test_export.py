import dataclasses
import json
import math
import shutil
import subprocess
import sysconfig
import venv
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marl_grid as mg
from marl_grid.deploy.runtime import Agent, onnxruntime
from marl_grid.scenario.builtins import builtins
from marl_grid.task.agent import decode
from marl_grid.task.observations import Observer
from tests.sites import everything, random_policy

NOON = datetime(2024, 6, 1, 12)
FACTORY = {"bus.production_kw": 100, "bus.consumption_kw": 90, "bus.net_load_kw": 20, "bess.soc": 0.5}


@pytest.fixture(scope="module")
def factory(exported):
    return exported(mg.load("factory"))[1]


@pytest.fixture(scope="module")
def mixed(exported):
    return exported(everything())[1]


@pytest.mark.parametrize(("activation", "squash"), [("tanh", "clip"), ("relu", "tanh")])
def test_the_graph_gives_the_policys_actions_on_10000_observations(exported, activation, squash):
    scenario = everything()
    policy = random_policy(scenario)
    policy.actors = {k: dataclasses.replace(a, activation=activation, squash=squash) for k, a in policy.actors.items()}
    _, folder = exported(scenario, policy)
    agent = policy.agents["plant"]
    scaled = np.random.default_rng(0).normal(size=(10_000, agent.obs_size)) / 3
    raw = scaled * np.repeat(*zip(*((t.scale, t.window) for t in agent.observe.values()), strict=True))
    raw += np.repeat(*zip(*((t.offset, t.window) for t in agent.observe.values()), strict=True))
    session = onnxruntime.InferenceSession(folder / "plant.onnx")
    action, command = session.run(None, {"observation": raw, "current": np.full((10_000, 5), 2.0)})
    expected = policy.actor("plant")(scaled)
    np.testing.assert_array_equal(action[:, 0], expected[:, 0])
    np.testing.assert_allclose(action, expected, rtol=0, atol=1e-5)
    signals = {name: {"setpoint_kw": 2.0} for name in agent.components}
    power = decode({"plant": agent}, {"plant": action[:, None]}, signals).power_kw
    np.testing.assert_allclose(command, np.hstack(list(power.values())), atol=1e-12)


def measurements(sim, names, unit):
    """What a site would report for one unit of the first world."""
    values = {}
    for name in names:
        owner, key = name.split(".")
        if owner == "forecast":
            values[name] = sim.outlook(300, stressed=False).series[key][:, 0, unit]
        elif owner == "present":
            values[name] = 1.5
        elif owner != "clock" or key == "progress":
            row = np.broadcast_to(sim.measured[owner][key], (1, np.shape(sim.measured[owner][key])[-1]))[0]
            values[name] = row[unit] if len(row) > 1 and unit is not None else row
    return values


@pytest.mark.parametrize("name", ["everything", *builtins()])
def test_the_runtime_builds_the_simulators_observations_from_measurements(exported, name, monkeypatch):
    scenario = everything() if name == "everything" else mg.load(name)
    policy, folder = exported(scenario)
    sim = scenario.simulator("test", 1)
    sim.reset(sim.timeline.episodes()[:1])
    observer, agents = Observer(policy.agents, sim), {key: Agent(folder, key) for key in policy.agents}
    fed, run = {}, onnxruntime.InferenceSession.run
    monkeypatch.setattr(onnxruntime.InferenceSession, "run", lambda *given: fed.update(given[2]) or run(*given))
    obs = observer.reset()
    for t in range(min(30, sim.length.item())):
        for key, agent in agents.items():
            time = sim.timeline.stamps[sim.episodes.start[0] + t].to_pydatetime()
            whole = {
                n
                for n in agent.inputs
                if any(
                    f"({n}" in term.source and term.source.startswith(("total", "mean"))
                    for term in policy.agents[key].observe.values()
                )
            }
            given = measurements(sim, set(agent.inputs) - whole, 0) | measurements(sim, whole, None)
            assert agent.step(given, time).problem is None
            terms = policy.agents[key].observe.values()
            offset, scale = (
                np.repeat([getattr(t, k) for t in terms], [t.window for t in terms]) for k in ("offset", "scale")
            )
            if all(term.method != "noisy" for term in terms):
                np.testing.assert_allclose(
                    (fed.pop("observation")[0] - offset) / scale, obs[key][0, 0], atol=1e-5, rtol=1e-5
                )
        sim.step(decode(policy.agents, {key: policy.actor(key)(x) for key, x in obs.items()}, sim.signals))
        obs = observer.step()


def test_the_manifest_names_inputs_units_and_limits(factory):
    bess = json.loads((factory / "manifest.json").read_text())["agents"]["bess"]
    assert bess["inputs"].keys() == FACTORY.keys()
    assert bess["inputs"]["bus.production_kw"] == {"unit": "kW"}
    assert {"unit": "kW", "min": -150, "max": 150}.items() <= bess["outputs"]["bess.power_kw"].items()


@pytest.mark.parametrize(
    ("change", "options", "problem"),
    [
        ({"bess.soc": math.nan}, {}, "bess.soc is not a usable number"),
        ({"bess.soc": "half"}, {}, "bess.soc is not a usable number"),
        ({}, {"measured_at": {"bess.soc": NOON - timedelta(minutes=16)}}, "bess.soc is stale"),
    ],
)
def test_a_bad_input_gives_the_fallback_and_the_agent_recovers(factory, change, options, problem):
    agent = Agent(factory, "bess")
    first = agent.step(FACTORY, NOON, NOON - timedelta(minutes=14))
    assert first.problem is None and first.setpoints["bess.power_kw"] != 0
    assert agent.step(FACTORY | change, NOON, **options) == ({"bess.power_kw": 0}, None, problem)
    assert agent.step(FACTORY, NOON) == first


def test_a_ramped_unit_holds_its_power_without_input(factory):
    agent = Agent(factory, "fcp")
    assert agent.step({}).setpoints == {"fcp.power_kw": 20}
    decided = agent.step(FACTORY | {"fcp.power_kw": 200, "fcp.setpoint_kw": 200}).setpoints
    held = agent.step({})
    assert 150 <= decided["fcp.power_kw"] <= 250
    assert held.setpoints == decided and "fcp.power_kw is missing" in held.problem


def test_an_empty_battery_is_not_discharged_nor_a_full_one_charged(factory):
    rng, agent, powers = np.random.default_rng(0), Agent(factory, "bess"), {0.04: [], 1.0: []}
    for soc, seen in powers.items():
        for _ in range(100):
            given = {name: rng.uniform(-100, 400) for name in FACTORY} | {"bess.soc": soc}
            seen.append(agent.step(given).setpoints["bess.power_kw"])
    assert min(powers[0.04]) < max(powers[0.04]) <= 0 <= min(powers[1.0]) < max(powers[1.0])


ANYTHING = st.floats(-20, 20) | st.floats() | st.none() | st.text(max_size=2) | st.lists(st.floats(), max_size=2)


@settings(max_examples=60)
@given(data=st.data(), name=st.sampled_from(["plant", "home"]))
def test_the_runtime_never_emits_nan_or_passes_a_limit(mixed, data, name):
    agent, before = Agent(mixed, name), 0.0
    entry = json.loads((mixed / "manifest.json").read_text())["agents"][name]
    limits, ranges = entry["outputs"], entry["plausible"]
    for _ in range(4):
        given = {
            key: data.draw(st.floats(*ranges.get(key, {"min": -1, "max": 1}).values())) for key in agent.inputs
        } | {"diesel.setpoint_kw": before}
        given |= data.draw(
            st.dictionaries(st.sampled_from([n for n in agent.inputs if "diesel" not in n]), ANYTHING, max_size=1)
        )
        out = agent.step(given).setpoints
        assert all(limits[key]["min"] <= out[key] <= limits[key]["max"] for key in limits)
        if name == "home":
            assert math.hypot(*out.values()) <= 2.5 + 1e-9
        else:
            assert abs(out["diesel.power_kw"] - before) <= 2 and not 0 < out["diesel.power_kw"] < 1
            before = out["diesel.power_kw"]


def test_it_runs_in_an_environment_with_numpy_and_onnxruntime_alone(factory, tmp_path):
    venv.create(tmp_path, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": tmp_path}))
    for module in (np, onnxruntime):
        for path in Path(module.__file__).parents[1].glob(f"{module.__name__}*"):
            (packages / path.name).symlink_to(path)
    code = f"""
import importlib.util, marl_grid_runtime
assert not any(map(importlib.util.find_spec, ["marl_grid", "pandas", "torch", "onnx"]))
print(marl_grid_runtime.Agent(".", "bess").step({FACTORY}).setpoints["bess.power_kw"])
"""
    done = subprocess.run(
        [tmp_path / "bin" / "python", "-Ec", code], cwd=factory, capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == Agent(factory, "bess").step(FACTORY).setpoints["bess.power_kw"]


def test_an_export_is_not_overwritten_unasked(factory, cli):
    status, _, message = cli("export", factory.parent / "run", "--out", factory)
    assert status == 2 and "--overwrite" in message
    status, listed, _ = cli("export", factory.parent / "run", "--out", factory, "--overwrite")
    assert status == 0 and listed.count(".onnx") == 5


@pytest.mark.parametrize(
    ("change", "field"),
    [
        (lambda m: m.update(step_minutes="60"), "step_minutes"),
        (lambda m: m.update(agents=["ems"]), "agents"),
        (lambda m: m["agents"]["ems"].pop("file"), "ems: file"),
        (lambda m: m["agents"]["ems"]["observation"][0].update(steps=[]), "observation: 0: steps"),
        (lambda m: m["agents"]["ems"]["outputs"]["battery.power_kw"].update(max=None), "battery.power_kw: max"),
        (lambda m: m["agents"]["ems"]["outputs"]["battery.power_kw"].update(fallback="off"), "fallback"),
    ],
)
def test_a_wrong_field_in_the_manifest_is_named_before_the_first_step(tmp_path, change, field):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/format-1/export", tmp_path / "export")
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match=f"manifest.json: .*{field} is missing or damaged"):
        Agent(folder, "ems")
