"""One exported agent as its own process: `python agent.py EXPORT NAME PORT`. It does not import marl_grid."""

import json
import sys
from datetime import datetime

from paho.mqtt.client import CallbackAPIVersion, Client

folder, name, port = sys.argv[1:]
sys.path.insert(0, folder)
from marl_grid_runtime import Agent  # noqa: E402

agent = Agent(folder, name)


def decide(client, _, message):
    step = json.loads(message.payload)
    decision = agent.step(step["measurements"], datetime.fromisoformat(step["time"]))
    client.publish(f"setpoints/{name}", json.dumps({"step": step["step"], "setpoints": decision.setpoints}), qos=1)


client = Client(CallbackAPIVersion.VERSION2)
client.will_set(f"status/{name}", "offline", qos=1, retain=True)  # the broker says this if the process dies
client.on_connect = lambda client, *_: client.subscribe("measurements", qos=1)
client.on_subscribe = lambda client, *_: client.publish(f"status/{name}", "online", qos=1, retain=True)
client.on_disconnect = lambda *_: sys.exit()
client.on_message = decide
client.connect("127.0.0.1", int(port))
client.loop_forever()
