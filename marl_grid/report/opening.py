"""How a report on controllers opens: which to run, what it saves and what may go wrong, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from marl_grid.core.text import counted, listed
from marl_grid.evaluation.bills import monthly_bills
from marl_grid.evaluation.resilience.scores import BEYOND, VIOLATED
from marl_grid.evaluation.study import Study, run_study
from marl_grid.evaluation.survival import Survival
from marl_grid.evaluation.yearly import HOURS, Coverage, Year, gifted_kwh, year_of
from marl_grid.report import damage, survival
from marl_grid.report.bills import by_month
from marl_grid.report.labels import metric_label, money, percent, requirement_text
from marl_grid.report.page import number
from marl_grid.report.recommendation import choice, lost_kwh, ranked
from marl_grid.report.site import Facts, doubts
from marl_grid.report.standing import (
    has_seeds,
    is_one_run,
    limits_broken,
    limits_kept,
    runs_on_site,
    subjects,
    worse,
)

_NOTICED_KELVIN_HOURS = 0.05
_NO_CASH = {
    "unserved_cost": "load that is no longer lost",
    "violation_cost": "fewer violations of the network's limits",
}


class Advice:
    """The controller that a report is about, and the one that its saving is measured from.

    `chosen` is the cheapest of those that could run on site, meet the requirements and serve the most load.
    """

    def __init__(self, study: Study, outages: Survival | None = None) -> None:
        self.study, self._outages, self._own = study, outages, study.scenario.for_split(study.split)
        self._lost_kwh = {name: lost_kwh(study, name) for name in study.controllers}
        names = ranked(study)
        on_site = [name for name in names if runs_on_site(study, name)]
        names = [name for name in on_site if not self._misses(name)] or on_site or names
        self.chosen = chosen = choice(study, names)
        self._others = others = [name for name in on_site if name != chosen]
        self._studies = dict.fromkeys(study.controllers, study)
        stores = any(part.storage for part in self._own.components.values())
        if not others and chosen != "idle" and stores and study.mode == "plain" and not self._own.floats:
            self._studies["idle"], others = run_study(study.scenario, "idle", (), study.split, study.seed), ["idle"]
        # After an ending all load counts as lost, which would make any saving look huge.
        whole = [name for name in others if self._studies[name].run(name).means["completed"] == 1]
        # The verdict recommends one baseline over another, so the saving is over that one too.
        beaten = [it for it in subjects(study) if not (has_seeds(study, it) or is_one_run(study, it))]
        self.reference = next((name for name in ("idle", *beaten, study.rule, *whole) if name in whole), None)

    def doubts(self) -> list[str]:
        """Why the yearly figures may be off. Over an episode of a month, the first charge hardly counts."""
        run, coverage, gifted = self.study.run(self.chosen), self.coverage(self.chosen), np.zeros(2)
        if self._own.floats:
            return []
        if run.trace or coverage.hours < 28 * 24 * coverage.episodes:
            some = run.episodes[:: max(len(run.episodes) // 4, 1)]
            gifted = gifted_kwh(run.trace or self.study.replay(self.chosen, None, some))
        return list(doubts(self._own, coverage, gifted))

    def coverage(self, name: str) -> Coverage:
        """That of the unstressed episodes of the chosen controller or the reference."""
        return Coverage.of(self.study.scenario, self.study.split, self._studies[name].run(name).episodes)

    def bills(self, name: str) -> pd.DataFrame:
        """Its bill for each calendar month."""
        study = self._studies[name]
        return by_month(monthly_bills(replace(study, controllers={name: study.controllers[name]})), self._own)

    def _year(self, name: str) -> Year:
        return year_of(self._own, self.coverage(name), self._studies[name].run(name).means)

    def _misses(self, name: str) -> list[str]:
        """The requirements that a controller fails, in words."""
        needs = [need for run, need, _ in self.study.unmet() if run.controller == name]
        needs += [need for who, need, _ in self._outages._unmet() if who == name] if self._outages else []
        labels = (
            survival.label(self._outages, need.metric) if self._outages else metric_label(need.metric, self._own)
            for need in needs
        )
        return list(dict.fromkeys(f"“{requirement_text(*each)}”" for each in zip(needs, labels, strict=True)))

    def summary(self) -> Facts:
        """The recommendation, the saving and the risk."""
        saving = (
            ("Performance", self._performance()) if self.study.scenario.floats else ("Yearly saving", self._saving())
        )
        return [("Recommendation", " ".join(self._recommendation())), saving, ("Risk", " ".join(self._risk()))]

    def _recommendation(self) -> Iterator[str]:
        study, name = self.study, self.chosen
        others = self._others
        if not runs_on_site(study, name):
            yield f"None. {name} knows the future, so it could not run the site. It shows what is possible at best."
        elif missed := self._misses(name):
            yield f"None. No controller that could run the site meets the requirements. {name} misses {listed(missed)}."
        elif not others:
            yield f"Run the site with {name}, the only controller tested that could run it."
        else:
            metric = study.ranking_metric
            best = "costs least" if metric == "cost" else "scores best"
            if not (cheaper := [other for other in others if worse(study, name, other, metric)]):
                yield f"Run the site with {name}. It {best} of the {len(others) + 1} controllers that could run it."
            elif self._misses(cheaper[0]):
                yield f"Run the site with {name}. {cheaper[0]} {best} of the two, but misses a requirement."
            else:
                limits = limits_broken(study, cheaper[0]) and not worse(study, cheaper[0], name, "unserved_kwh")
                how = "keeps the network's limits" if limits else "supplies the site"
                yield f"Run the site with {name}. It {how} better than {cheaper[0]}, which {best} of the two."
            if tied := [it for it in others if it not in cheaper and not worse(study, it, name, metric)]:
                yield f"It ties with {listed(tied)}."
            close = [
                it for it in others if it not in (*cheaper, *tied) and not study.difference(name, it, metric).differs
            ]
            if close:
                what = "days and seeds" if any(has_seeds(study, it) for it in (name, *close)) else "days"
                yield f"These {what} are too few or too varied to prove its lead over {listed(close)}."
        if broken := limits_broken(study, name):
            yield f"But {name} {broken}."
        if has_seeds(study, name):
            yield f"The figures of {name} are means over its seeds. Only one of them can run the site."

    def _saving(self) -> str:
        currency, own = self.study.scenario.currency, self._year(self.chosen)
        if self.reference is None:
            return (
                f"With {self.chosen}, the site costs about {money(own.cost)} {currency} a year to run. "
                "There is no other controller here to measure a saving from."
            )
        other = self._year(self.reference)
        saving, against = other.cost - own.cost, "any battery left idle" if self.reference == "idle" else self.reference
        gap = f"About {money(abs(saving))} {currency} a year" + " more, and no saving" * (saving < 0)
        no_cash = "".join(
            f" That counts {money(amount)} {currency} for {what}, which is no cash."
            for key, what in _NO_CASH.items()
            if (amount := other.parts.get(key, 0.0) - own.parts.get(key, 0.0)) > max(0.05 * abs(saving), 0.005)
        )
        return (
            f"{'None' if abs(saving) < 0.005 else gap}. The site costs {money(own.cost)} {currency} a year to run with "
            f"{self.chosen}, and {money(other.cost)} {currency} with {against}."
        ) + no_cash

    def _performance(self) -> str:
        study, names = self.study, list(filter(None, (self.chosen, self.reference)))
        errors = [f"{number(study.run(name).means['balance_mae_kw'])} kW with {name}" for name in names]
        return (
            "This site is scored on its balance, not on money. Supply and demand differ on average by "
            f"{listed(errors)}."
        )

    def _risk(self) -> Iterator[str]:
        study, name = self.study, self.chosen
        (calm, *runs), floats = study.runs_of(name), study.scenario.floats
        fault = "goes out of balance" if floats else "loses load"
        if self._outages:
            yield from survival.risk(self._outages, name, self._own)
            chances = {other: survival.chance(self._outages, other) for other in (name, *self._others)}
            if chances[safest := max(chances, key=chances.__getitem__)] > chances[name]:
                yield f"With {safest}, the chance is {percent(chances[safest])}."
        if failed := int(study.criterion.falls_short(calm.tried.kept).sum()):
            periods = counted(calm.tried.episodes, "simulated period")
            yield f"Even with no disturbance, the site {fault} in {failed:,} of {periods}."
        elif floats:
            yield "With no disturbance, the site stays in balance."
        if not floats and (lost := self._year(name).unserved_kwh) >= 0.005:
            yield f"About {money(lost)} kWh a year go unserved in normal operation."
        elif not floats:
            yield "In normal operation, all load is served."
        if study.layout and (
            hours := calm.tally.mean(VIOLATED) * HOURS / (calm.episodes.length.mean() * self._own.hours)
        ):
            yield f"The network is beyond its limits for about {money(hours)} hours a year."
        elif study.layout:
            yield f"The network stays within its limits. {limits_kept(study)}"
        yield from self._discomfort()
        if runs:
            yield from self._under_stress(fault + " or breaks a limit of the network" * bool(study.layout))
        elif not self._outages:
            yield "Outages and other disturbances were not tested."

    def _discomfort(self) -> Iterator[str]:
        (calm, *runs), metric = self.study.runs_of(self.chosen), "discomfort_kelvin_hours"
        if metric not in calm.means:
            return
        if (usual := calm.means[metric]) >= _NOTICED_KELVIN_HOURS:
            yield f"In normal operation, temperatures leave their bands by {number(usual)} kelvin-hours a period."
        else:
            yield "In normal operation, temperatures stay within their bands."
        worst = max(runs, key=lambda run: run.means[metric], default=calm)
        if worst.means[metric] >= usual + _NOTICED_KELVIN_HOURS:
            yield f"Under “{worst.stressor}”, the discomfort is {number(worst.means[metric])} kelvin-hours a period."

    def _under_stress(self, fault: str) -> Iterator[str]:
        study, name = self.study, self.chosen

        counts = {each: damage.failures(study, each) for each in (name, *self._others)}
        failed, tried = counts[name]
        trials = counted(tried, "trial")
        if not failed:
            yield f"It came through {trials} under disturbances without a failure."
            return
        run, episode = damage.worst(study, name)
        energy = (
            f"{number(run.metrics[BEYOND][episode])} kWh {'out of balance' if study.scenario.floats else 'unserved'}"
        )
        if study.layout and not run.metrics[BEYOND][episode]:
            energy = f"{number(run.metrics[VIOLATED][episode])} hours beyond a limit"
        yield f"Under disturbances it {fault} in {failed:,} of {trials}. The worst was “{run.stressor}”, with {energy}."
        safest = min(self._others, key=lambda other: counts[other][0] / counts[other][1], default=name)
        fewest, among = counts[safest]
        if study.mode != "search" and fewest * tried < failed * among:
            yield f"With {safest}, that happens in {fewest:,}{f' of {among:,}' * (among != tried)}."
        if study.contingencies:
            amounts = [f"{number(self._lost_kwh[it])} kWh with {it}" for it in (name, *self._others)]
            yield f"The average single failure leaves this much load unserved: {listed(amounts)}."
