"""The simulator: any plant, in N worlds at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from marl_grid.components.base import Component, Context, Signals, total
from marl_grid.components.context import check_shape
from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array, InputError
from marl_grid.network.base import Network, Switching
from marl_grid.network.shedding import sheddable_kw
from marl_grid.profiles.clock import CLOCK
from marl_grid.profiles.splits import Episodes
from marl_grid.profiles.timeline import Timeline
from marl_grid.sim.adequacy import firm_kw, peak_kw
from marl_grid.sim.command import Command, component_of
from marl_grid.sim.failures import Failures, Faults, in_service
from marl_grid.sim.feed import Feed
from marl_grid.sim.inverters import Response, settled
from marl_grid.sim.outage import in_outage, main_supply
from marl_grid.sim.plant import Plant
from marl_grid.sim.stress import Stress
from marl_grid.sim.stressors import Stressor


@dataclass(frozen=True)
class Outlook:
    """The coming steps, each array (steps, worlds, units). Reading one is foresight."""

    series: dict[str, Array]
    clock: dict[str, Array]
    power_share: dict[str, Array]
    """By stressed component: the factor on a passive one's delivered power, or the share left of another's rating."""
    capacity_share: dict[str, Array]
    tripped: dict[str, Array] = field(default_factory=dict)
    """By stressed line, transformer or switch of a network: where it is open."""


class Simulator:
    """Steps the worlds together, and resets them one by one.

    `signals[owner][name]` is the truth after the last step. Owners are the components, `bus`, `series` (the inputs of
    the last step), and `now` and `clock` (the inputs and the time of the step to be decided). A scenario with a
    network also has `network`. Controllers read `measured`, which is the same after sensor faults.
    """

    overrun = 0
    """The steps by which an episode may yet be prolonged, as it is when a survival study's outage outlasts it."""
    _feed_class = Feed

    def __init__(
        self,
        plant: Plant,
        timeline: Timeline,
        n: int,
        stressors: Sequence[Sequence[Stressor]] = (),
        stressed: float = 1.0,
    ) -> None:
        self.plant, self.timeline, self.n = plant, timeline, n
        self.feed = self._feed_class(timeline, plant.widths(), n)
        self.stress = Stress(plant, self.feed, n, stressors, stressed)
        self.failures = Failures(plant)
        self.t = np.zeros((n, 1), dtype=int)
        """The step to be decided. It stops at the episode's `length`."""
        self.length = np.ones((n, 1), dtype=int)
        self.seeds = np.zeros((n, 1), dtype=np.uint64)
        self.signals: dict[str, Signals] = {}
        self.measured = self.signals
        self.episodes: Episodes | None = None
        """The episodes that the last reset of all worlds started."""
        self.projected: Callable[[str, Array, Array], Array] | None = None
        """Gets a component's name, its request and its feasible power, and may give that power another gradient."""
        self._hours, self._stressors = plant.hours, (stressors, stressed)
        self._components = dict(sorted(plant.ranked().items(), key=lambda item: not item[1].passive))
        self._users_own = [name for name, component in self._components.items() if ":" in component.type]
        self._streams = {name: plant.stream(name) for name in self._components}
        self.network = plant.build_network()
        self._zeros = {name: np.zeros((n, component.count)) for name, component in self._components.items()}
        self._zero = np.zeros((n, 1))
        self._watches_outages, self._supply = plant.watches_outages, main_supply(plant.components)
        self._grids = [name for name, part in self._supply.items() if part.bus_role == "grid"]
        self._has_buses = self.network.layout is not None
        self._switches = [name for name, part in self._components.items() if "closed" in part.ranges()]
        self._prioritised = [name for name, part in self._components.items() if part.shed_priority()]

    def reset(self, episodes: Episodes, mask: Array | None = None) -> None:
        """Start one of `episodes` in each masked world."""
        if mask is not None and not self.signals and not mask.all():
            raise InputError("the first reset must reset every world")
        fresh = np.ones((self.n, 1), dtype=bool) if mask is None else mask[:, None]
        worlds = np.flatnonzero(fresh)
        if mask is None:
            self.episodes = episodes
        self.t, self.length, self.seeds = self.t * ~fresh, self.length.copy(), self.seeds.copy()
        self.length[worlds, 0], self.seeds[worlds, 0] = episodes.length, episodes.seed
        self.feed.start(episodes, worlds)
        self.stress.draw(episodes, worlds)
        # The start values precede the first step, so no stressor has touched them.
        context = Context(self._hours, self.feed.at(self.t), self.feed.clock(self.t), self.seeds, self.t < 0)
        context.steps_left = self.length - self.t
        signals = start_signals(self.plant, self.network, context, self.failures) | self._upcoming(self.t)
        if len(worlds) < self.n:
            signals = _merge(fresh, signals, self.signals)
        self.signals = signals
        self.measured = self.stress.sense(signals, self.t, self.seeds, fresh)

    def step(self, command: Command) -> None:
        """Advance every world by one step."""
        t, upcoming = self.following()
        self.enter(t, self.settle(command, self.signals, self.seeds, self.length - self.t) | upcoming)

    def skip(self, steps: Array) -> None:
        """Move the clocks on by `steps` (worlds, 1), and leave the components as they are."""
        self.enter(t := np.minimum(self.t + steps, self.length), self.signals | self._upcoming(t))

    def following(self) -> tuple[Array, dict[str, Signals]]:
        """The step after the one to be decided, and its `now` and `clock`. No command changes them."""
        t = np.minimum(self.t + 1, self.length)
        return t, self._upcoming(t)

    def enter(self, t: Array, signals: dict[str, Signals]) -> None:
        """Move on to step `t`. Nothing else in a step changes the simulator."""
        self.t, self.signals = t, signals
        self.measured = self.stress.sense(signals, t, self.seeds)

    def settle(
        self, command: Command, before: dict[str, Signals], seeds: Array, steps: Array, ending: Array | None = None
    ) -> dict[str, Signals]:
        """The signals that a command leads to, with `steps` of the episode to go, this one included.

        `ending` marks the worlds whose episode ends early with this step. Unless `stress.hits_components`, the signals
        depend on the arguments alone.
        """
        t, stress, last = self.t, self.stress, steps == 1 if ending is None else (steps == 1) | ending
        context = Context(self._hours, before["now"], before["clock"], seeds, last, steps_left=steps - 1)
        shares, islanded = stress.shares("power", t), stress.islanded(t)
        if not self.failures.rates or self.failures.enabled is False:
            return self._settle(command, before, context, shares, islanded)
        faults = self._faults(before, context, shares, t)
        for name in faults.keys() & self._grids:
            down = faults[name]["in_service"] == 0
            islanded = down if islanded is None else islanded | down
        while True:
            owned = before | {name: before[name] | own for name, own in faults.items()}
            context = replace(context, power_kw={}, reactive_kvar={})
            signals = self._settle(command, owned, context, in_service(faults, shares), islanded)
            if not self.failures.try_starts(faults, before, signals, seeds):
                return signals

    def _faults(self, before: Mapping[str, Signals], context: Context, shares: dict[str, Array], t: Array) -> Faults:
        """The faults in a step, but for those of the starts that its command makes."""
        faults = self.failures.step(before, context.seeds, t)
        self.failures.call(faults, self._calls_generators(context, in_service(faults, shares)), context.seeds, t)
        return faults

    def _calls_generators(self, context: Context, shares: Mapping[str, Array]) -> Array:
        """The worlds in which an outage of the grid starts the generators."""
        return in_outage(self._supply, self.signals, context, shares) > 0 if self._grids else self._zero > 0

    def _settle(
        self,
        command: Command,
        before: dict[str, Signals],
        context: Context,
        shares: dict[str, Array],
        islanded: Array | None,
    ) -> dict[str, Signals]:
        """The signals of a step. Inverters that follow curves take several tries at it."""
        if not (curves := command.curves):
            return self._try(command, before, context, shares, islanded, {})

        def outcome(voltages: Mapping[str, Array]) -> dict[str, Signals]:
            responses = {name: own.response(self._components[name], voltages[name]) for name, own in curves.items()}
            fresh = replace(context, power_kw={}, reactive_kvar={})
            return self._try(command, before, fresh, shares, islanded, responses)

        return settled(curves, {name: before[name]["voltage_pu"] for name in curves}, outcome, self._read_voltage)

    def _read_voltage(self, name: str, voltage_pu: Array) -> Array:
        """What a component's sensors make of its voltages within the step to be decided."""
        if self.measured is self.signals:
            return voltage_pu
        shown, true = self.measured[name]["voltage_pu"], self.signals[name]["voltage_pu"]
        return np.where(self.stress.lags(f"{name}.voltage_pu", self.t), shown, voltage_pu + (shown - true))

    def _try(
        self,
        command: Command,
        before: dict[str, Signals],
        context: Context,
        shares: dict[str, Array],
        islanded: Array | None,
        responses: Mapping[str, Response],
    ) -> dict[str, Signals]:
        """One try at a step: clip each request to its limits, balance the network, and advance each component."""
        t, stress, power = self.t, self.stress, context.power_kw
        capacities = stress.shares("capacity", t)
        outage = in_outage(self._supply, before, context, shares) if self._watches_outages else None
        signals: dict[str, Signals] = {name: {} for name in self.plant.components}
        limits, reach = {}, {}
        shed: dict[str, Array] = {}
        network, switching = self.network, None
        without_grid: Mapping[str, Array] = {}
        if self._has_buses:
            before, switching = self._switch(command, before)
            if outage is not None and self._grids:
                out = {name: in_outage({name: self._supply[name]}, before, context, shares) for name in self._grids}
                without_grid = network.cut_off(switching, {name: to_numpy(each) == 0 for name, each in out.items()})
                outage = np.hstack([to_numpy(outage), *without_grid.values()]).max(axis=1, keepdims=True)

        for name, component in self._components.items():
            own = signals[name] = dict(before[name])
            if outage is not None and "_outage" in own:
                own["_outage"] = without_grid.get(name, outage)
            if name in capacities:
                own["_capacity_share"] = capacities[name]
            low, high = component.limits(own, context)
            if name in shares and not component.passive:
                low, high = component.derate(low, high, shares[name])
            if command.relays and component.bus_role == "grid":
                low = low * (component.export_price_in(context) >= 0)
            wanted, cut_off = self._request(name, own, context, command, shed)
            if name in responses:
                _, least, most = responses[name]
                low, high, wanted = (np.clip(value, least, most) for value in (low, high, wanted))
            limits[name] = low, high
            feasible = component.project(wanted, low, high)
            power[name] = own["setpoint_kw"] = self.projected(name, wanted, feasible) if self.projected else feasible
            own["clipped_kw"] = wanted - feasible
            if cut_off is not None:
                low, high = np.where(cut_off, power[name], low), np.where(cut_off, power[name], high)
            if name in shares and component.passive:
                power[name], low, high = (value * shares[name] for value in (power[name], low, high))
            reach[name] = low, high
            if name in self._prioritised:
                own["shed"] = self._shed_share(name, own, command)
                shed[name] = own["shed"] * sheddable_kw(component, power[name])

        requested = dict(power)
        injections = network.inject(power, reach, limits)
        injections.projected, injections.switching = self.projected, switching
        if outage is not None:
            injections.outage, injections.shed = outage > 0, shed
        reactive = partial(self._reactive, command, signals, shares, responses)
        flow, context.reactive_kvar = network.settle(injections, command, shares, islanded, reactive)

        for name, component in self._components.items():
            own = signals[name]
            own["power_kw"] = power[name]
            if power[name] is not requested[name]:
                own["setpoint_kw"] = own["setpoint_kw"] + (power[name] - requested[name])
            if name in shed:
                own["shed_kw"] = injections.shed[name]
            if name in context.reactive_kvar:
                own["reactive_kvar"] = context.reactive_kvar[name]
            context.stream, context.voltage_pu = self._streams[name], network.voltage_at(flow, name)
            if self._has_buses:
                own["voltage_pu"] = context.voltage_pu
            own |= component.advance(own, context, power[name])
        for name in self._users_own:
            for key, value in signals[name].items():
                if np.ndim(value) == 1:
                    check_shape(f"components.{name}: its signal {key}", value, self.n, self._components[name].count)

        signals["bus"] = network.signals(injections, flow, signals, self._hours)
        if outage is not None:
            signals["bus"]["outage_hours"] = (before["bus"]["outage_hours"] + self._hours) * outage
        if self._has_buses:
            signals["network"] = network.readings(flow, before["network"])
        signals["series"] = before["now"]
        return signals

    def _reactive(
        self,
        command: Command,
        signals: Mapping[str, Signals],
        shares: Mapping[str, Array],
        responses: Mapping[str, Response],
        power: Mapping[str, Array],
    ) -> dict[str, Array]:
        """The components' reactive powers, given their active powers."""
        found: dict[str, Array] = {}
        for name, component in self._components.items():
            asked = command.reactive_kvar.get(name)
            if name in command.reactive_share:
                taken = command.reactive_share[name] * self._net_load(component, found)
                asked = taken if asked is None else asked + taken
            if asked is not None:
                if self._has_buses and np.isnan(to_numpy(asked)).any():
                    raise InputError(f"the reactive power requested of components.{name} is NaN")
                asked = self.stress.reactive(name, self.t, asked, signals[name])
                asked = asked * signals[name]["in_service"] if name in self.failures.rates else asked
            if name in responses:  # it needs no command, so no silence stops it
                asked = responses[name].kvar
            if (kvar := component.reactive(power[name], asked)) is not None:
                found[name] = kvar * (shares[name] > 0) if self._has_buses and name in shares else kvar
        return found

    def _switch(self, command: Command, before: dict[str, Signals]) -> tuple[dict[str, Signals], Switching]:
        """The signals with the switches in this step's positions, and the state that this leaves the network in.

        A switch that has tripped is open, and then returns to the position that it was last given.
        """
        tripped, closed, moved = self.stress.tripped(self.t), {}, {}
        for name in self._switches:
            own = before[name]
            given = to_numpy(command.closed.get(name, own["_commanded"])) + self._zero
            if np.isnan(given).any():
                raise InputError(f"the position requested of components.{name} is NaN")
            for silent, holds in self.stress.silences(name, self.t):
                given = np.where(silent, own["_commanded"] if holds else self._components[name].closed, given)  # type: ignore[attr-defined]
            commanded = given >= 0.5
            closed[name] = commanded & ~tripped[name] if name in tripped else commanded
            operations = np.abs(commanded - own["_commanded"])
            moved[name] = own | {"closed": closed[name] * 1.0, "_commanded": commanded * 1.0, "operations": operations}
        return before | moved, Switching(closed, tripped)

    def _shed_share(self, name: str, own: Signals, command: Command) -> Array:
        """The share of a load's sheddable part that is switched off."""
        share = np.minimum(np.maximum(command.shed.get(name, 0.0) + self._zeros[name], 0.0), 1.0)
        for silent, holds in self.stress.silences(name, self.t):
            share = np.where(silent, own["shed"] * holds, share)
        return share

    def _request(
        self, name: str, own: Signals, context: Context, command: Command, shed_kw: Mapping[str, Array]
    ) -> tuple[Array, Array | None]:
        """The power a component goes for, and the worlds in which the controller's balancing cannot reach it."""
        component, setting = self._components[name], command.setting.get(name)
        silences = self.stress.silences(name, self.t) if self.stress.stressors else []
        if setting is not None:
            for silent, _ in silences:
                setting = np.where(silent, own["setting"], setting)
            own["setting"] = setting = np.clip(setting + self._zeros[name], *component.ranges()["setting"])
        wanted = command.power_kw.get(name)
        if name in command.share:
            served = context.power_kw | {load: context.power_kw[load] + kw for load, kw in shed_kw.items()}
            taken = command.share[name] * self._net_load(component, served)
            wanted = taken if wanted is None else wanted + taken
        elif wanted is None:
            wanted = component.request(own, context, setting)
        cut_off = None
        for silent, holds in silences if setting is None else ():
            wanted = np.where(silent, own["setpoint_kw"] if holds else component.request(own, context, None), wanted)
            if name not in map(component_of, self.plant.bus.order):  # the bus's own order works locally
                cut_off = silent if cut_off is None else cut_off | silent
        return wanted + self._zeros[name], cut_off

    def _net_load(self, component: Component, power: Mapping[str, Array]) -> Array:
        """What a unit's share refers to: its own household's net load, or else its part of the site's."""
        passive = [kw for name, kw in power.items() if self._components[name].passive]
        alike = [kw for kw in passive if kw.shape[1] == component.count > 1]
        return -sum(alike, self._zero) if alike else -sum(map(total, passive), self._zero) / component.count

    def _upcoming(self, t: Array) -> dict[str, Signals]:
        clock = self.feed.clock(t) | {"progress": t / self.length}
        return {"now": self.stress.series(self.feed.at(t), t), "clock": clock}

    def outlook(self, steps: int, *, stressed: bool) -> Outlook:
        """The next steps, from the one to be decided, with or without the stressors to come."""
        t = self.t + np.arange(steps)[:, None, None]
        series = {name: self.feed.ahead(name, t) for name in self.plant.series}
        if not stressed:
            return Outlook(series, self.feed.clock(t), {}, {})
        power, capacity = (self.stress.shares(what, t) for what in ("power", "capacity"))
        outlook = Outlook(self.stress.series(series, t), self.feed.clock(t), power, capacity, self.stress.tripped(t))
        if self.failures.rates and self.failures.enabled is not False:
            power |= in_service(self._faults_ahead(outlook), power)
        return outlook

    def _faults_ahead(self, outlook: Outlook) -> Faults:
        """Whether each unit is in service in the steps of an outlook. Starts outside outages are taken to succeed."""
        faults, steps = self.signals, []
        for at in range(len(outlook.clock["hour"])):
            inputs, clock, shares = (
                {name: values[at] for name, values in each.items()}
                for each in (outlook.series, outlook.clock, outlook.power_share)
            )
            context = Context(self._hours, inputs, clock, self.seeds, self.t < 0)
            steps.append(faults := self._faults(faults, context, shares, self.t + at))
        return {name: {"in_service": np.stack([step[name]["in_service"] for step in steps])} for name in faults}

    def day_before(self, series: str) -> Array:
        """A series in the day before each episode, as a site's meters would have it, (steps, worlds, units).

        It is NaN where that day is not among the split's measured days. Reading it is no foresight.
        """
        return self.feed.day_before(series)

    def may_fall_short(self, *, can_end: bool) -> bool:
        """Whether the loads can draw more than the bus's order can always supply. It tells nothing of an episode.

        Where an episode `can_end` early, nothing is supplied after that.
        """
        site = self.plant, self.timeline, self.stress
        return (0.0 if can_end else firm_kw(*site)) < peak_kw(*site)

    def replicas(self, world: int, n: int) -> Simulator:
        """`n` worlds at the start of one world's episode, with its stressors. Running them is full foresight."""
        assert self.episodes is not None
        copies = Simulator(self.plant, self.timeline, n, *self._stressors)
        copies.failures.enabled = bool(np.broadcast_to(self.failures.enabled, (self.n, 1))[world, 0])
        copies.failures.seeds = None if self.failures.seeds is None else self.failures.seeds[np.full(n, world)]
        copies.reset(self.episodes[np.full(n, world)])
        return copies

    def __deepcopy__(self, memo: dict[int, Any]) -> Simulator:
        """A branch that continues as this one would. It shares the settings and the data, which never change."""
        shared = (
            self.plant,
            self.timeline,
            self.network,
            self.episodes,
            self._stressors,
            self._components,
            self._supply,
        )
        for value in (*shared, self._zeros, self._zero, *self.stress.stressors, *self.feed.read_only()):
            memo.setdefault(id(value), value)
        memo[id(self)] = branch = object.__new__(type(self))
        vars(branch).update(copy.deepcopy(vars(self), memo))
        return branch

    def get_state(self) -> dict[str, Any]:
        """A copy of everything that changes."""
        own = {key: getattr(self, key) for key in ("t", "length", "seeds", "signals", "measured")}
        return copy.deepcopy({"own": own, "feed": self.feed.state(), "stress": self.stress.state()})

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from `get_state`."""
        state = copy.deepcopy(state)
        vars(self).update(state["own"])
        _write(self.feed.state(), state["feed"])
        _write(self.stress.state(), state["stress"])


def start_signals(plant: Plant, network: Network, context: Context, failures: Failures) -> dict[str, Signals]:
    """The signals of the components, the bus and the series before the first step."""
    signals: dict[str, Signals] = {}
    faults = failures.start(context.seeds)
    for name, component in plant.components.items():
        zeros = np.zeros((len(context.seeds), component.count))
        context.stream = plant.stream(name)
        own = {"power_kw": 0.0, "clipped_kw": 0.0} | component.start(context) | faults.get(name, {})
        own["setpoint_kw"] = own["power_kw"]
        if component.reactive(zeros, None) is not None or (plant.network and component.forms_grid()):
            own["reactive_kvar"] = 0.0
        signals[name] = {key: value if np.ndim(value) > 2 else value + zeros for key, value in own.items()}
    injections = network.inject({name: signals[name]["power_kw"] for name in plant.ranked()}, {}, {})
    bus = network.signals(injections, flow := network.solve(injections, {}), signals, 0.0)
    if plant.network:
        for name in plant.components:
            signals[name].setdefault("voltage_pu", network.voltage_at(flow, name))
        signals["network"] = network.readings(flow, None)
    if plant.watches_outages:
        bus["outage_hours"] = np.zeros((len(context.seeds), 1))
    return signals | {"bus": bus, "series": dict(context.inputs)}


def example_signals(plant: Plant) -> dict[str, Signals]:
    """Every signal in one world, with made-up values. It reads no data, and serves to check names and shapes."""
    one = np.ones((1, 1))
    inputs = {name: np.ones((1, width)) for name, width in plant.widths().items()}
    clock = dict.fromkeys((*CLOCK, "progress"), one)
    context = Context(plant.hours, inputs, clock, one.astype(np.uint64), one < 0)
    return start_signals(plant, plant.build_network(), context, Failures(plant)) | {"now": inputs, "clock": clock}


def _merge(fresh: Array, new: dict[str, Signals], old: dict[str, Signals]) -> dict[str, Signals]:
    """New signals in the fresh worlds, and the old ones elsewhere."""
    return {
        owner: {
            key: np.where(fresh.reshape(-1, *[1] * (value.ndim - 1)), value, old[owner][key])
            for key, value in own.items()
        }
        for owner, own in new.items()
    }


def _write(target: dict[str, Any], source: Mapping[str, Any]) -> None:
    for key, value in source.items():
        if isinstance(value, dict):
            _write(target[key], value)
        elif key in target:
            target[key][...] = value
        else:
            target[key] = value
