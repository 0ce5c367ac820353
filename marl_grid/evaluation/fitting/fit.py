"""Fitting the rule's numbers on the train split."""

from __future__ import annotations

import json
import logging
import math
import zlib
from collections.abc import Mapping
from functools import partial

import numpy as np

from marl_grid._version import __version__
from marl_grid.control.rules import rule_for
from marl_grid.control.tuned.driver import driver
from marl_grid.control.tuned.logic import darkness
from marl_grid.control.tuned.numbers import OF_WINDOWS, PLAIN, SEASONS, Facts, Space
from marl_grid.control.tuned.site import Site, describe, training_site
from marl_grid.control.tuned.stored import FORMAT, VERSION, Fitted, TrainScores
from marl_grid.core.base import Array, InputError
from marl_grid.core.notes import note_detail
from marl_grid.core.text import counted
from marl_grid.evaluation.fitting.search import best_values, rounded
from marl_grid.evaluation.fitting.trials import Trials, goal_of, search_trials, size_of, split_trials
from marl_grid.evaluation.trace import Trace
from marl_grid.profiles.clock import CLOCK
from marl_grid.scenario.schema import Scenario

WORK = 58e6
"""The most work of a search, in steps of one world. It is counted and not timed, so that load changes no result."""
STEP_OVERHEAD = 1500
"""The work of a step besides that of its worlds."""
TRACED_STEPS = 600_000
"""The most steps, over all worlds, in a generation that is traced. It bounds the memory."""
POPULATION, GENERATIONS = (24, 128), (3, 20)
"""The least and the most candidates in a generation, and generations in a search."""
FEW_DAYS = 14
"""With fewer training days, the numbers overfit the weather of those days and the ends of their episodes."""
_KEPT_FITS = 16

_fits: dict[str, Fitted] = {}
_log = logging.getLogger("marl_grid")


def fitted(scenario: Scenario) -> Fitted:
    """The rule for a scenario's train split. A process fits the same settings and data only once."""
    own = training_site(scenario)
    line, split = own.timeline("train"), own.splits.train
    settings = own.model_dump(mode="json", exclude={"splits", "stressors", "training", "search"}, serialize_as_any=True)
    data = [zlib.crc32(table.tobytes()) for table in (line.clock, *line.tables.values())]
    stressors = [repr(own.stressor(text)) for text in split.stressors]
    key = json.dumps([settings, split.model_dump(mode="json"), own.splits.in_sample, stressors, data])
    if key not in _fits:
        if len(_fits) >= _KEPT_FITS:
            del _fits[next(iter(_fits))]
        note_detail("Fitting rule-tuned on the train split.")
        if (days := (line.run_end - line.run_start).sum() / line.day) < FEW_DAYS and not own.splits.in_sample:
            few = counted(round(days), "day")
            _log.warning("The train split has only %s, so rule-tuned may do worse than `rule` on others.", few)
        _fits[key] = _fit(own)
    return _fits[key]


def _fit(scenario: Scenario) -> Fitted:
    trials = search_trials(scenario)
    site, facts = survey(trials)
    space = Space(site, facts)
    values = best_values(partial(_scores, trials, site, space), space, *_effort(trials, len(space.names)))

    # A reserve pays only in an outage, so then the last check needs the stressed episodes too.
    check, candidates = trials if facts.outages else split_trials(scenario), np.array([values, space.plain])
    return best_of(candidates, scenario, check, site, space)


def best_of(candidates: Array, scenario: Scenario, check: Trials, site: Site, space: Space) -> Fitted:
    """The rule with the best of some sets of numbers, or with none if none of them matches `rule`."""
    rule_score = float(check.scores(rule_for(check.scenario))[0])
    scores = _scores(check, site, space, candidates)
    if not math.isfinite(rule_score):
        raise InputError(
            f"score: rule-tuned cannot be fitted, since {goal_of(scenario)} is undefined on the train split"
        )
    numbers: Mapping[str, Array | float] | None = None
    score = rule_score
    if scores.min() <= rule_score + 1e-9 * max(abs(rule_score), 1):
        numbers, score = space.numbers(candidates[scores.argmin()]), float(scores.min())
    unused = () if site.grid and site.grid.demand else OF_WINDOWS
    return Fitted(
        format=FORMAT,
        version=VERSION if site.grid and site.grid.added else 1,
        written_by=__version__,
        scenario=scenario.name,
        site=site.model_copy(update={"step_hours": scenario.hours}),
        numbers={name: float(value) for name, value in (numbers or PLAIN).items() if name not in unused},
        acts_as_rule=numbers is None,
        train=TrainScores(goal=goal_of(scenario), score=score, rule_score=rule_score),
    )


