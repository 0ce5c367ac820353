"""How the controllers compare, in sentences."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence

from marl_grid.core.text import counted, listed
from marl_grid.evaluation.resilience.intervals import FEWEST_FOR_A_VERDICT
from marl_grid.evaluation.resilience.scores import BEYOND, main_metric, supply_metric
from marl_grid.evaluation.resilience.tally import Estimate
from marl_grid.evaluation.seeds.tables import tables_of
from marl_grid.evaluation.study import Study
from marl_grid.evaluation.validate import score_of
from marl_grid.report import seeds
from marl_grid.report.page import number
from marl_grid.report.standing import (
    Finding,
    best_opponent,
    has_seeds,
    is_one_run,
    limits_broken,
    limits_kept,
    opponents,
    rival_of,
    runs_on_site,
    serves_less,
    subjects,
    worse,
)

_MOST_LISTED = 8


def _interval(estimate: Estimate, signed: bool = False) -> str:
    if math.isnan(estimate.low):
        reason = "too few" if estimate.groups < FEWEST_FOR_A_VERDICT else "too much alike"
        return f"the episodes are {reason} for an interval"
    return f"95% interval {number(estimate.low, signed)} to {number(estimate.high, signed)}"


def certainty(study: Study, name: str, rival: str, metric: str) -> str:
    """A sentence on whether an unstressed difference between two controllers is beyond chance."""
    gap, seeded = study.difference(name, rival, metric), has_seeds(study, name) or has_seeds(study, rival)
    interval = _interval(gap, signed=True)
    if gap.differs and is_one_run(study, name) and is_one_run(study, rival):
        return f"The days tell these two policies apart, which says nothing of their methods ({interval})."
    if gap.differs:
        return f"The difference is real ({interval})."
    if gap.groups == 1 and not seeded:
        return "With one episode, no interval exists."
    doubt = _doubt(gap)
    return f"{doubt[0].upper()}{doubt[1:]}."


def _doubt(gap: Estimate) -> str:
    """A clause on why a difference is not shown to be real."""
    if gap.groups < FEWEST_FOR_A_VERDICT:
        return f"{_too_few(gap)} to rule out chance"
    if (differing := gap.groups - gap.ties) < FEWEST_FOR_A_VERDICT:
        return f"they differ in only {differing} of {gap.groups:,} episodes, too few to rule out chance"
    return f"that may be chance ({_interval(gap, signed=True)})"


def _too_few(gap: Estimate) -> str:
    return "one episode is too few" if gap.groups == 1 else f"{gap.groups} episodes are too few"


def verdict(study: Study, about: Sequence[str] | None = None, compared: Collection[str | None] = ()) -> list[Finding]:
    """Some controllers against the rule, their best opponent and the optimum.

    By default it is `about` all the controllers under test. The gists leave out what a recommendation has said
    of the pair that it `compared`, with the recommended one first.
    """
    names = about or subjects(study)
    findings = [each for name in names for each in _about(study, name, compared, is_first=name == names[0])]
    findings += [*_between_methods(study, compared), *_by_score(study), *_single_runs(study), *_linearised_plans(study)]
    if study.scenario.splits.in_sample or study.split != "test":
        text = "These figures are in-sample: these days may have been used in training or validation."
        findings.append(Finding(text, gist=text, is_limit=True))
    return list(dict.fromkeys(findings))


def _by_score(study: Study) -> Iterator[Finding]:
    """Where the scenario's `score` is a formula that puts another controller first than the verdict's metric does."""
    text, metric = study.scenario.for_split(study.split).score, study.ranking_metric
    calm = {name: study.run(name).means for name in study.controllers if runs_on_site(study, name)}
    found = {name: score_of(study.scenario, text, means) for name, means in calm.items()}
    if text == "cost" or len(found) < 2 or not all(map(math.isfinite, found.values())):
        return
    best, first = min(found, key=found.__getitem__), min(calm, key=lambda name: calm[name][metric])
    if worse(study, best, first, metric) and not math.isclose(found[best], found[first], rel_tol=1e-6):
        yield Finding.key(
            f"By the scenario's score, {best} is ahead of {first}: {number(found[best])} against "
            f"{number(found[first])}. That score ranks policies in training, and the comparisons here go by {metric}."
        )


def _between_methods(study: Study, compared: Collection[str | None]) -> Iterator[Finding]:
    """The best folder of seeds against each other one that it has not been compared with."""
    metric, folders = study.ranking_metric, [name for name in study.controllers if has_seeds(study, name)]
    folders.sort(key=lambda name: study.run(name).tally.mean(metric))
    for other in folders[1:]:
        if rival_of(study, folders[0]) != other:
            text = _duel(study, folders[0], other, metric).text
            is_news = other == folders[1] and {folders[0], other} != set(compared)
            yield Finding(text, gist=text * is_news, is_optional=True)


def _single_runs(study: Study) -> Iterator[Finding]:
    """What a comparison of single training runs cannot show."""
    single = [name for name in study.controllers if is_one_run(study, name)]
    if single and len(study.controllers) > 1:
        what = f"{single[0]} is one training run, so this judges that policy and not its method."
        if single[1:]:
            what = f"{listed(single)} are one training run each, so this compares these policies and not their methods."
        text = f"{what} Another seed may do better or worse. To judge a method, give a folder of train --seeds."
        who = "Each trained controller" if single[1:] else single[0]
        yield Finding(text, gist=f"{who} is one training run: another seed may do better or worse.", is_limit=True)


def _linearised_plans(study: Study) -> Iterator[Finding]:
    """How far the plans on a network are from their replay in the AC power flow."""
    for name in study.controllers if study.scenario.network else ():
        if "voltage_error_pu" not in (means := study.run(name).means).keys() - study.scenario.metrics.keys():
            continue
        error = (
            f"voltages were within {study.run(name).tally.extremes['voltage_error_pu'][1]:.2g} pu of the planned ones"
        )
        if "replay_gap" not in means:
            yield Finding(
                f"{name} plans on a linearised power flow, again and again, so it has no planned cost and no gap in "
                f"cost. Its {error}, which includes any error of its forecast."
            )
            continue
        text = (
            f"{name} planned a cost of {number(means['planned_cost'])} on a linearised power flow, and the AC replay "
            f"cost {number(means['cost'])} (a gap of {means['replay_gap']:+.2g}). Its {error}."
        )
        if stressed := [run for run in study.runs_of(name) if run.stressor and "replay_gap" in run.means]:
            widest = max(stressed, key=lambda run: abs(run.means["replay_gap"]))
            text += f" Under stress the widest gap is {widest.means['replay_gap']:+.2g}, under {widest.stressor}."
        text += " On a network its cost is no proven bound, and another controller may be lower."
        yield Finding(text, gist=f"On a network, the cost of {name} is no proven bound.", is_limit=True)


def some_of(stressors: list[str]) -> str:
    """`a, b and c`, or the first few and the number of the others."""
    more = len(stressors) - _MOST_LISTED
    return listed(stressors[:_MOST_LISTED] + [f"{more:,} more"] * (more > 0))


def _about(study: Study, name: str, compared: Collection[str | None], is_first: bool) -> Iterator[Finding]:
    metric, tolerance, rival = study.ranking_metric, study.scenario.bus.tolerance_kw, rival_of(study, name)
    calm = {other: study.run(other).means for other in study.controllers}
    own = calm[name][metric]
    if rival is None:
        yield Finding.key(f"{name}: {metric} {number(own)} ({_interval(study.run(name).tally.estimate(metric))}).")
    else:
        duel, is_news = _duel(study, name, rival, metric), {name, rival} != set(compared)
        is_shown = is_news and (is_first or not any(has_seeds(study, it) for it in study.controllers))
        yield duel._replace(gist=duel.text * is_shown, is_optional=not is_first)
    if has_seeds(study, name) and (tables := tables_of(study)):
        yield Finding(seeds.sentence(tables, name, metric))
    best = best_opponent(study, name)
    if best and (best != rival or len(opponents(study)) > 1):
        which = f"Of the baselines that could run on site, {best} is the one to beat."
        duel = Finding("") if best == rival else _duel(study, name, best, metric)
        yield Finding(f"{which} {duel.text}".rstrip(), duel.tone)
    if "optimum" in calm and name != "optimum":
        least, future = calm["optimum"][metric], "the future" + ", stressors included" * bool(study.stressors)
        who = "The linearised plan of optimum" if study.scenario.network else "The optimum"
        text = f"{who}, which knows {future}, reaches {number(least)}."
        if metric != (minimised := main_metric(study.scenario)):
            text += f" It minimises {minimised}, so that is no bound."
        room = calm["idle"][metric] - least if metric == "cost" and name != "idle" and "idle" in calm else 0.0
        if room > 1e-9 and not all(serves_less(study, name, other) for other in ("idle", "optimum")):
            text += f" {name} captures {(calm['idle'][metric] - own) / room:.1%} of its saving over idle."
        yield Finding(text)
    if tolerance:
        error = calm[name]["balance_mae_kw"]
        side = "inside" if error <= tolerance else "outside"
        text = f"The mean imbalance of {name} is {number(error)} kW, {side} the tolerance of {tolerance:g} kW"
        text += f" ({rival}: {number(calm[rival]['balance_mae_kw'])} kW)." if rival else "."
        text += f" Its shortfall beyond the tolerance is {number(study.run(name).tally.mean(BEYOND))} kWh an episode"
        text += f" ({rival}: {number(study.run(rival).tally.mean(BEYOND))} kWh)." if rival else "."
        gist = f"The mean imbalance of {name} is outside the tolerance of {tolerance:g} kW."
        yield Finding(text, "good") if error <= tolerance else Finding(text, "bad", gist)
    if broken := limits_broken(study, name):
        text = f"{name} {broken}."
        yield Finding(text, "bad", text * (name != next(iter(compared), None)))
    elif study.layout:
        text = f"{name} keeps the network within its limits{', unstressed' * bool(study.stressors)}."
        yield Finding(f"{text} {limits_kept(study)}")
    if calm[name]["completed"] < 1:
        yield Finding.key(f"{name} ends early: it completes {calm[name]['completed']:.1%} of the steps.", "bad")
    if study.stressors and study.mode != "search":
        for other in dict.fromkeys(filter(None, (rival, best))):
            yield from _under_stress(study, name, other)


def _duel(study: Study, name: str, rival: str, metric: str) -> Finding:
    gap, less = study.difference(name, rival, metric), serves_less(study, name, rival)
    own, theirs = (study.run(one).means[metric] for one in (name, rival))
    figures = f"on {metric}{', unstressed' * bool(study.stressors)}: {number(own)} against {number(theirs)}"
    tied = abs(gap.value) <= 1e-6 * max(abs(own), 1)
    figures += f" ({gap.value / abs(theirs):+.1%})" if own * theirs > 0 and not tied else ""
    if less and (tied or gap.value < 0):
        return _at_a_price(study, name, rival, f"{'ties' if tied else 'is lower'} {figures}", less)
    if tied:
        return Finding(f"{name} ties with {rival} {figures}.")
    if gap.value > 0 and not less and (excuse := serves_less(study, rival, name)):
        return Finding(
            f"{name} has a higher {metric} than {rival}{figures.removeprefix(f'on {metric}')}. But {excuse}."
        )
    if has_seeds(study, name) or has_seeds(study, rival):
        return _over_seeds(name, f"{rival} {figures}", gap)
    if not gap.differs and gap.groups > 1:
        text = f"{name} {'leads' if gap.value < 0 else 'trails'} {rival} {figures}, but {_doubt(gap)}."
    else:
        text = f"{name} {'beats' if gap.value < 0 else 'loses to'} {rival} {figures}. "
        text += certainty(study, name, rival, metric)
    sure = gap.differs or gap.groups == 1
    return Finding(text, "plain" if not sure else "good" if gap.value < 0 else "bad")


def _over_seeds(name: str, rest: str, gap: Estimate) -> Finding:
    """A duel in which a side has seeds. With few episodes, its interval is over the seeds alone."""
    few_days, ahead = gap.groups < FEWEST_FOR_A_VERDICT, gap.value < 0
    over = "over seeds" if few_days else "over seeds and days"
    interval = _interval(gap, signed=True) + f", {over}" * (not math.isnan(gap.low))
    if gap.differs:
        text = f"{name} {'beats' if ahead else 'loses to'} {rest}. The difference is real ({interval})."
        return Finding(text, "good" if ahead else "bad")
    text = f"{name} {'leads' if ahead else 'trails'} {rest}"
    if few_days and gap.low * gap.high > 0:
        other_days = f"{_too_few(gap)} to judge other days"
        return Finding(f"{text}. That holds across seeds ({_interval(gap, signed=True)}), but {other_days}.")
    return Finding(f"{text}, but that may be chance ({interval}).")


def _at_a_price(study: Study, name: str, rival: str, figures: str, less: str) -> Finding:
    """A lower cost is no win if less load is served, and is bad news if that load costs nothing."""
    text = f"{less}, though it {figures}."
    free = worse(study, name, rival, "unserved_kwh") and not worse(study, name, rival, "unserved_cost")
    if free and not study.scenario.floats:
        return Finding(f"{text} The load that it leaves unserved costs nothing here.", "bad")
    return Finding(text)


def _under_stress(study: Study, name: str, rival: str) -> Iterator[Finding]:
    """On each of two metrics, the stressors under which the two surely differ. Then any under which it is behind."""
    main = study.ranking_metric
    if study.run(name).tally.groups >= FEWEST_FOR_A_VERDICT:
        parts, behind = [], 0
        for metric in (main, supply_metric(study.scenario)):
            gaps = [study.difference(name, rival, metric, stressor) for stressor in study.stressors]
            wins, losses = (sum(bool(gap.differs) and gap.value * sign > 0 for gap in gaps) for sign in (-1, 1))
            counts = [f"{word} under {count}" for word, count in (("better", wins), ("worse", losses)) if count]
            parts.append(f"on {metric} {' and '.join(counts) or 'no clear difference'}")
            behind += losses
        text = f"Against {rival} under {counted(len(study.stressors), 'stressor')}, beyond chance: {'; '.join(parts)}."
        yield Finding(text, "bad" if behind else "plain")
    if less := [clause for case in study.stressors if (clause := serves_less(study, name, rival, case))]:
        yield Finding(
            less[0] + f", and does worse under {counted(len(less) - 1, 'other stressor')}" * (len(less) > 1) + "."
        )
    elif dearer := [case for case in study.stressors if worse(study, name, rival, main, case)]:
        text = f"The mean {main} of {name} is higher than that of {rival} under {some_of(dearer)}"
        unsure = has_seeds(study, rival) and not all(study.difference(name, rival, main, it).differs for it in dearer)
        yield Finding(f"{text}{', which may be chance' * unsure}.")
