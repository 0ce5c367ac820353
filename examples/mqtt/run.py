"""One factory day with each exported agent in its own process, and the simulator as the plant, over MQTT.

It starts a Mosquitto broker on loopback. Needs `apt install mosquitto` and `pip install paho-mqtt`.
"""

import argparse
import json
import logging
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
RESEND_SECONDS = 0.5


class OverMqtt(mg.Controller):
    """Publishes each step's measurements, and commands what the agents that are online answer.

    A component whose agent is gone gets no command: a battery rests, and the others hold their power.
    """

    def __init__(self, port, manifest, start, before_step):
        self._start, self._before_step = start, before_step
        self._step, self._agents = timedelta(minutes=manifest["step_minutes"]), manifest["agents"]
        self._inputs = {name for agent in self._agents.values() for name in agent["inputs"]}
        self._online, self._asked, self._answers, self._news = set(), None, {}, threading.Condition()
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe([("status/+", 1), ("setpoints/+", 1)])
        self.client.on_message = self._hear
        self.client.reconnect_delay_set(0.1, 5)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        with self._news:
            if not self._news.wait_for(lambda: self._online == set(self._agents), PATIENCE_SECONDS):
                sys.exit(f"These agents did not start: {sorted(set(self._agents) - self._online)}")

    def _hear(self, client, _, message):
        kind, name = message.topic.split("/")
        if name not in self._agents:
            return
        with self._news:
            if kind == "setpoints" and not message.retain:
                self._take(name, message.payload)
            elif (kind, message.payload) == ("status", b"online"):
                self._online.add(name)
            elif (kind, message.payload) == ("status", b"offline"):
                self._online.discard(name)
            self._news.notify_all()

    def _take(self, name, payload):
        """Keep an answer to the present step, if it has a set-point within the rating for each output."""
        try:
            answer, outputs = json.loads(payload), self._agents[name]["outputs"]
            setpoints = {output: answer["setpoints"][output] for output in outputs}
            if not all(limits["min"] <= setpoints[output] <= limits["max"] for output, limits in outputs.items()):
                raise ValueError("a set-point is outside its rating")
            if answer["step"] == self._asked:
                self._answers[name] = setpoints
                self._online.add(name)
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            logging.getLogger("plant").warning("the plant ignores a malformed answer of %s: %.200r", name, error)

    def command(self, sim):
        step = sim.t.item()
        self._before_step(step)
        measured = {name: sim.measured[name.split(".")[0]][name.split(".")[1]].item() for name in self._inputs}
        message = {"step": step, "time": (self._start + step * self._step).isoformat(), "measurements": measured}
        with self._news:
            self._asked, self._answers = step, {}
            for _ in range(round(PATIENCE_SECONDS / RESEND_SECONDS)):  # a broker that restarts loses messages
                self.client.publish("measurements", json.dumps(message))
                if self._news.wait_for(lambda: self._online <= self._answers.keys(), RESEND_SECONDS):
                    break
            self._online &= self._answers.keys()
            setpoints = [item for answer in self._answers.values() for item in answer.items()]
        return mg.Command(power_kw={output.split(".")[0]: np.array([[kw]]) for output, kw in setpoints})


@contextmanager
def process(*command):
    child = subprocess.Popen([str(part) for part in command])
    try:
        yield child
    finally:
        child.kill()
        child.wait()


class Broker(ExitStack):
    """Mosquitto on a free loopback `port`, for the length of a `with` block."""

    def __enter__(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.restart()
        return self

    def restart(self):
        """Kill the broker, which then forgets every session and message, and start it again."""
        self.close()
        program = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
        if program is None:
            sys.exit("Mosquitto is not installed: apt install mosquitto")
        settings = Path(self.enter_context(tempfile.TemporaryDirectory()), "mosquitto.conf")
        lines = [f"listener {self.port} 127.0.0.1", "allow_anonymous true", "set_tcp_nodelay true", "log_type error"]
        settings.write_text("\n".join(lines) + "\n")
        self.enter_context(process(program, "-c", settings))
        for _ in range(PATIENCE_SECONDS * 20):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.05)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", type=Path, help="a folder written by `marl-grid export`")
    parser.add_argument("--scenario", default="factory")
    parser.add_argument("--day", default="2016-06-07", help="a day of the scenario's test split")
    parser.add_argument("--kill", metavar="AGENT", help="kill this agent's process at noon")
    parser.add_argument("--restart-broker", action="store_true", help="kill the broker at 06:00, and start it again")
    options = parser.parse_args(arguments)
    site = mg.load(options.scenario, {"splits.test.periods": [options.day, options.day]})
    manifest = json.loads((options.export / "manifest.json").read_text())
    if options.kill not in (None, *manifest["agents"]):
        parser.error(f"--kill takes one of {', '.join(manifest['agents'])}")

    with ExitStack() as running:
        broker, script = running.enter_context(Broker()), Path(__file__).with_name("agent.py")
        agents = {
            name: running.enter_context(process(sys.executable, script, options.export, name, broker.port))
            for name in manifest["agents"]
        }

        def before_step(step):
            if options.restart_broker and step == round(6 * 60 / site.step_minutes):
                broker.restart()
            if options.kill and step == round(12 * 60 / site.step_minutes):
                agents[options.kill].kill()
                agents[options.kill].wait()

        plant = OverMqtt(broker.port, manifest, datetime.fromisoformat(options.day), before_step)
        running.callback(plant.client.disconnect)
        result = mg.evaluate(site, {"mqtt": plant})
    print(result)
    return result


if __name__ == "__main__":
    main()
