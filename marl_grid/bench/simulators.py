"""Whole steps of the simulator, with observations, rewards and resets: beside its peers, and with the battery twin."""

from __future__ import annotations

import json
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from subprocess import PIPE, Popen

import numpy as np

from marl_grid.bench import PEERS, Absent
from marl_grid.bench.measure import Figure, peak_mb, rates
from marl_grid.components.battery import Battery
from marl_grid.components.twin import Twin
from marl_grid.core.base import InputError
from marl_grid.envs.single import gym_env, vector_env
from marl_grid.scenario.loader import load
from marl_grid.scenario.schema import Scenario

_HERE = Path(__file__).parent
_SITE = _HERE / "site.yaml"
_PEERS = ("citylearn", "python-microgrid")


def _seconds(quick: bool) -> float:
    return 0.1 if quick else 1.0


def _in_worlds(site: Scenario, worlds: int, quick: bool) -> Iterator[Figure]:
    env, steps = vector_env(site, worlds), site.timeline("train").steps
    actions = np.random.default_rng(0).uniform(-1, 1, (24, worlds, 1)).astype(np.float32)

    def episode() -> int:
        env.reset()
        for t in range(steps):
            env.step(actions[t % len(actions)])
        return worlds * steps

    for rate in rates(episode, _seconds(quick)):
        yield Figure(rate, f"{worlds:,} worlds")


def batched(quick: bool) -> Iterator[Figure]:
    return _in_worlds(load(_SITE), 8192, quick)


def one_world(quick: bool) -> Iterator[float]:
    site = load(_SITE)
    env = gym_env(site)
    actions = list(np.random.default_rng(0).uniform(-1, 1, (site.timeline("train").steps, 1)).astype(np.float32))

    def episode() -> int:
        env.reset()
        for action in actions:
            env.step(action)
        return len(actions)

    return rates(episode, _seconds(quick))


def twin(quick: bool) -> Iterator[Figure]:
    """The household as it is."""
    return _in_worlds(load("household"), 1024, quick)


def plain_battery(quick: bool) -> Iterator[Figure]:
    """The household with the twin's linear stand-in."""
    site = load("household")
    battery = site.components["battery"]
    assert isinstance(battery, Twin)
    changes = {
        "components.battery": battery.linearised().model_dump(),
        "agents.home.observe.temperature.signal": "series.temperature",
        "agents.home.reward.ageing.signal": "battery.wear_cost",
    }
    for figure in _in_worlds(site.override(changes), 1024, quick):
        yield Figure(figure.value, "the baseline is the plain battery, which does less")


def describe_site(path: Path) -> float:
    """Write one episode of the site and random actions for it, as `peers.py` reads them. Returns our bill for them."""
    site = load(_SITE)
    line, battery = site.timeline("test"), site.components["battery"]
    assert isinstance(battery, Battery)
    actions = np.random.default_rng(0).uniform(-1, 1, line.steps)
    sizes = {"battery_kwh": battery.capacity_kwh, "battery_kw": battery.max_kw, "efficiency": battery.charge_efficiency}
    series = {name: table[0].tolist() for name, table in line.tables.items()}
    path.write_text(json.dumps({**sizes, **series, "actions": actions.tolist()}))
    env = gym_env(site, "test")
    env.reset()
    return -sum(float(env.step(action)[1]) for action in actions)


def peers(quick: bool) -> Iterator[Figure]:
    """The faster of the peers that are installed. Each must give our bill for the same actions."""
    folder = os.environ.get(PEERS)
    python = "Scripts/python.exe" if os.name == "nt" else "bin/python"
    found = {name: path for name in _PEERS if folder and (path := Path(folder, name, python)).exists()}
    if not found:
        raise Absent(f"no venv of {' or '.join(_PEERS)} was found: build them with `make peers`, and give --peers")
    with ExitStack() as stack:
        site = Path(stack.enter_context(tempfile.TemporaryDirectory()), "site.json")
        bill = describe_site(site)
        running = {name: stack.enter_context(_peer(name, path, site, bill)) for name, path in found.items()}
        note = ""
        while True:
            figures = {name: measure(_seconds(quick)) for name, measure in running.items()}
            note = note or "first round: " + ", ".join(f"{name} {x.value:,.0f}" for name, x in figures.items())
            yield max(figures.values())._replace(note=note)


@contextmanager
def _peer(name: str, python: Path, site: Path, bill: float) -> Iterator[Callable[[float], Figure]]:
    """A peer in its own process, as a function that has it step for some seconds."""
    command, log = [str(python), "-I", str(_HERE / "peers.py"), name, str(site)], site.with_name(f"{name}.log")
    with log.open("w") as errors, Popen(command, 0, stdin=PIPE, stdout=PIPE, stderr=errors) as process:

        def measure(seconds: float) -> Figure:
            assert process.stdin and process.stdout
            with suppress(BrokenPipeError):
                process.stdin.write(f"{seconds}\n".encode())
            if not (line := process.stdout.readline()):
                cause = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise InputError(f"{name} does not run with {python}: {cause}")
            answer = json.loads(line)
            if not math.isclose(answer["bill"], bill, rel_tol=1e-4):
                raise InputError(
                    f"{name} does not simulate the same site: its bill is {answer['bill']:g}, not {bill:g}"
                )
            return Figure(answer["rate"], peak_mb=peak_mb(process.pid))

        yield measure
