"""A study as a command prints it by default: a verdict of a few lines, one table, and the warnings."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterator, Sequence

from marl_grid.core.text import WIDTH, counted, listed
from marl_grid.evaluation.resilience.scores import supply_metric
from marl_grid.evaluation.seeds.study import SeedRun
from marl_grid.evaluation.study import Study
from marl_grid.report import contingencies, damage
from marl_grid.report.cautions import cautions, warning_lines
from marl_grid.report.labels import Label, in_plain_words, metric_label, percent
from marl_grid.report.recommendation import recommendation
from marl_grid.report.records import heading
from marl_grid.report.standing import FORESIGHT, Finding, featured, is_one_run
from marl_grid.report.tables import Column, Table, paragraphs, text_column
from marl_grid.report.verdict import verdict

_MOST_FAILURES, _MOST_OTHERS, _MOST_REQUIRED = 5, 3, 2
_MOST_NAME_COLUMNS, _LONGEST_PATH = 120, 20
_MOST_LINES = 6


def brief(study: Study) -> str:
    """The text. Its table has a row for each controller, or for each of the worst single failures."""
    names = featured(study)
    advice = recommendation(study)
    findings = [*verdict(study, names, (advice.chosen, advice.runner_up)), *damage.damage(study, names)]
    lead = f"Recommended: {advice.chosen}" if advice.chosen else ""  # This name stays whole, to be copied.
    sentences = [lead + _readable(study, advice.text.removeprefix(lead))]
    if failing := list(dict.fromkeys(run.controller for run, _, _ in study.unmet())):
        who = listed(failing) if len(failing) <= _MOST_OTHERS else counted(len(failing), "controller")
        sentences.insert(0, _readable(study, f"The requirements are not met by {who}."))
    gists = [it._replace(gist=_readable(study, it.gist)) for it in findings if it.gist and not it.is_limit]
    sentences += _fitting(gists, _MOST_LINES - sum(map(_lines, sentences)))
    if study.contingencies:
        shown = list(dict.fromkeys([*names, *study.controllers]))[:_MOST_OTHERS]
        sentences += [_readable(study, " ".join(contingencies.sentences(study, name))) for name in shown]
        table = contingencies.brief_table(study, names[0], _MOST_FAILURES)
    else:
        table = _table(study).text(in_words=True)
    limits = [finding.gist for finding in findings if finding.is_limit]
    return paragraphs(
        heading(study) + f", and under {_stressors(study)}" * bool(study.stressors),
        "\n".join(sentences),
        table,
        "\n".join([*_legend(study), *limits]),
        warning_lines(cautions(study)),
    )


def _lines(sentence: str) -> int:
    return len(textwrap.wrap(sentence, WIDTH, subsequent_indent="  ", break_on_hyphens=False))


def _fitting(findings: Sequence[Finding], lines: int) -> Iterator[str]:
    """The gists that must be said, and the optional ones up to the first for which some lines have no room."""
    lines -= sum(_lines(finding.gist) for finding in findings if not finding.is_optional)
    for finding in findings:
        lines -= _lines(finding.gist) * finding.is_optional
        if lines >= 0 or not finding.is_optional:
            yield finding.gist


def _readable(study: Study, sentence: str) -> str:
    """A sentence with words for the names of metrics, and with only the ends of the controllers' long paths."""
    names = sorted(study.controllers, key=len, reverse=True)
    pattern = rf"(?<![\w/])(?:{'|'.join(map(re.escape, names))})(?![\w/])"
    return re.sub(pattern, lambda found: short_name(found[0], names), in_plain_words(study, sentence))


def short_name(name: str, names: Sequence[str]) -> str:
    """The shortest end of a long path that none of the other names has. A mix of controllers stays whole."""
    if len(name) <= _LONGEST_PATH or re.search("[=+]", name):
        return name
    parts, others = name.rstrip("/").split("/"), [f"/{other.rstrip('/')}" for other in names if other != name]
    ends = ("/".join(parts[-count:]) for count in range(1, len(parts)))
    return next((end for end in ends if not any(other.endswith(f"/{end}") for other in others)), name)


def _stressors(study: Study) -> str:
    """Their names if those are short, and else their number."""
    if study.contingencies:
        return counted(len(study.stressors), "single failure")
    names = listed(list(study.stressors))
    return names if len(names) <= _MOST_NAME_COLUMNS else counted(len(study.stressors), "stressor")


def _table(study: Study) -> Table:
    own, names = study.scenario.for_split(study.split), list(study.controllers)
    calm = [study.run(name).means for name in names]
    metrics = [study.ranking_metric, supply_metric(own), *["violation_hours"] * bool(study.layout)]
    metrics += ["completed"] * any(means["completed"] < 1 for means in calm)
    metrics += [need.metric for need in study.requirements if need.metric in calm[0]][:_MOST_REQUIRED]
    columns = [text_column("Controller", names)]
    for label in (metric_label(metric, own) for metric in dict.fromkeys(metrics)):
        values = [means.get(label.key, math.nan) for means in calm]
        cells = ["" if math.isnan(value) else label.show(value) for value in values]
        columns.append(Column(label._replace(name=label.name + ", unstressed" * bool(study.stressors)), cells))
    if study.stressors:
        columns += _under_stress(study, names)
    elif study.rule and names[1:]:
        columns.insert(2, _against_rule(study, study.rule, names))
    return Table(columns, [_tag(study, name) for name in names])


def _against_rule(study: Study, rule: str, names: Sequence[str]) -> Column:
    reference, *values = (study.run(name).means[study.ranking_metric] for name in (rule, *names))
    cells = [
        f"{(value - reference) / abs(reference):+.1%}" if name != rule and value * reference > 0 else ""
        for name, value in zip(names, values, strict=True)
    ]
    return Column(Label("against_rule", "Against the rule"), cells)


def _under_stress(study: Study, names: Sequence[str]) -> list[Column]:
    """How often each controller fails, and if it ever does, the stressor of its worst episode."""
    counts = [damage.failures(study, name) for name in names]
    label = Label("failed", f"Stressed episodes that fail{', of those tried' * (study.mode == 'search')}")
    worst = [
        str(damage.worst(study, name)[0].stressor) if failed else ""
        for name, (failed, _) in zip(names, counts, strict=True)
    ]
    return [
        Column(label, [percent(failed / total) for failed, total in counts]),
        text_column("Stressor of worst episode", worst if len(study.stressors) > 1 else [""] * len(names)),
    ]


def _tag(study: Study, name: str) -> str:
    run = study.run(name)
    trained = counted(len(run.seeds), "seed") if isinstance(run, SeedRun) else "trained" * is_one_run(study, name)
    return ", ".join(filter(None, [trained, FORESIGHT[study.foresight(name)]]))


def _legend(study: Study) -> Iterator[str]:
    """What a newcomer needs to read the table."""
    if study.contingencies:
        return
    if study.ranking_metric == "objective" and (weights := study.scenario.objective):
        parts = {"imbalance": weights.imbalance, "deviation from profiles": weights.tracking}
        parts["control power"] = weights.control
        yield f"The objective adds up {listed([name for name, weight in parts.items() if weight])}. Lower is better."
    elif study.ranking_metric != "cost":
        yield f"The scenario's score is {study.ranking_metric}. Lower is better."
    if study.stressors:
        yield damage.failing(study)
    if len(study.stressors) > 1 and any(damage.failures(study, name)[0] for name in study.controllers):
        yield damage.worst_by(study)
