"""One exported agent as its own process. It does not import marl_grid.

It answers each message on `measurements` with one on `setpoints/NAME`. A message is a JSON object with the `step`'s
number, its `time`, the `measurements`, and optionally the time that they were `measured_at`.
"""

import argparse
import json
import logging
import sys
from datetime import datetime
from pathlib import Path

from paho.mqtt.client import CallbackAPIVersion, Client

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("export", help="a folder written by `marl-grid export`")
parser.add_argument("name", help="an agent in it")
parser.add_argument("port", type=int, help="the broker's port on loopback")
parser.add_argument("--state", type=Path, help="a file that carries the agent's memory over a restart")
parser.add_argument("--shadow", action="store_true", help="log each decision, and publish no set-points")
options = parser.parse_args()
sys.path.insert(0, options.export)
from marl_grid_runtime import Agent  # noqa: E402

name, log = options.name, logging.getLogger(options.name)
agent = Agent(options.export, name, shadow=options.shadow)
if options.state and options.state.exists():
    try:
        agent.restore_state(options.state)
    except ValueError as error:
        log.warning("%s starts without its memory: %s", name, error)


def parse(payload):
    """The step's number, and the arguments of `Agent.step`. Stamps let it tell a repeated or late message."""
    message = json.loads(payload)
    if not isinstance(message["step"], int) or not isinstance(message["measurements"], dict):
        raise ValueError("step must be a whole number, and measurements an object")
    times = message["time"], message.get("measured_at", message["time"])
    return message["step"], message["measurements"], *map(datetime.fromisoformat, times)


def decide(client, _, message):
    if message.retain:  # the broker kept it from some time before this connection
        log.warning("%s ignores a retained message", name)
        return
    try:
        step, *arguments = parse(message.payload)
        decision = agent.step(*arguments)
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        log.warning("%s ignores a malformed message: %.200r", name, error)
        return
    if options.state:
        try:
            agent.save_state(options.state)
        except OSError as error:
            log.warning("%s cannot save its memory: %s", name, error)
    if not options.shadow:
        answer = {"step": step, "setpoints": decision.setpoints, "problem": decision.problem}
        client.publish(f"setpoints/{name}", json.dumps(answer), qos=1)


status = f"{'shadow' if options.shadow else 'status'}/{name}"  # a plant must not wait for a shadow's answer
client = Client(CallbackAPIVersion.VERSION2)
client.will_set(status, "offline", qos=1, retain=True)  # the broker says this if the process dies
client.on_connect = lambda client, *_: client.subscribe("measurements", qos=1)
client.on_subscribe = lambda client, *_: client.publish(status, "online", qos=1, retain=True)
client.on_message = decide
client.reconnect_delay_set(0.1, 5)
client.connect_async("127.0.0.1", options.port)
client.loop_forever(retry_first_connection=True)
