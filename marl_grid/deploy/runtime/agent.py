"""What a site's program calls: an `Agent`, or a `Team` of them."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from numbers import Integral
from pathlib import Path
from typing import Any

from marl_grid.deploy.runtime.decision import LOG, Decision, Log
from marl_grid.deploy.runtime.description import read_manifest
from marl_grid.deploy.runtime.guard import SiteGuard
from marl_grid.deploy.runtime.inference import OnnxModel
from marl_grid.deploy.runtime.limits import NET_LOAD
from marl_grid.deploy.runtime.readings import SKEW_SECONDS, Readings, Stamps
from marl_grid.deploy.runtime.rule import RuleUnit
from marl_grid.deploy.runtime.state_file import digest, read_state, write_state
from marl_grid.deploy.runtime.unit import RECENT_SECONDS, Unit

PathLike = str | os.PathLike[str]
KEPT_SECONDS = 86400
"""After a longer pause, the whole memory is forgotten."""
_GUARD = "/guard"


class _Controller:
    """The units that decide together. `members` names the manifest's agent of each unit, and `places` its number.

    A guard needs the set-points of the whole site, so with one all the other agents run too.
    """

    def __init__(
        self,
        folder: Path,
        manifest: Mapping[str, Any],
        members: Mapping[str, str],
        places: Mapping[str, int | None],
        max_age: float | None,
        log: Log,
    ) -> None:
        specs, self._step_seconds = manifest["agents"], manifest["step_minutes"] * 60
        self._guard = SiteGuard(manifest["guard"], log.shadow) if "guard" in manifest else None
        members = {**members, **{name: name for name in specs if self._guard}}
        self._units = {
            unit: (RuleUnit if "rule" in specs[name] else Unit)(
                specs[name], self._step_seconds, max_age, places.get(unit)
            )
            for unit, name in members.items()
        }
        self._networks: list[tuple[list[str], Callable[[list[dict[str, Any]]], list[tuple[Any, Any]]]]] = [
            ([name], unit.decide) for name, unit in self._units.items() if isinstance(unit, RuleUnit)
        ]
        graphs = hashlib.sha256()
        for file in dict.fromkeys(specs[name]["file"] for name in members.values() if "rule" not in specs[name]):
            own = {unit: name for unit, name in members.items() if specs[name]["file"] == file}
            graphs.update(graph := (folder / file).read_bytes())
            suffixes = [f"/{name}" if "team" in specs[name] else "" for name in own.values()]
            self._networks.append((list(own), OnnxModel(graph, suffixes)))
        described = [self._step_seconds, {name: specs[name] | {"plausible": None} for name in members.values()}]
        described += [manifest["guard"]] if self._guard else []
        self._export, self._log = digest([described, graphs.hexdigest()]), log
        self.reset()

    def reset(self) -> None:
        """Forget the past. The next measurements then stand for all earlier steps."""
        for unit in self._units.values():
            unit.reset()
        if self._guard:
            self._guard.reset()
        self._time: float | None = None
        self._before: Any = None
        """What the units remembered before the last step, if that had stamps."""
        self._doubted: float | None = None
        """The last time that was not believed. If the next call comes one step after it, the clock was really set."""
        self._restored = False

    def save_state(self, path: PathLike) -> None:
        """Write all that it remembers to a file, which is replaced in one step."""
        state = {"time": self._time, "units": self._memory(), "before": self._before}
        write_state(Path(path), list(self._units), self._export, state)

    def restore_state(self, path: PathLike) -> None:
        """Continue from `save_state`. The next step allows for the time that has passed since the last one.

        Raises:
            FileNotFoundError: There is no such file.
            ValueError: The file is damaged, or belongs to another agent or export. Nothing has changed then.
        """
        state = read_state(Path(path), list(self._units), self._export)
        self._remember(state["units"])
        self._time, self._before, self._doubted, self._restored = state["time"], state["before"], None, True

    def _memory(self) -> dict[str, Any]:
        guard = {_GUARD: self._guard.get_state()} if self._guard else {}
        return {name: unit.get_state() for name, unit in self._units.items()} | guard

    def _remember(self, memory: Mapping[str, Any]) -> None:
        for name, unit in self._units.items():
            unit.set_state(memory[name])
        if self._guard:
            self._guard.set_state(memory[_GUARD])

    def _step(
        self, measurements: Mapping[str, Mapping[str, Any]], time: datetime, measured_at: Mapping[str, Stamps]
    ) -> dict[str, Decision]:
        """Without stamps, each call is the next step. With them, or after a restart, `time` says which step it is."""
        units, seconds = self._units, time.timestamp()
        stamped = any(stamps is not None for stamps in measured_at.values())
        given = {name: name if name in measurements else next(iter(measurements)) for name in units}
        readings = {name: units[name].screen(measurements[key], time, measured_at[key]) for name, key in given.items()}
        if (stamped or self._restored) and (problem := self._move_to(seconds)):
            decisions = {name: unit.decline(problem) for name, unit in units.items()}
        else:
            self._before, self._time = self._memory() if stamped else None, seconds
            self._doubted, self._restored = None, False
            for name, unit in units.items():
                unit.check_order(readings[name], seconds)
                readings[name] = unit.completed(readings[name])
            decisions = self._decide(readings)
        return {name: self._log("step", name, time, measurements[name], decisions[name]) for name in measurements}

    def _decide(self, readings: Mapping[str, Readings]) -> dict[str, Decision]:
        units, guard = self._units, self._guard
        if guard:
            readings = dict.fromkeys(units, guard.screen(_pooled(readings.values())))
        inputs, problems = {}, {}
        outputs: dict[str, tuple[Any, Any]] = {}
        for name, unit in units.items():
            inputs[name], problems[name] = unit.observe(readings[name])
        for names, network in self._networks:
            silent = all(problems[name] for name in names)
            found = [(None, None)] * len(names) if silent else network([inputs[name] for name in names])
            outputs |= dict(zip(names, found, strict=True))
        if not guard:
            return {name: unit.conclude(readings[name], problems[name], *outputs[name]) for name, unit in units.items()}

        wanted: dict[str, float] = {}
        for name, unit in units.items():
            expected = readings[name]._replace(values=readings[name].values | {NET_LOAD: guard.net_load_kw()})
            wanted |= unit.proposal(expected, problems[name], outputs[name][0])
        overrides, decisions = guard.steer(wanted), {}
        for name, unit in units.items():
            setpoints, mode, problem = unit.conclude(readings[name], problems[name], *outputs[name], overrides)
            decisions[name] = Decision(setpoints, mode, "; ".join(filter(None, [problem, *guard.problems()])) or None)
            decisions[name].guard = guard.signals()
        return decisions

    def _move_to(self, seconds: float) -> str | None:
        """Bring the memory up to the step that starts then, or say why that time cannot be right."""
        if self._time is None:
            return None
        passed, step = seconds - self._time, self._step_seconds
        early, ahead = passed < -SKEW_SECONDS, seconds > max(self._time, datetime.now().timestamp()) + 1.5 * step
        confirmed = self._doubted is not None and round((seconds - self._doubted) / step) == 1
        if (early or ahead) and not confirmed:
            self._doubted = seconds
            return f"time is {'out of order' if early else 'in the future'}: the last step began at {_text(self._time)}"
        if not passed and self._before:
            self._remember(self._before)
        elif passed > KEPT_SECONDS + step or passed < -RECENT_SECONDS:
            age = "too old" if passed > 0 else "from the future"
            LOG.warning("the state of %s is %s, and is forgotten", _text(self._time), age)
            self.reset()
        elif early:
            LOG.warning("the clock was set back from %s to %s", _text(self._time), _text(seconds))
            for unit in self._units.values():
                unit.stamps.clear()
        elif (missed := round(passed / step) - 1) > 0:
            LOG.warning("%d steps were missed since %s", missed, _text(self._time))
            for unit in self._units.values():
                unit.skip(missed)
            if self._guard:  # it has lost count of the charges, and of who followed its set-points
                self._guard.reset()
        return None


def _pooled(each: Iterable[Readings]) -> Readings:
    """The readings of several units as one site's. Where they differ, those of the first unit are taken."""
    values: dict[str, Any] = {}
    faults: dict[str, str] = {}
    for readings in reversed(list(each)):
        values = {name: value for name, value in values.items() if name not in readings.faults} | readings.values
        faults |= readings.faults
    return Readings(values, {name: fault for name, fault in faults.items() if name not in values}, {})


