"""A tiny scenario with a data file and two modules of its own: a battery must cancel a load that it sees coming."""

from datetime import datetime, timedelta

STEPS = 60 * 768
SCENARIO = """
format: 1
step_minutes: 60
episode: 12h
series:
  load: {file: load.csv, column: load_kw, known_ahead: true}
splits:
  train: {periods: [2021-01-01, 2021-01-06]}
  validation: {periods: [2021-01-07, 2021-01-08]}
  test: {periods: [2021-01-09, 2021-01-10]}
components:
  load: {type: load, profile: load}
  battery: {type: battery, capacity_kwh: 1000, max_kw: 5}
  grid: {type: grid, buy_price: 1, sell_price: -1}
bus: {order: [grid]}
agents:
  ems:
    act: {component: battery}
    observe: {load: now.load}
    reward:
      exchange: {function: "own_terms:exchange", weight: -1}
training:
  validations: 4
  ppo: {worlds: 32, horizon: 12, minibatch: 256, gamma: 0, hidden: [16], critic_hidden: [16], lr: 0.01}
  td3: &small
    {hidden: [16], batch_size: 64, warmup_steps: 512, gamma: 0, updates_per_step: 0.1, lr: 0.004, rollout_steps: 12}
  sac: *small
  dqn: *small
"""
TERMS = """
from own_helpers import size


def exchange(signals):
    return size(signals["grid"]["power_kw"])
"""


def write_site(folder):
    folder.mkdir()
    times = (datetime(2021, 1, 1) + timedelta(hours=hour) for hour in range(240))
    rows = (f"{time},{0.5 + 3.5 * (hour * 0.618 % 1):.3f}\n" for hour, time in enumerate(times))
    (folder / "load.csv").write_text("time,load_kw\n" + "".join(rows))
    (folder / "own_terms.py").write_text(TERMS)
    (folder / "own_helpers.py").write_text("size = abs\n")
    (folder / "site.yaml").write_text(SCENARIO)
    return folder / "site.yaml"