def _scores(trials: Trials, site: Site, space: Space, values: Array) -> Array:
    columns = np.repeat(values.T, len(trials.episodes), axis=1)[..., None]
    site = site.model_copy(update={"step_hours": trials.scenario.hours})
    return trials.scores(driver(trials.scenario, site, space.numbers(columns)), len(values))


def _effort(trials: Trials, numbers: int) -> tuple[int, int]:
    """The population and the generations."""
    steps, worlds = trials.episodes.length.max(), len(trials.episodes) * size_of(trials.scenario)
    afforded = TRACED_STEPS / steps / len(trials.episodes) if trials.traced else np.inf
    population = int(np.clip(min(0.6 * STEP_OVERHEAD / worlds, afforded, 12 * numbers), *POPULATION))
    generations = WORK / (steps * (STEP_OVERHEAD + population * worlds * (1 + trials.traced)))
    return population, int(np.clip(min(generations, 4 + 2 * numbers), *GENERATIONS))


def survey(trials: Trials) -> tuple[Site, Facts]:
    """The site with its seasons, and what else `rule` meets on the unstressed training days."""
    own = trials.scenario
    trace = trials.trace(rule_for(own))
    calm = (trace.valid & (trace.stress["choice"] < 0)).T
    net_load_kw = trace.signals["bus"]["net_load_kw"].T[calm]
    dark = darkness(trace.signals["clock"]["day_of_year"].T[calm])
    ends = float(dark.min()), float(dark.max())
    trend = np.polynomial.Polynomial.fit(dark, np.maximum(-net_load_kw, 0), int(ends[1] - ends[0] >= SEASONS), (-1, 1))
    seasons = {"darkness": tuple(map(rounded, ends)), "surplus_kw": tuple(rounded(max(trend(end), 0)) for end in ends)}
    site = describe(own).model_copy(update=seasons)
    facts = _facts(trace, site, net_load_kw)
    return describe(own, sells=facts.arbitrage).model_copy(update=seasons), facts


def _facts(trace: Trace, site: Site, net_load_kw: Array) -> Facts:
    own, line = trace.scenario, trace.scenario.timeline("train")
    days = np.array_split(np.maximum(net_load_kw, 0), max(len(net_load_kw) // line.day, 1))
    grid = site.grid

    def values(price: float | str) -> Array:
        if not isinstance(price, str):
            return np.array([price])
        own = trace.signals["series"][price.partition(".")[2]][trace.valid]
        return own + values(grid.added[price]) if grid and price in grid.added else own

    buy, sell = map(values, (grid.buy, grid.sell) if grid else (0.0, 0.0))
    demand = line.tables[grid.demand.partition(".")[2]][0] if grid and grid.demand else np.zeros(len(line.clock))
    same_month = np.diff(line.clock[:, CLOCK.index("month")]) == 0
    round_trip = max(store.discharge_kwh / store.charge_kwh for store in site.stores)
    stressors = [stressor for text in own.splits.train.stressors for stressor in own.stressor(text)]
    followers = {part.name for part in site.followers}
    return Facts(
        deficit_kw=max(float(np.quantile([day.mean() for day in days], 0.9)), 1e-3),
        prices=len(np.unique(buy.round(9))),
        arbitrage=bool(np.quantile(sell, 0.98) * round_trip > np.quantile(buy, 0.02)),
        outages=any(each.islands(own) or each.touches(own)[0] == "power" for each in stressors),
        weekends=line.clock[:, CLOCK.index("weekend")].sum() >= 8 * line.day,
        varying_rest=bool(site.others) or any(p.passive and n not in followers for n, p in own.components.items()),
        other_goal=goal_of(own) != "cost",
        windows=bool(np.diff(demand)[same_month].any()),
    )
