"""Checks across the parts of a scenario, and messages that name the field."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from pydantic import ValidationError

from marl_grid.components.base import Component, Signals
from marl_grid.components.grid import Grid
from marl_grid.core.base import InputError, unknown
from marl_grid.profiles.timeline import Timeline
from marl_grid.profiles.units import PRICE, canonical
from marl_grid.sim.plant import Plant
from marl_grid.sim.simulator import example_signals
from marl_grid.task.agent import AgentSpec
from marl_grid.task.terms import Metric, Term

_NEEDED_UNITS = {"profile": "kW", "kw": "kW", "c": "degC", "temperature": "degC", "irradiance": "W/m2", "price": PRICE}
"""The unit that a series must have, by the last word of the built-in component's setting that names it."""


def explain(error: ValidationError) -> InputError:
    """Pydantic's first few complaints, each behind the path of its field."""
    lines: dict[str, str] = {}
    for item in error.errors():
        path = ".".join(
            str(key) for key in item["loc"] if "[" not in str(key) and key not in ("float", "str", "constrained-float")
        )
        message = item["msg"].removeprefix("Value error, ")
        if item["type"] == "missing":
            message = "this field is required"
        elif item["type"] != "value_error":
            message = f"{message[0].lower()}{message[1:]}, not {str(item['input'])[:60]}"
        if item["type"] == "value_error" and any(line.endswith(message) for line in lines.values()):
            continue  # both ends of a range that was given as one value
        lines.setdefault(path, f"{path}: {message}" if path else message)
    return InputError("\n".join(list(lines.values())[:5]))


@contextmanager
def at(where: str) -> Iterator[None]:
    """Put the name of a field or file before any complaint about it."""
    try:
        yield
    except ValidationError as error:
        raise InputError(f"{where}: {explain(error)}") from None
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None


def signal_names(signals: Mapping[str, Signals]) -> set[str]:
    """The public signals, as `owner.name`."""
    return {f"{owner}.{key}" for owner, own in signals.items() for key in own if key[0] != "_"}


def check_task(
    plant: Plant, agents: Mapping[str, AgentSpec], endings: Mapping[str, Term], metrics: Mapping[str, Metric]
) -> set[str]:
    """Check everything that refers to signals and components, and return the names of the signals."""
    signals = example_signals(plant)
    names = signal_names(signals)
    _check_declarations(plant, signals)
    for name, ending in endings.items():
        with at(f"endings.{name}"):
            _width(ending, signals, names)
    after = signals | {"ending": dict.fromkeys(endings, np.zeros((1, 1)))}
    after_names = signal_names(after)
    for name, metric in metrics.items():
        with at(f"metrics.{name}"):
            _known(metric.names(), {name for name in after_names if not name.startswith("now.")})
            if metric.block is not None and round(metric.block / plant.hours) < 1:
                raise InputError("a block must last at least one step")
            for text in filter(None, (metric.signal, metric.baseline)) if metric.by_unit else ():
                _width(Term(signal=text), after, after_names)
    for name, agent in agents.items():
        with at(f"agents.{name}.act"):
            for action in agent.act:
                action.resolved(plant)
            count = agent.count(plant)
        check_observations(plant, name, agent, signals)
        for key, reward in agent.reward.items():
            with at(f"agents.{name}.reward.{key}"):
                if (width := _width(reward, after, after_names)) not in (1, count) and count > 1:
                    raise InputError(f"it has {width} units, but there are {count} agents")
    _check_ownership(agents)
    return names


def check_observations(plant: Plant, name: str, agent: AgentSpec, signals: Mapping[str, Signals]) -> None:
    """Refuse observations that the plant cannot give."""
    names = signal_names(signals)
    for key, term in agent.observe.items():
        with at(f"agents.{name}.observe.{key}"):
            if (width := _width(term, signals, names)) not in (1, agent.count(plant)):
                raise InputError(f"it has a value for each of {width} units: wrap it in total() or mean()")
            if term.forecast and not term.looks_ahead and term.reach * plant.hours > 24 + 1e-9:
                raise InputError("a persistence forecast reaches at most a day ahead")
    with at(f"agents.{name}"):
        agent.features()


