"""Warnings: what a reader has to know before trusting a comparison of designs."""

from __future__ import annotations

from collections.abc import Iterator

from marl_grid.control.policy import Policy
from marl_grid.core.text import counted, printable
from marl_grid.evaluation.comparison import Comparison
from marl_grid.network.doubts import unconnected
from marl_grid.report.labels import field_label, lower
from marl_grid.report.site import doubts
from marl_grid.report.sizing.words import value_text

_SIZES = ("_kwh", "_kw", "_kwp", "_kva", "_litres", ".count", ".scale")


def cautions(found: Comparison) -> list[str]:
    """A sentence for each warning."""
    own = found.featured.scenario.for_split(found.split)
    yearly = doubts(own, found.coverage, found.featured.outcome.gifted_kwh)
    layout = own.build_network().layout if own.network else None
    cut_off = [sentence for _, sentence in unconnected(layout, own.components)] if layout else []
    each = (cut_off, _prices(found), yearly, _controller(found), _close_calls(found), _edges(found))
    return [printable(sentence) for sentences in each for sentence in sentences]


def _prices(found: Comparison) -> Iterator[str]:
    if not any(design.scenario.economics.capital for design in found.designs):
        yield (
            "The scenario gives no prices for its equipment, so larger designs look free. "
            "Add them under economics.capital."
        )
        return
    for path in (path for path, values in found.fields.items() if len(values) > 1):
        prices: dict[str, set[float]] = {}
        for design in found.designs:
            others = repr([value for key, value in design.changes.items() if key != path])
            prices.setdefault(others, set()).add(
                round(sum(design.scenario.economics.prices(design.scenario).values()), 6)
            )
        sized = path.endswith(_SIZES) and not path.endswith(("reserve_kwh", "start_kwh", "min_kwh", "min_kw"))
        if sized and all(len(each) == 1 for each in prices.values()):
            yield f"No price under economics.capital depends on {path}, so more of it looks free."
    if (own := found.scenario.for_split(found.split)).floats:
        yield "This site is scored on its balance, but designs are ranked by money alone. Limit it with --require."
    elif own.bus.unserved_price == 0:
        lost = [found.figures(design)["yearly_unserved_kwh"] for design in found.designs]
        if found.figures(found.advised)["yearly_unserved_kwh"] > min(lost) + 0.005:
            yield "Lost load costs nothing here, which favours designs that serve less. Set bus.unserved_price."


def _controller(found: Comparison) -> Iterator[str]:
    outcome = found.featured.outcome
    if outcome.foresight in ("forecast", "full"):
        yield f"{outcome.controller} knows the future, so no real site would reach these figures."
    if outcome.learned and (found.split != "test" or found.scenario.splits.in_sample):
        yield "These figures are in-sample: the controllers may have been fitted on these days."
    for policy in (each for each in outcome.learned.values() if isinstance(each, Policy)):
        yield from (f"The training for design {found.featured.number}: {sentence}" for sentence in policy.warnings)
    for design in filter(None, (found.baseline, found.featured)):
        if design.outcome.tally.means["completed"] < 1:
            who = f"Design {design.number}" if design.number else "The site today"
            yield f"{who} meets one of the scenario's endings. After that, all its load counts as lost."
    if found.no_optimum:
        yield (
            f"The comparison with perfect foresight is {'incomplete' if found.optimum else 'missing'}: "
            f"{found.no_optimum}"
        )


def _close_calls(found: Comparison) -> Iterator[str]:
    """Where the interval of a survival probability leaves open which design is the cheapest that is acceptable."""
    needs = [need for need in found.requirements if need.metric == "survival_probability"]
    cost = found.figures(found.cheapest)["yearly_total_cost"] if found.cheapest else float("inf")
    open_ = [
        design
        for design in found.designs
        for figures in [found.figures(design)]
        if figures["yearly_total_cost"] <= cost and set(found.unmet(design)) <= set(needs)
        if any(
            need.fails(figures[f"{need.metric}_low"]) != need.fails(figures[f"{need.metric}_high"]) for need in needs
        )
    ]
    if any(design is found.cheapest for design in open_):
        yield (
            f"Design {found.featured.number} meets the required chance of survival too narrowly to be sure. "
            "Simulating more outages would tell."
        )
    if others := [design for design in open_ if design is not found.cheapest]:
        which = counted(len(others), "cheaper design" if found.cheapest else "design")
        yield (
            f"The required chance of survival is missed by {which} too narrowly to be sure. "
            "Simulating more outages would tell."
        )


def _edges(found: Comparison) -> Iterator[str]:
    """Where the cost still falls at the end of a field's values."""
    chosen = found.featured
    for path, values in found.fields.items() if found.worth_buying else ():
        if len(values) < 3 or not all(type(value) in (int, float) for value in values):
            continue
        rising, label, value = sorted(values), field_label(path), chosen.changes[path]
        for side, end, inner in ("smallest", *rising[:2]), ("largest", *rising[:-3:-1]):
            beside = next(it for it in found.designs if it.changes == {**chosen.changes, path: inner})
            if value == end != 0 and found.figures(beside)["npv"] < found.figures(chosen)["npv"]:
                amount = f"{value_text(value)} {label.unit}".strip()
                yield f"The chosen {lower(label.name)}, {amount}, is the {side} that was tried. Try others beyond it."
