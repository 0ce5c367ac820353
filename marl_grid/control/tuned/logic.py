"""The decisions of a tuned rule. This file stands alone, and needs only NumPy.

    stored = json.loads(Path("rule.json").read_text())
    rule = Rule(stored["site"], stored["numbers"])
    state = {}
    decision = rule.decide({name: reading(name) for name in rule.inputs}, state)

Call `decide` once in each step of the site's `step_hours`. `rule.inputs` names what it reads, with the units. Each
reading is a finite array of shape (worlds, units), and a real site is one world. The names are the simulator's:

- `COMPONENT.SIGNAL` and `bus.net_load_kw` are measurements of the step that has just ended, and so is `series.NAME`.
- `now.NAME` is a published value, such as a price, for the step to be decided.
- `forecast.NAME` has one column for each entry of `rule.ahead`: the published value that many steps from now.
- `clock.hour` (0 to 24), `clock.day_of_year` (from 1) and `clock.weekday` (0 on Monday) are the local time at
  which the step starts. `clock.month` and `clock.day` are any numbers that change with each month and each day.
- `GRID.paid_kw`, under a tariff, is the import that would raise none of the demand charges of the step to be decided.
- `present.net_load_kw` is the net load of the step to be decided. Only a site with modes reads it.

`state` is the rule's whole memory: a dictionary of arrays, which starts empty and which `decide` updates. It may be
saved and restored. `rule.outputs` names the components that can get a set-point.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

Values = Mapping[str, Any]
State = dict[str, Any]

HALF_LIFE_HOURS = 24
"""The age at which a reading counts half in a recent mean."""
KNOTS = (6, 12, 18)
"""The hours at which the level to keep may differ from its value at midnight. It is linear in between."""
EVE = 18
"""The hour from which the levels are those of the next day's weekday, since the night prepares for that day."""
_TINY_KW = 1e-6


class Decision(NamedTuple):
    """What to do in one step. Power into the bus is positive, so the grid's power is the import."""

    power_kw: dict[str, Any]
    """Set-points by component, (worlds, units). A balancing component that has none starts from 0 kW."""
    order: Any
    """An index into `rule.orders`, (worlds, 1). From their set-points, the components of that order take up the
    imbalance in turn. `name+` may only raise its power, and `name-` only lower it."""


class _Levels(NamedTuple):
    """Shares of the usable energy of a group of stores."""

    held: Any
    """What it holds back from everyday use."""
    filled: Any
    """What it is filled to from the grid."""
    refilled: Any
    """What it drifts up to."""
    cheap_hours: Any = 0.0
    """The time that is left for the filling."""


def darkness(day_of_year: Any) -> Any:
    """1 on 21 December and -1 on 21 June."""
    return np.cos((day_of_year + 10) * (2 * math.pi / 365))


