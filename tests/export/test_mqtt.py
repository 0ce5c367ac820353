import json
import shutil
import sys
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest
from paho.mqtt import publish

import marl_grid as mg
from examples.mqtt.run import Broker, OverMqtt, main, process
from marl_grid.deploy.folder import export_run
from tests.sites import random_policy, site

pytestmark = pytest.mark.skipif(not shutil.which("mosquitto"), reason="Mosquitto is not installed")
AGENT = Path(__file__).parents[2] / "examples/mqtt/agent.py"
POWERS = [f"{name}.power_kw" for name in ("pv", "consumer", "bess", "fcp", "fac")]


@pytest.fixture(scope="module")
def day(exported):
    factory = mg.load("factory", {"splits.test.periods": ["2016-06-07", "2016-06-07"]})
    policy, folder = exported(factory, random_policy(factory, seed=2))
    return folder, mg.evaluate(factory, policy).trace("policy")[POWERS]


def test_five_processes_give_the_same_day_as_evaluate_although_the_broker_restarts(day):
    folder, expected = day
    pd.testing.assert_frame_equal(main([str(folder), "--restart-broker"]).trace("mqtt")[POWERS], expected, atol=1e-6)


def test_a_fitted_rule_gives_the_same_day_as_evaluate(tmp_path):
    factory = mg.load("factory", {"splits.test.periods": ["2016-06-07"] * 2, "splits.train.max_episodes": 2})
    export_run(Path("rule-tuned"), tmp_path, scenario=factory)
    expected = mg.evaluate(factory, "rule-tuned").trace("rule-tuned")[POWERS]
    pd.testing.assert_frame_equal(main([str(tmp_path)]).trace("mqtt")[POWERS], expected, atol=1e-6)


def test_the_rest_carry_on_when_one_agent_is_killed(day):
    folder, expected = day
    busiest = expected[48:].nunique().drop("bess.power_kw").idxmax()
    powers = main([str(folder), "--kill", busiest.split(".")[0]]).trace("mqtt")[POWERS]
    pd.testing.assert_frame_equal(powers[:48], expected[:48], atol=1e-6)
    assert powers[busiest][47:].nunique() == 1 < expected[busiest][47:].nunique()
    assert powers[50:].nunique().max() > 1


def test_bad_messages_a_shadow_and_a_restart_of_the_agent_change_nothing(exported, tmp_path):
    watch = {"soc": "battery.soc", "pv": {"signal": "series.pv", "window": 3, "block": 4}}
    sizes = {"components.battery.capacity_kwh": 100, "components.battery.start_kwh": 50}
    small = site({"agents.ems.observe": watch, "episode": 8} | sizes)
    policy, folder = exported(small, random_policy(small, seed=1))
    old = {"step": 0, "time": "2020-01-01T12:00", "measurements": {"battery.soc": 0.9, "series.pv": 4}}
    malformed = [b"", b"\xff\x00", "{", "[]", "null", "[" * 100_000, json.dumps({"step": 1})]
    changes = [{"time": "noon"}, {"time": 5}, {"time": "0001-01-01"}, {"measurements": []}, {"step": []}]
    malformed += [json.dumps(old | change) for change in [*changes, {"measured_at": "then"}]]
    answers = [json.dumps({"step": 3, "setpoints": {"battery.power_kw": kw}}) for kw in (65535, "1", float("nan"))]

    (state := tmp_path / "state.json").write_text("{")
    with ExitStack() as running:
        port = running.enter_context(Broker()).port
        kept = [("measurements", old), ("setpoints/ems", {"step": 0, "setpoints": {"battery.power_kw": 1}})]
        publish.multiple([(topic, json.dumps(message), 1, True) for topic, message in kept], "127.0.0.1", port)
        command = sys.executable, AGENT, folder, "ems", port, "--state", state
        first = running.enter_context(process(*command))
        running.enter_context(process(sys.executable, AGENT, folder, "ems", port, "--shadow"))

        def disturb(step):
            if step == 3:
                for topic in ("measurements", "setpoints/ems", "setpoints/nobody", "status/ems"):
                    for payload in malformed + answers:
                        send(topic, payload)
                send("measurements", json.dumps(old | {"step": -1}), retain=True)
            if step == 6:
                first.kill()
                first.wait()
                with plant._news:
                    assert plant._news.wait_for(lambda: not plant._online, 60)
                    running.enter_context(process(*command))
                    assert plant._news.wait_for(lambda: plant._online, 60)

        plant = OverMqtt(port, json.loads((folder / "manifest.json").read_text()), datetime(2024, 1, 1), disturb)
        running.callback(plant.client.disconnect)
        send = plant.client.publish
        plant.client.publish = lambda *message: (send(*message), send(*message))
        result = mg.evaluate(small, {"mqtt": plant, "policy": policy})
    found, expected = (result.trace(name)["battery.power_kw"] for name in ("mqtt", "policy"))
    assert expected.nunique() > 3
    pd.testing.assert_series_equal(found, expected, atol=1e-5)
