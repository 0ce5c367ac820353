"""The contract between the simulator and a network."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from marl_grid.components.base import Signals
from marl_grid.core.base import Array
from marl_grid.network.orders import BalancingCommand, Order

if TYPE_CHECKING:
    from marl_grid.network.layout import Layout

Limits = Mapping[str, tuple[Any, Any]]
"""The lowest and the highest power in kW, by component."""
Reactive = Callable[[Mapping[str, Array]], dict[str, Array]]
"""Gives the components' reactive powers at some active ones."""


class Switching(NamedTuple):
    """What differs in a step from the network as the scenario describes it. Each value is a mask (worlds, 1)."""

    closed: Mapping[str, Array]
    """By switch that takes commands."""
    tripped: Mapping[str, Array]
    """By line, transformer or switch that a stressor opens."""


@dataclass(slots=True)
class Injections:
    """The components' powers in one step, while the network balances them."""

    power_kw: dict[str, Array]
    """By component, (worlds, units). Balancing replaces the arrays of the components that it moves."""
    imbalance_kw: Array
    """Supply minus demand, (worlds, 1). Balancing keeps it up to date."""
    reach: Limits
    """The range in which an order can move each component. One that no command reaches has none."""
    limits: Limits
    """The feasible range of each component."""
    balancers: Any = 0.0
    """The length of the balancing order that was used, (worlds, 1)."""
    projected: Callable[[str, Array, Array], Array] | None = None
    """The simulator's `projected`, for the stores that an order moves."""
    outage: Array | None = None
    """Where the site's main supply is out, (worlds, 1). It is None on a site where that changes nothing."""
    shed: dict[str, Array] = field(default_factory=dict)
    """By load, the power that a command switches off. Balancing replaces it by all that the load goes without."""
    shed_kw: Any = 0.0
    """The sheddable load that is switched off, (worlds, 1). While the bus is balanced, the imbalance leaves it out."""
    switching: Switching | None = None


@dataclass(slots=True)
class PowerFlow:
    """The state of a network after balancing."""

    imbalance_kw: Array
    """Supply minus demand and losses, (worlds, 1). A deficit is unserved."""
    voltage_pu: Array
    """The voltage of each bus, (worlds, buses), or a value that broadcasts to that."""
    flow_kw: Array
    """The active power in each branch, (worlds, branches), or a value that broadcasts to that."""


class Network(ABC):
    """Joins a plant's components. It holds no state, so copies of a simulator share it.

    In each step the simulator calls `inject`, `settle` and `signals`, in that order.
    """

    layout: Layout | None = None
    """The buses and branches, or None for a single bus."""

    def settle(
        self,
        injections: Injections,
        command: BalancingCommand,
        shares: Mapping[str, Array],
        islanded: Array | None,
        reactive: Reactive,
    ) -> tuple[PowerFlow, dict[str, Array]]:
        """`balance` the injections and `solve` for them. Returns that flow, and the components' reactive powers."""
        self.balance(injections, command, shares, islanded)
        reactive_kvar = reactive(injections.power_kw)
        return self.solve(injections, reactive_kvar), reactive_kvar

    def cut_off(self, switching: Switching, working: Mapping[str, Array]) -> dict[str, Array]:
        """With a `layout`: by component, 1 for the units that none of the `working` grids reaches, and else 0."""
        raise NotImplementedError

    def readings(self, flow: PowerFlow, before: Signals | None) -> Signals:
        """With a `layout`: the signals of `network`, from its state and its signals a step earlier."""
        raise NotImplementedError

    @abstractmethod
    def inject(self, power_kw: dict[str, Array], reach: Limits, limits: Limits) -> Injections:
        """The powers that the components aim for, with the imbalance that those leave."""

    @abstractmethod
    def balance(
        self, injections: Injections, command: BalancingCommand, shares: Mapping[str, Array], islanded: Array | None
    ) -> None:
        """Move the injections by the command's balancing order, and cut back what has no source or no use.

        `shares` has the share that stressors leave of components' ratings, and `islanded` marks the worlds whose grid
        is out, each (worlds, 1).
        """

    @abstractmethod
    def walk(self, injections: Injections, order: Order) -> None:
        """Let each component of an order in turn take as much of the imbalance as it can, and do nothing else."""

    @abstractmethod
    def solve(self, injections: Injections, reactive_kvar: Mapping[str, Array]) -> PowerFlow:
        """The imbalances, voltages and flows at the injections, and at the components' reactive powers."""

    @abstractmethod
    def voltage_at(self, flow: PowerFlow, name: str) -> Array:
        """The voltage in pu at a component's bus, (worlds, 1), or at that of each of its units."""

    @abstractmethod
    def signals(self, injections: Injections, flow: PowerFlow, owned: Mapping[str, Signals], hours: float) -> Signals:
        """The signals of `bus`, from the state of the network and the components' signals after a step."""