class Rule:
    """A site's description and the rule's numbers. Each number may also be an array, (worlds, 1)."""

    def __init__(self, site: Values, numbers: Values) -> None:
        self._site, self._numbers, self._hours = site, numbers, site["step_hours"]
        self._stores, self._grid = site["stores"], site["grid"]
        self._fading = 1 - 0.5 ** (self._hours / HALF_LIFE_HOURS)
        self.inputs: dict[str, str] = site["inputs"]
        """The unit of each reading that `decide` needs, by name."""
        self.ahead: list[int] = sorted({int(hour / self._hours + 1e-9) for hour in range(24)})
        """The steps that a forecast is read for: one for each hour of the coming day."""
        self.orders: list[list[str]] = site["orders"]
        """The balancing orders that it chooses from."""
        commanded = (*site["followers"], *self._stores, *site["units"], *filter(None, [self._grid]))
        self.outputs: list[str] = [] if site["kind"] == "modes" else [part["name"] for part in commanded]
        """The components that can get a set-point."""

    def decide(self, readings: Values, state: State) -> Decision:
        """The decision for the next step."""
        kinds = {"grid": self._on_grid, "island": self._off_grid, "modes": self._pick_mode, "floating": self._follow}
        return kinds[self._site["kind"]](self._with_whole_prices(readings), state)

    def _with_whole_prices(self, readings: Values) -> Values:
        """The readings, with the grid's own prices added to its tariff's. One that is not published stays as it is."""
        whole: dict[str, Any] = {}
        for name, added in (self._grid or {}).get("added", {}).items():
            if name in readings and added:
                coming = added.replace("now.", "forecast.", 1) if isinstance(added, str) else added
                ahead = name.replace("now.", "forecast.", 1)
                whole |= {
                    name: readings[name] + _value(added, readings),
                    ahead: readings[ahead] + _value(coming, readings),
                }
        return {**readings, **whole} if whole else readings

    def _on_grid(self, readings: Values, state: State) -> Decision:
        """Either the stores serve the load (order 0), or they hold or raise their charge and the grid does (1)."""
        numbers, grid = self._numbers, self._grid
        need, charges = self._need(readings), self._charges(readings)
        levels = self._levels(readings, state)
        able, free, fill = {}, {}, {}
        for store in self._stores:
            name, (held, filled, refilled, cheap_hours) = store["name"], levels[store["group"]]
            charge = charges[name]
            able[name], free[name] = self._out_kw(store, charge), self._out_kw(store, charge - held)
            pace = self._hours / np.maximum(cheap_hours * numbers["spread"], self._hours)
            share = np.maximum((filled - charge) * pace, (refilled - charge) * min(self._hours, 1) * numbers["refill"])
            fill[name] = self._in_kw(store, np.minimum(share, 1 - charge))
        spare, stored = _sum(free.values()), _sum(able.values())
        cap, main = self._cap(readings, state, levels["main"], charges), self._main_charge(charges)
        room = np.inf if cap is None else np.maximum(cap - need, 0.0)
        for store in self._stores:  # a backup is never filled from the main stores
            if store["group"] == "backup":
                fill[store["name"]] = np.minimum(fill[store["name"]], room / store["count"])
            room = np.maximum(room - _sum([fill[store["name"]]]), 0.0)
        filling = _sum(fill.values())
        given = np.minimum(np.maximum(need, 0.0), spare)
        holds = (need + filling > given + _TINY_KW) & (stored + filling > spare + _TINY_KW)

        export_kw = _value(grid["export_kw"], readings)
        if grid["sells"]:
            sells = self._sells(readings, state) & (filling < _TINY_KW) & (main > numbers["sell_to"])
            surplus = _sum(self._out_kw(s, charges[s["name"]] - numbers["sell_to"]) for s in self._main())
            given = np.where(sells, np.maximum(given, np.minimum(np.minimum(surplus, spare), need + export_kw)), given)
            holds = holds | sells
        order = holds * 1
        if grid["exports"]:
            early = (readings["clock.hour"] < numbers["export_until"]) & (main >= numbers["export_above"])
            order = np.where(early & (need < 0) & ~holds, len(self.orders) - 1, order)

        power, left = {}, given
        for store in self._stores:
            name = store["name"]
            taken = np.minimum(left, whole := _sum([free[name]]))
            power[name] = (free[name] * (taken / np.maximum(whole, _TINY_KW)) - fill[name]) * holds
            left = left - taken
            if store["group"] == "backup":
                over = 0.0 if cap is None else np.maximum(need - cap, 0.0) / store["count"]
                gives = np.where(holds, np.maximum(np.minimum(able[name], over), power[name]), free[name] * (need > 0))
                power[name] = self._relieve(store, main, gives * (order < 2), power[name], ~holds & (need < 0))
        power[grid["name"]] = np.where(order == 2, -export_kw, 0.0 if cap is None else cap * (order == 1))
        if self._site["units"]:
            over = 0.0 if cap is None else (need - cap) * (main < numbers["shave_below"])
            dear = _value(grid["buy"], readings) > numbers["generate_above"] * self._site["units"][0]["price"]
            power |= self._dispatch(np.maximum(over, (need - given) * dear))
        return Decision(power, order)

    def _off_grid(self, readings: Values, state: State) -> Decision:
        """The generators start early, at a power that suits them, while the charge is below the level to keep."""
        numbers, charges = self._numbers, self._charges(readings)
        need, main, power = self._need(readings), self._main_charge(charges), {}
        for store in self._stores:
            if store["group"] == "backup":
                gives = self._out_kw(store, charges[store["name"]]) * (need > 0)
                power[store["name"]] = self._relieve(store, main, gives, 0.0 * gives, need < 0)
        if units := self._site["units"]:
            level = self._levels(readings, state)["main"].held
            lack = np.maximum(level - main, 0.0)
            share = numbers["run_share"] + numbers["run_per_lack"] * lack
            rating = sum(unit["high_kw"] * unit["count"] for unit in units)
            power |= self._dispatch((share * rating + numbers["run_per_load"] * need) * (lack > 0))
        return Decision(power, np.zeros(need.shape, dtype=int))

    def _pick_mode(self, readings: Values, state: State) -> Decision:
        """The first mode that meets the net load: those with storage first, or last while the charge is too low."""
        need, charges = readings["present.net_load_kw"], self._charges(readings)
        low = self._main_charge(charges) < self._levels(readings, state)["main"].held
        reach = {unit["name"]: self._reach(unit, readings) for unit in self._site["units"]}
        for store in self._stores:
            charge = charges[store["name"]]
            reach[store["name"]] = -self._in_kw(store, 1 - charge), self._out_kw(store, charge)
        if grid := self._grid:
            reach[grid["name"]] = -_value(grid["export_kw"], readings), _value(grid["import_kw"], readings)
        ranks = []
        for at, order in enumerate(self.orders):
            left = need
            for entry in order:
                least, most = (_sum([kw]) for kw in reach.get(entry.rstrip("+-"), (-np.inf, 0.0)))
                left = left - np.clip(left, 0 if entry[-1] == "+" else least, 0 if entry[-1] == "-" else most)
            drains = bool(order) and order[0].rstrip("+-") in charges
            rank = at / len(self.orders) + (low & (need > _TINY_KW) & drains)
            ranks.append(2 * np.round(np.abs(left) / _TINY_KW) + rank)
        return Decision({}, np.argmin(ranks, axis=0))

    def _follow(self, readings: Values, state: State) -> Decision:
        """Followers chase their profiles, and the others take the gap that is to be expected from that."""
        numbers, power = self._numbers, {}
        rest = gap = self._need(readings)
        for part in self._site["followers"]:
            name, sign = part["name"], part["sign"]
            last, profile = sign * readings[part["output"]], sign * readings[part["profile"]]
            trend = profile - state.get(f"{name}.profile", profile)
            state[f"{name}.profile"] = profile
            wanted = last + (profile - last) * numbers["chase"] + trend * numbers[f"trend_{part['role']}"]
            power[name] = np.clip(wanted, *self._within(part, last))
            gap, rest = gap - numbers["anticipate"] * _sum([power[name] - last]), rest + _sum([last])
        gap = gap + numbers["trend_rest"] * (rest - state.get("rest", rest))
        state["rest"] = rest

        charges, limits = self._charges(readings), {}
        for store in self._stores:
            name, charge = store["name"], charges[store["name"]]
            limits[name] = -self._in_kw(store, 1 - charge), self._out_kw(store, charge)
            pace = self._hours / np.maximum(numbers["last_hours"], self._hours)
            gentle = -self._in_kw(store, (1 - charge) * pace), self._out_kw(store, charge * pace)
            power[name] = np.clip(gap / store["count"], *gentle)
            gap = gap - _sum([power[name]])
        for unit in self._site["units"]:
            power[unit["name"]] = np.clip(self._spread(unit, gap), *self._reach(unit, readings))
            gap = gap - _sum([power[unit["name"]]])
        for store in self._stores:  # they cover what the ramps leave
            before = power[name := store["name"]]
            power[name] = np.clip(before + gap / store["count"], *limits[name])
            gap = gap - _sum([power[name] - before])
        return Decision(power, np.zeros(gap.shape, dtype=int))

    def _levels(self, readings: Values, state: State) -> dict[str, _Levels]:
        """The levels of the main stores, and of the backup."""
        numbers, hour, season = self._numbers, readings["clock.hour"], self._season(readings)
        weekend = (readings["clock.weekday"] + (hour >= EVE)) % 7 >= 5
        net_load = readings["present.net_load_kw" if self._site["kind"] == "modes" else "bus.net_load_kw"]
        usual = _between(self._site["surplus_kw"], season)
        surplus = self._recent(state, "surplus_kw", np.maximum(-net_load, 0.0), usual)
        sunny = surplus * (24 / sum(store["charge_kwh"] * store["count"] for store in self._main()))

        def level(name: str) -> Any:
            seasonal = _between((numbers[f"{name}_june"], numbers[f"{name}_december"]), season)
            return seasonal - numbers[f"{name}_room"] * sunny + numbers[f"{name}_weekend"] * weekend

        keep = level("keep") + sum(numbers[f"keep_at_{at}"] * np.maximum(1 - abs(hour - at) / 6, 0.0) for at in KNOTS)
        keep, filled, saved, backup_filled = np.minimum(keep, 1.0), numbers["reserve"], 0.0, 0.0
        cheap_hours: Any = 0.0
        if self._grid and isinstance(buy := self._grid["buy"], str):
            price, low, high = self._prices(readings, state, buy)
            limit = low + numbers["cheap_share"] * (high - low) + 1e-9
            cheap = (price <= limit) & (high - price > numbers["margin"] * abs(price) + 1e-9)
            if buy.startswith("now."):
                coming = readings[buy.replace("now.", "forecast.", 1)]
                cheap_hours = np.argmax(coming > limit, axis=1, keepdims=True) * cheap * max(self._hours, 1)
            filled, backup_filled = np.clip(level("fill") * cheap, filled, 1.0), numbers["backup_fill"] * cheap
            saved = numbers["save"] * (price < high - numbers["dear_share"] * (high - low) - 1e-9)
        if self._site["kind"] == "grid" and self._grid.get("demand"):
            within, hours = self._window(readings)
            wanted = level("window") * (~within & (hours <= numbers["window_lead_hours"]))
            cheap_hours = np.where(wanted > filled, hours, cheap_hours)
            filled = np.clip(wanted, filled, 1.0)
            saved = np.maximum(saved, np.minimum(numbers["window_keep"] * hours, 1.0) * within)
        held = np.maximum(np.maximum(keep, saved), filled)
        backup = _Levels(np.maximum(numbers["backup_keep"], backup_filled), backup_filled, numbers["backup_refill_to"])
        return {"main": _Levels(held, filled, keep, cheap_hours), "backup": backup}

    def _prices(self, readings: Values, state: State, name: str) -> tuple[Any, Any, Any]:
        """A price, and the lowest and highest of the coming day. If it is not published, those of the recent past."""
        price, (owner, _, series) = readings[name], name.partition(".")
        if owner == "now":
            coming = readings[f"forecast.{series}"]
            return price, coming.min(axis=1, keepdims=True), coming.max(axis=1, keepdims=True)
        for key, extreme in (f"{series}.low", np.minimum), (f"{series}.high", np.maximum):
            state[key] = extreme(self._recent(state, key, price, price), price)
        return price, state[f"{series}.low"], state[f"{series}.high"]

    def _window(self, readings: Values) -> tuple[Any, Any]:
        """Whether the coming day's dearest demand window is open, and the hours until it closes or opens.

        On a day without one, it is closed and over a day away.
        """
        coming = readings[self._grid["demand"].replace("now.", "forecast.", 1)]
        dearest = coming >= coming.max(axis=1, keepdims=True)
        varies, hours = ~dearest.all(axis=1, keepdims=True), np.array(self.ahead) * self._hours
        change = hours[np.argmax(dearest != dearest[:, :1], axis=1, keepdims=True)]
        return dearest[:, :1] & varies, np.where(varies, change, 48.0)

    def _sells(self, readings: Values, state: State) -> Any:
        """Whether exports earn about their most of the day, and enough above the cheapest import."""
        grid, numbers = self._grid, self._numbers
        (price, low, high), (_, cheapest, _) = (
            self._prices(readings, state, given) if isinstance(given, str) else (given,) * 3
            for given in (grid["sell"], grid["buy"])
        )
        dear = (price > high - numbers["sell_top"] * (high - low) - 1e-9) & (numbers["sell_top"] > 0)
        return dear & (price - cheapest > numbers["sell_margin"] * abs(cheapest))

    def _cap(self, readings: Values, state: State, levels: _Levels, charges: Values) -> Any:
        """The import that the stores defend, or None. It is never below the peak that is already paid for."""
        numbers, grid = self._numbers, self._grid
        if grid["peak_period"] is None and not grid.get("demand"):
            return _value(grid["import_kw"], readings) if grid["overloads"] else None
        need, season = self._need(readings), self._season(readings)
        if grid["peak_period"] is None:  # far above any import, and small enough to lose no precision
            paid = 10 * (abs(need) + sum(store["charge_kw"] * store["count"] for store in self._stores))
        else:
            paid = readings[f"{grid['name']}.peak_kw"]
        if grid["peak_period"] not in (None, "episode"):
            period = readings[f"clock.{grid['peak_period']}"]
            paid, state["period"] = paid * (period == state.get("period", period)), period
        cap = _between((numbers["cap_june_kw"], numbers["cap_december_kw"]), season)
        if grid.get("demand"):
            paid = np.where(readings[grid["demand"]] > 0, np.minimum(paid, readings[f"{grid['name']}.paid_kw"]), paid)
            within = _between((numbers["window_cap_june_kw"], numbers["window_cap_december_kw"]), season)
            cap = np.where(self._window(readings)[0], within, cap)
        low = np.maximum(1 - self._main_charge(charges) / np.maximum(numbers["ease_below"], 1e-9), 0.0)
        cap = np.maximum(cap, paid + np.maximum(need - paid, 0.0) * low * numbers["ease"] * min(self._hours, 1))
        ready = np.minimum(_between((numbers["ready_june"], numbers["ready_december"]), season), levels.filled)
        lack_kwh = _sum((ready - charges[store["name"]]) * store["charge_kwh"] for store in self._main())
        late = (lack_kwh > 0) & (levels.cheap_hours > 0)
        cap = np.maximum(cap, (need + lack_kwh / np.maximum(levels.cheap_hours, 1)) * late)
        stored_kwh = _sum(charges[store["name"]] * store["discharge_kwh"] for store in self._stores)
        lasting = need - stored_kwh / np.maximum(numbers["last_hours"], self._hours)
        return np.minimum(np.maximum(cap, lasting), _value(grid["import_kw"], readings))

    def _relieve(self, store: Values, main: Any, gives: Any, otherwise: Any, surplus: Any) -> Any:
        """A backup store starts before the main stores are empty or full, since its power alone may be too small."""
        power = np.where(surplus & (main > self._numbers["absorb_above"]), -store["charge_kw"], otherwise)
        return np.where((main < self._numbers["assist_below"]) & (gives > 0), gives, power)

    def _dispatch(self, total_kw: Any) -> dict[str, Any]:
        """Share a power among the generators, the cheapest first."""
        power = {}
        for unit in self._site["units"]:
            power[unit["name"]] = self._spread(unit, total_kw)
            total_kw = total_kw - _sum([power[unit["name"]]])
        return power

    def _spread(self, unit: Values, total_kw: Any) -> Any:
        """Like units share a power equally, or start one by one where running at all has a cost."""
        each = total_kw - unit["high_kw"] * np.arange(unit["count"]) if unit["committed"] else total_kw / unit["count"]
        power = np.minimum(np.maximum(each + np.zeros(unit["count"]), unit["low_kw"]), unit["high_kw"])
        least = unit["least_kw"]
        return np.maximum(power, least) * (power > least / 2) if least else power

    def _reach(self, unit: Values, readings: Values) -> tuple[Any, Any]:
        return self._within(unit, readings[f"{unit['name']}.power_kw"] if unit["ramp_kw"] else np.zeros(unit["count"]))

    def _within(self, part: Values, last: Any) -> tuple[Any, Any]:
        ramp = part["ramp_kw"] or np.inf
        return np.maximum(last - ramp, part["low_kw"]), np.minimum(last + ramp, part["high_kw"])

    def _need(self, readings: Values) -> Any:
        """The last net load, with what the components that it does not command drew."""
        return readings["bus.net_load_kw"] - _sum(readings[f"{name}.power_kw"] for name in self._site["others"])

    def _season(self, readings: Values) -> Any:
        """0 on the training day nearest to 21 June, 1 on that nearest to 21 December, and never beyond those."""
        light, dark = self._site["darkness"]
        season = (darkness(readings["clock.day_of_year"]) - light) / max(dark - light, 1e-9)
        return np.minimum(np.maximum(season, 0.0), 1.0)

    def _recent(self, state: State, key: str, value: Any, start: Any) -> Any:
        state[key] = (before := state.get(key, start)) + (value - before) * self._fading
        return state[key]

    def _main(self) -> list[Values]:
        return [store for store in self._stores if store["group"] == "main"]

    def _charges(self, readings: Values) -> dict[str, Any]:
        """The share of its usable energy that each unit holds."""
        shares = ((s["name"], (readings[s["signal"]] - s["empty"]) / (1 - s["empty"])) for s in self._stores)
        return {name: np.minimum(np.maximum(share, 0.0), 1.0) for name, share in shares}

    def _main_charge(self, charges: Values) -> Any:
        whole = sum(store["discharge_kwh"] * store["count"] for store in self._main())
        return _sum(charges[store["name"]] * (store["discharge_kwh"] / whole) for store in self._main())

    def _out_kw(self, store: Values, share: Any) -> Any:
        """The power that delivers a share of the usable energy in one step, within the rating."""
        return np.minimum(np.maximum(share, 0.0) * (store["discharge_kwh"] / self._hours), store["discharge_kw"])

    def _in_kw(self, store: Values, share: Any) -> Any:
        return np.minimum(np.maximum(share, 0.0) * (store["charge_kwh"] / self._hours), store["charge_kw"])


def _value(given: float | str, readings: Values) -> Any:
    return readings[given] if isinstance(given, str) else given


def _between(ends: Any, season: Any) -> Any:
    return ends[0] + (ends[1] - ends[0]) * season


def _sum(powers: Any) -> Any:
    """The sum over all units of some components."""
    whole: Any = 0.0
    for kw in powers:
        whole = whole + (kw.sum(axis=-1, keepdims=True) if np.shape(kw)[-1:] > (1,) else kw)
    return whole
