"""One factory day with each exported agent in its own process, and the simulator as the plant, over MQTT.

It starts a Mosquitto broker on loopback. Needs `apt install mosquitto` and `pip install paho-mqtt`.
"""

import argparse
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

import marl_grid as mg

PATIENCE_SECONDS = 60


class OverMqtt(mg.Controller):
    """Publishes each step's measurements, and commands what the agents that are online answer.

    A component whose agent is gone gets no command: a battery rests, and the others hold their power.
    """

    def __init__(self, port, manifest, start, before_step):
        self._start, self._before_step = start, before_step
        self._step = timedelta(minutes=manifest["step_minutes"])
        self._inputs = {name for agent in manifest["agents"].values() for name in agent["inputs"]}
        self._online, self._answers, self._news = set(), {}, threading.Condition()
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_message = self._hear
        self.client.connect("127.0.0.1", port)
        self.client.subscribe([("status/+", 1), ("setpoints/+", 1)])
        self.client.loop_start()
        with self._news:
            if not self._news.wait_for(lambda: self._online == set(manifest["agents"]), PATIENCE_SECONDS):
                sys.exit(f"These agents did not start: {sorted(set(manifest['agents']) - self._online)}")

    def _hear(self, client, _, message):
        kind, name = message.topic.split("/")
        with self._news:
            if kind == "setpoints":
                self._answers[name] = json.loads(message.payload)
            elif message.payload == b"online":
                self._online.add(name)
            else:
                self._online.discard(name)
            self._news.notify_all()

    def command(self, sim):
        step = sim.t.item()
        self._before_step(step)
        measured = {name: sim.measured[name.split(".")[0]][name.split(".")[1]].item() for name in self._inputs}
        message = {"step": step, "time": (self._start + step * self._step).isoformat(), "measurements": measured}
        self.client.publish("measurements", json.dumps(message), qos=1)

        def answered():
            return {name: answer for name, answer in self._answers.items() if answer["step"] == step}

        with self._news:
            self._news.wait_for(lambda: self._online <= answered().keys(), PATIENCE_SECONDS)
            setpoints = [item for answer in answered().values() for item in answer["setpoints"].items()]
        return mg.Command(power_kw={output.split(".")[0]: np.array([[kw]]) for output, kw in setpoints})


@contextmanager
def process(*command):
    child = subprocess.Popen([str(part) for part in command])
    try:
        yield child
    finally:
        child.kill()
        child.wait()


@contextmanager
def broker():
    """Mosquitto on a free loopback port."""
    program = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if program is None:
        sys.exit("Mosquitto is not installed: apt install mosquitto")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "mosquitto.conf")
        settings.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nlog_type error\n")
        with process(program, "-c", settings):
            for _ in range(PATIENCE_SECONDS * 20):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            yield port


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", type=Path, help="a folder written by `marl-grid export`")
    parser.add_argument("--scenario", default="factory")
    parser.add_argument("--day", default="2016-06-07", help="a day of the scenario's test split")
    parser.add_argument("--kill", metavar="AGENT", help="kill this agent's process at noon")
    options = parser.parse_args(arguments)
    site = mg.load(options.scenario, {"splits.test.periods": [options.day, options.day]})
    manifest = json.loads((options.export / "manifest.json").read_text())
    if options.kill not in (None, *manifest["agents"]):
        parser.error(f"--kill takes one of {', '.join(manifest['agents'])}")

    with ExitStack() as running:
        port, script = running.enter_context(broker()), Path(__file__).with_name("agent.py")
        agents = {
            name: running.enter_context(process(sys.executable, script, options.export, name, port))
            for name in manifest["agents"]
        }

        def before_step(step):
            if options.kill and step == round(12 * 60 / site.step_minutes):
                agents[options.kill].kill()
                agents[options.kill].wait()

        plant = OverMqtt(port, manifest, datetime.fromisoformat(options.day), before_step)
        running.callback(plant.client.disconnect)
        result = mg.evaluate(site, {"mqtt": plant})
    print(result)
    return result


if __name__ == "__main__":
    main()