def _text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).isoformat(" ", "seconds")


class Agent(_Controller):
    """One agent with its own history.

    Args:
        folder: The export.
        name: An agent in its manifest. A fitted rule is called `rule`.
        max_age_seconds: An older measurement is stale. The default is one step.
        unit: For one of several like agents, its number from 0. Of each list of all units, that entry is its own.
        shadow: Decide and log as usual, but return no set-points.
        log: A file that gets a line of JSON for each decision. Without one, shadow mode logs to standard error.

    Attributes:
        inputs: The measurements that `step` needs. Those of `clock` follow from `time`, except `clock.progress`.
    """

    def __init__(
        self,
        folder: PathLike,
        name: str,
        max_age_seconds: float | None = None,
        *,
        unit: int | None = None,
        shadow: bool = False,
        log: PathLike | None = None,
    ) -> None:
        manifest = read_manifest(Path(folder), name)
        if "team" in manifest["agents"][name]:
            raise ValueError(f"agent {name!r} reads the observations of its like agents. Run them with Team")
        if unit is not None and (not isinstance(unit, Integral) or unit < 0):
            raise ValueError(f"unit must be a whole number from 0, not {unit!r}")
        if unit is not None and "guard" in manifest:
            raise ValueError("this export has a guard, and so only single agents. Leave out unit")
        own = name if unit is None else f"{name}_{unit}"
        super().__init__(Path(folder), manifest, {own: name}, {own: unit}, max_age_seconds, Log(log, shadow))
        self._name, self._unit = own, self._units[own]
        self.inputs = self._unit.inputs

    def step(
        self, measurements: Mapping[str, Any], time: datetime | None = None, measured_at: Stamps = None
    ) -> Decision:
        """Decide the step that starts at the site's local `time`, by default now.

        `measured_at` says when all the measurements, or each, were taken. Without it they count as fresh.
        With `present.net_load_kw` among the measurements, the set-points include those of `balance`.
        """
        name = self._name
        return self._step({name: measurements}, time or datetime.now(), {name: measured_at})[name]

    def balance(
        self, measurements: Mapping[str, Any], time: datetime | None = None, measured_at: Stamps = None
    ) -> Decision:
        """The set-points of the stores in the bus's order, which hold the last `step`'s set-points, such as an import.

        It needs `present.net_load_kw` and each store's charge. It changes nothing, so call it as often as the meter
        reports. It raises `ValueError` if the site's stores cannot be balanced from this agent's set-points.
        """
        unit, time = self._unit, time or datetime.now()
        if refused := unit.balancing.get("refused"):
            raise ValueError(f"agent {self._name!r} cannot balance the bus: {refused}")
        readings = unit.screen(measurements, time, measured_at)
        unit.screen.compare(readings, unit.stamps, moved_on=False)
        decision = unit.balance(readings)
        return self._log("balance", self._name, time, measurements, decision)


