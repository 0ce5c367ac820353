"""An appliance that runs a fixed cycle once within a daily window."""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.base import TINY_KW, Context, Extreme, Signals
from marl_grid.components.builder import Builder
from marl_grid.components.flexible_demand import FlexibleDemand
from marl_grid.components.linear import Linear
from marl_grid.core import draws
from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array, InputError
from marl_grid.core.times import Hours
from marl_grid.profiles.clock import hours_until

MAX_CYCLE_HOURS = 12
_ROUNDING = 1e-9


class Appliance(FlexibleDemand):
    """A washing machine, a dishwasher or a batch process: a cycle that runs once a day and cannot be interrupted.

    A waiting appliance starts when it is asked for more than half the power of its first step. Without a command, it
    starts as soon as its window opens. At the last moment that lets it finish in time, it starts whatever is commanded.
    The power that it draws counts as demand, as a load's does.
    """

    cycle: list[tuple[Hours, Annotated[float, Field(ge=0)]]] = Field(min_length=1, max_length=200)
    """The phases of the cycle, each a duration and a power in kW, such as `[[30min, 2], [1h, 0.2]]`."""
    window: tuple[Hours, Hours]
    """The time of day from which the cycle may start, and the time by which it must be done, such as `[18:00, 07:00]`.
    The second time may be on the next day."""
    opening_spread: Hours = 0.0
    """The longest delay of the window's opening, such as `2h`. Each unit draws its delay uniformly for each day."""
    run_share: float = Field(1, gt=0, le=1)
    """The share of days on which the cycle has to run."""
    missed_price: float = Field(gt=0)
    """The cost per kWh of the cycle that the appliance cannot draw because it has failed or is derated. Keep it above
    every energy price, or a failure saves money."""

    signal_units = {
        **dict.fromkeys(("waiting", "running"), "0 or 1"),
        **dict.fromkeys(("slack_hours", "elapsed_hours"), "h"),
        "runs": "cycles",
        "missed_kwh": "kWh",
        "skipped_cost": "{currency}",
    }
    observed = ("waiting", "slack_hours", "running")
    runs_on_tensors = True

    @model_validator(mode="after")
    def _cycle_fits(self) -> Self:
        if max(self.window) > 24:
            raise InputError("window must be two times of day, up to 24:00. An end before the start is on the next day")
        if min(hours for hours, _ in self.cycle) <= 0 or self.cycle[0][1] <= 0:
            raise InputError("each phase of the cycle needs a duration, and the first one a power above 0")
        if self.cycle_hours > MAX_CYCLE_HOURS:
            raise InputError(f"the cycle lasts {self.cycle_hours:g} hours, and the limit is {MAX_CYCLE_HOURS}")
        if self.cycle_hours > (room := self._window_hours - self.opening_spread) + _ROUNDING:
            less = ", less its opening_spread," * bool(self.opening_spread)
            raise InputError(f"the cycle lasts {self.cycle_hours:g} hours, but the window{less} only {max(room, 0):g}")
        return self

    @property
    def cycle_hours(self) -> float:
        """How long its cycle lasts."""
        return sum(hours for hours, _ in self.cycle)

    @property
    def _window_hours(self) -> float:
        return (self.window[1] - self.window[0]) % 24 or 24.0

    def _cycle_steps(self, hours: float) -> int:
        return max(math.ceil(self.cycle_hours / hours - _ROUNDING), 1)

    def _cycle_kw(self, elapsed_hours: Any, hours: float) -> Any:
        """The cycle's mean power in a step that begins so long after its start."""
        xp, energy, begins = self.array_namespace(elapsed_hours), 0.0, 0.0
        for length, kw in self.cycle:
            overlap = xp.minimum(elapsed_hours + hours, begins + length) - xp.maximum(elapsed_hours, begins)
            energy, begins = energy + kw * xp.maximum(overlap, 0.0), begins + length
        return energy / hours

    def _opening(self, context: Context, step: int) -> tuple[Array, Array]:
        """Whether a window opens with a step, 0 or 1 from the context's, and the steps that it can then still wait.

        Step 0 is an episode's first, and takes a window that is already open too. A run belongs to the episode that
        holds the middle of its window, and is done by that episode's end if there is room.
        """
        clock = {key: to_numpy(value) for key, value in context.clock.items()}  # the calendar has no gradient
        earliest, steps = self.window[0] % 24 or 24.0, self._cycle_steps(context.hours)
        opens, slack = np.zeros((1, 1), dtype=bool), np.zeros((1, 1))
        for days_ago in (1, 0):
            day = draws.derive(context.seeds, "appliance", clock["day"].astype(int) - days_ago + 2**20)
            later, chance = draws.uniform(day, context.stream, np.arange(2 * self.count).reshape(-1, 2).T[:, None])
            times = earliest + later * self.opening_spread, np.array(earliest + self._window_hours)
            begin, end = (hours_until(hour - 24 * days_ago, clock) / context.hours - step for hour in times)
            first = np.ceil(begin - _ROUNDING)
            middle = np.maximum(np.floor((begin + end) / 2 + _ROUNDING), first)
            due = (first == 0 if step else first <= 0) & (middle >= 0) & (middle < context.steps_left)
            due &= chance < self.run_share
            latest = np.minimum(np.floor(end + _ROUNDING), context.steps_left) - steps
            opens, slack = opens | due, np.where(due, np.maximum(latest, 0.0), slack)
        return opens, slack

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-max(kw for _, kw in self.cycle), 0.0)}

    def start(self, context: Context) -> Signals:
        opens, slack = self._opening(context, 0)
        at_rest = dict.fromkeys(("running", "elapsed_hours", "runs", "missed_kwh", "skipped_cost"), 0.0)
        return at_rest | {"waiting": opens * 1.0, "slack_hours": slack * context.hours}

    def limits(self, own: Signals, context: Context) -> tuple[Any, Any]:
        """Its power is one of the two, and nothing between."""
        xp, power = self.array_namespace(own["waiting"]), -self._cycle_kw(own["elapsed_hours"], context.hours)
        must = self._must_run(own, context)
        return xp.where(must | (own["waiting"] > 0.5), power, 0.0), xp.where(must, power, 0.0)

    def _must_run(self, own: Signals, context: Context) -> Array:
        return (own["running"] > 0.5) | ((own["waiting"] > 0.5) & (own["slack_hours"] < context.hours / 2))

    def request(self, own: Signals, context: Context, setting: Array | None) -> Any:
        return self.limits(own, context)[0]

    def project(self, power_kw: Any, low: Any, high: Any, *, balancing: bool = False) -> Array:
        if hasattr(type(power_kw), "on_host"):  # the arrays of `gradient`, which only what an action moves is made of
            raise InputError(
                f"gradient cannot learn when a component of type {self.type} starts, which is a yes or a no. "
                "Use ppo, mappo, td3, sac or dqn, or take it out of the agents' actions and of bus.order"
            )
        return self.array_namespace(power_kw, low, high).where(power_kw < (low + high) / 2, low, high)

    def demand(self, power_kw: Array) -> tuple[Array, Array] | None:
        drawn = self.array_namespace(power_kw).maximum(-power_kw, 0.0)
        return drawn, drawn

    def peak_demand_kw(self, highest: Extreme) -> float:
        return -self.ranges()["power_kw"][0]

    def advance(self, own: Signals, context: Context, power_kw: Array) -> Signals:
        xp, hours = self.array_namespace(power_kw), context.hours
        active = self._must_run(own, context) | (power_kw < -TINY_KW)
        missed = xp.where(active, xp.maximum(self._cycle_kw(own["elapsed_hours"], hours) + power_kw, 0.0), 0.0) * hours
        running = active & (own["elapsed_hours"] + hours < (self._cycle_steps(hours) - 0.5) * hours)
        waits, (opens, slack) = (own["waiting"] > 0.5) & ~active, map(xp.asarray, self._opening(context, 1))
        return {
            "waiting": xp.where(waits | opens, 1.0, 0.0),
            "slack_hours": xp.where(waits, xp.round(own["slack_hours"] / hours) - 1, slack) * hours,
            "running": xp.where(running, 1.0, 0.0),
            "elapsed_hours": xp.where(running, own["elapsed_hours"] + hours, 0.0),
            "runs": own["runs"] + xp.where(active, own["waiting"], 0.0),
            "missed_kwh": own["missed_kwh"] + missed,
            "skipped_cost": missed * self.missed_price,
        }

    def formulate(self, builder: Builder) -> Linear:
        """A binary start[t] for each step of each window w, and the cycle c[k] that follows it.

            sum(start[t] for t in w) + deferred[w] = 1
            -p[t] = sum(min(c[k], rating[t]) * start[t-k] for k)
            cost += missed_price * sum(c[k] * start[t-k] for k) * hours, less what it takes

        A window that outlasts the plan may be `deferred`. What is left to run after the plan's end is bought at the
        lowest import price in the plan. A plan on a forecast draws the windows that have not opened from a fixed seed.
        """
        own, hours, zeros = builder.own, builder.hours, np.zeros((builder.steps, self.count))
        rating = -self.ranges()["power_kw"][0] * builder.rating_share + zeros
        t, cycle = np.arange(builder.steps)[:, None], self._cycle_kw(np.arange(self._cycle_steps(hours)) * hours, hours)
        now = own["waiting"] > 0.5, np.maximum(np.round(own["slack_hours"] / hours), 0.0)
        coming = self._opening(builder.context, 1)
        opens, slack = (np.vstack([first, later[:-1]]) for first, later in zip(now, coming, strict=True))
        latest = np.maximum.accumulate(np.where(opens, t + slack, -1), axis=0)
        start = builder.variables(0.0, (t == latest) | ((t < latest) & (rating > TINY_KW)), integer=True)

        first, unit = np.nonzero(opens)
        cheapest = float(builder.import_price().min())
        if len(first):
            last = first[:, None] + slack[first, unit, None]
            step = first[:, None] + np.arange(int(min(slack[first, unit].max(), builder.steps)) + 1)
            within = (step <= last) & (step < builder.steps)
            deferred = builder.variables(0.0, last >= builder.steps, rows=len(first))
            started = start.sums(np.minimum(step, builder.steps - 1), unit[:, None], within * 1.0)
            builder.require(started + deferred, 1.0, 1.0)
            builder.minimise(deferred * (cycle.sum() * hours * cheapest), "steering")
            builder.minimise(deferred, "tie")
        builder.minimise(start * (t / builder.steps), "tie")

        under_way = self._cycle_kw(own["elapsed_hours"] + t * hours, hours) * (own["running"] > 0.5)
        taken, missed = Linear.of(np.minimum(under_way, rating)), Linear.of(np.maximum(under_way - rating, 0.0))
        began = start
        for age, kw in enumerate(cycle):
            taken, missed = taken + began * np.minimum(kw, rating), missed + began * np.maximum(kw - rating, 0.0)
            if not builder.ends_episode:
                builder.minimise(start * ((t + age >= builder.steps) * kw * hours * cheapest), "steering")
            began = began.before(0.0)
        builder.minimise(missed * (self.missed_price * hours), "counted" if builder.scores_cost else "steering")
        return -taken

    def metrics(self, name: str) -> dict[str, tuple[str, str]]:
        """A trace has the mean of the units' counters, so the count turns those into sums."""
        return {
            "appliance_kwh": (f"-{name}.power_kw", "energy"),
            "appliance_runs": (f"{name}.runs * {self.count}", "last"),
            "appliance_missed_kwh": (f"{name}.missed_kwh", "last"),
        }