def _check_declarations(plant: Plant, signals: Mapping[str, Signals]) -> None:
    """Refuse a component whose class declares its signals and leaves one out, or names one that it does not make."""
    for name, part in plant.components.items():
        made, kind = {key for key in signals[name] if key[0] != "_"}, type(part)
        named = part.tariff.signals() if isinstance(part, Grid) and part.tariff else ()
        if "signal_units" in vars(kind) and (missing := sorted(made - {*kind.declared_units(), *named})):
            raise InputError(f"components.{name}: {kind.__name__}.signal_units lacks the signal {missing[0]!r}")
        charge = part.live_limits().charge
        with at(f"components.{name}"):
            _known([*part.objective_signals.values(), *(part.tracking_signals or ())], made)
            _known([charge.signal] if charge else [], made)


def _known(used: Collection[str], names: Collection[str]) -> None:
    """Refuse a signal that is not among the names."""
    for name in sorted(used):
        if name not in names:
            raise unknown("signal", name, names)


def _width(term: Term, signals: Mapping[str, Signals], names: Collection[str]) -> int:
    """The number of units for which a term has a value. A term that cannot be computed is refused."""
    _known(term.names(), names)
    function = term.compile()
    try:
        with np.errstate(all="ignore"):
            shape = np.shape(function(signals))
    except (ArithmeticError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot compute {term.source}: {type(error).__name__}: {error}") from None
    if len(shape) not in (0, 2):
        raise InputError(f"{term.source} must give an array (worlds, units), not one of {len(shape)} dimensions")
    return shape[1] if shape else 1


def _check_ownership(agents: Mapping[str, AgentSpec]) -> None:
    """Refuse a component with two agents, and a policy that is shared by agents which differ."""
    owners: dict[str, str] = {}
    policies: dict[str, str] = {}
    for name, agent in agents.items():
        for component in agent.components + ["the balancing order" for action in agent.act if action.modes]:
            if owners.setdefault(component, name) != name:
                raise InputError(f"agents: {component} has two agents, {owners[component]} and {name}")
        targets = [(action.component, action.channel, action.kind == "share") for action in agent.act]
        if len(set(targets)) < len(targets):
            raise InputError(f"agents.{name}.act: two parts command the same thing")
        first = policies.setdefault(agent.policy or name, name)
        for what, mine, theirs in zip(
            ("actions", "observations", "differences"), _likeness(agent), _likeness(agents[first]), strict=True
        ):
            if mine != theirs:
                raise InputError(
                    f"agents {first} and {name} cannot share the policy {agent.policy or name!r}: their {what} differ"
                )


def _likeness(agent: AgentSpec) -> tuple[object, ...]:
    actions = [(action.kind, action.channel, action.choices) for action in agent.act]
    return actions, [(key, term.window) for key, term in agent.observe.items()], agent.differences


def needed_unit(component: Component, setting: str) -> str | None:
    """The unit of a series that a setting names. A class of the user's own has only the `series_units` it declares."""
    if declared := getattr(component, "series_units", {}).get(setting):
        return declared
    return None if ":" in component.type else _NEEDED_UNITS.get(setting.rpartition("_")[2])


def check_values(plant: Plant, timeline: Timeline) -> None:
    """Refuse a series in the wrong unit, and let each component look at the values of its series."""
    for name, component in plant.components.items():
        with at(f"components.{name}"):
            for key, series in component.series().items():
                found, needed = timeline.units.get(series), needed_unit(component, key)
                if found and needed and canonical(found) != canonical(needed):
                    raise InputError(
                        f"{key} must be in {needed}, but series.{series} is in {found}. "
                        f"Name another series, or convert this one and give it `unit: {needed}`"
                    )
            component.check(
                {key: timeline.tables[series] for key, series in component.series().items()}, plant.currency
            )