class Team(_Controller):
    """Like agents that read each other's observations. `name` is any of them in the manifest.

    `counts` changes the number of units of a name. The other arguments are those of `Agent`.

    Attributes:
        agents: Each unit by name, such as `home_0`, with its `inputs`.
    """

    def __init__(
        self,
        folder: PathLike,
        name: str,
        max_age_seconds: float | None = None,
        counts: Mapping[str, int] | None = None,
        *,
        shadow: bool = False,
        log: PathLike | None = None,
    ) -> None:
        manifest, counts = read_manifest(Path(folder), name), counts or {}
        entry = manifest["agents"][name]
        if "team" not in entry:
            raise ValueError(f"agent {name!r} acts on its own observation. Run it with Agent")
        if not set(counts) <= set(entry["team"]) or min(counts.values(), default=1) < 1:
            raise ValueError(f"counts must be at least 1, and for: {', '.join(entry['team'])}")
        if "guard" in manifest and max(counts.values(), default=1) > 1:
            raise ValueError("this export has a guard for one site, so its counts cannot be changed")
        members: dict[str, str] = {}
        places: dict[str, int] = {}
        for member in entry["team"]:
            count = counts.get(member, manifest["agents"][member]["count"])
            numbered = {f"{member}_{at}": at for at in range(count) if count > 1}
            members, places = members | dict.fromkeys(numbered or [member], member), places | numbered
        super().__init__(Path(folder), manifest, members, places, max_age_seconds, Log(log, shadow))
        self.agents = {unit: self._units[unit] for unit in members}

    def step(
        self, measurements: Mapping[str, Mapping[str, Any]], time: datetime | None = None, measured_at: Stamps = None
    ) -> dict[str, Decision]:
        """`Agent.step` for all units: the measurements, any mapping of their times, and the result are by unit.

        A unit with a problem takes its fallbacks, and the others take its observation to be a typical one.
        """
        for unit in measurements.keys() - self.agents.keys():
            raise ValueError(f"there is no unit {unit!r} in this team")
        stamps = {u: measured_at.get(u) if isinstance(measured_at, Mapping) else measured_at for u in self.agents}
        return self._step({unit: measurements.get(unit, {}) for unit in self.agents}, time or datetime.now(), stamps)
