"""A fitted rule in sentences. Each is shown only where its numbers make a difference."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from marl_grid.control.tuned.logic import KNOTS
from marl_grid.control.tuned.numbers import OF_WINDOWS, PLAIN
from marl_grid.control.tuned.site import Site
from marl_grid.control.tuned.stored import Fitted

Numbers = Mapping[str, float]

_SENTENCES = {
    "reserve": "Reserve: keep {reserve:.1%} for outages at all times, and restore it at once.",
    "refill": "Below that level, the grid restores {refill:.1%} of the difference an hour.",
    "spread": "Spread that charging over {spread:.1%} of the cheap hours that are left.",
    "save dear_share": "Save the last {save:.1%} for the top {dear_share:.1%} of the day's range of prices.",
    "export_until": "Before hour {export_until:g}, export a surplus while the charge is at least {export_above:.1%}.",
    "sell_top": "Sell down to a charge of {sell_to:.1%} in the top {sell_top:.1%} of the day's range of export prices, "
    "if that earns {sell_margin:.1%} more than the cheapest import costs.",
    "shave_below": "The generators help to hold the import while the charge is below {shave_below:.1%}.",
    "generate_above": "The generators replace imports that cost over {generate_above:g} times their own price.",
    "run_share run_per_lack run_per_load": "Below that level, the generators run at {run_share:.1%} of their rating, "
    "plus {run_per_lack:g} times the missing share of the charge, plus {run_per_load:.1%} of the net load.",
    "backup_keep": "The backup keeps {backup_keep:.1%} of its charge from everyday use.",
    "backup_refill_to": "The grid refills the backup to {backup_refill_to:.1%} at the same pace as the main storage.",
    "backup_fill": "While imports are cheap, fill the backup to {backup_fill:.1%}.",
    "absorb_above": "The backup takes a surplus at full power once the main storage is above {absorb_above:.1%}.",
    "assist_below": "The backup serves the load first once the main storage is below {assist_below:.1%}.",
    "chase": "Each follower moves by {chase:.1%} of its distance from its last profile value.",
    "trend_producer": "Producers add {trend_producer:.1%} of their profile's last change.",
    "trend_consumer": "Consumers add {trend_consumer:.1%} of their profile's last change.",
    "anticipate": "The gap to cover allows for {anticipate:.1%} of the followers' coming moves.",
    "trend_rest": "The gap to cover allows for {trend_rest:.1%} of the last change in the other loads and sources.",
}
"""By the numbers of which one must differ from its plain value. `save` alone decides whether its sentence is shown."""


def sentences(fitted: Fitted) -> list[str]:
    """What the rule does, and how it scored on the train split."""
    train = fitted.train
    score = f"On the train split, {train.goal} is {train.score:.5g}, and that of rule is {train.rule_score:.5g}."
    if fitted.acts_as_rule:
        return ["No numbers did as well as rule, so it acts as rule does.", score]
    return [*_rule(fitted.site, fitted.numbers), score]


def _rule(site: Site, numbers: Numbers) -> Iterator[str]:
    def shown(*keys: str) -> Iterator[str]:
        for key in keys:
            if any(numbers[name] != PLAIN[name] for name in key.split() if name != "dear_share"):
                yield _SENTENCES[key].format(**numbers)

    main, backup = (", ".join(s.name for s in site.stores if s.group == group) for group in ("main", "backup"))
    grid = site.grid
    yield {
        "grid": f"The storage ({main}) takes any surplus, and serves the load before the grid does.",
        "island": f"The storage ({main}) takes any surplus, and serves the load before any generator does.",
        "modes": f"Take the first mode that meets the net load, and prefer one that uses the storage ({main}).",
        "floating": f"Load following: the storage ({main}) takes the last gap, and the other units what is left.",
    }[site.kind]
    if backup:
        yield f"A backup with greater losses ({backup}) comes after it."
    if site.kind in ("grid", "island") and len(site.units) > 1:
        yield f"The generators take their turns from cheap to dear: {', '.join(unit.name for unit in site.units)}."
    yield from shown("reserve")
    if level := _level(numbers, "keep"):
        verb = {"island": "Aim for", "modes": "Prefer other modes below"}.get(site.kind, "Hold back")
        yield f"{verb} a charge of {level}."
        yield from shown("refill", "run_share run_per_lack run_per_load")
    if level := _level(numbers, "fill"):
        cheap = f"in the bottom {numbers['cheap_share']:.1%} of the day's range" if numbers["cheap_share"] else "lowest"
        rise = f" and will rise by over {numbers['margin']:.1%}" * bool(numbers["margin"])
        verb = "keep" if site.kind == "modes" else "fill it from the grid to"
        yield f"Time of use: while the price is {cheap}{rise}, {verb} {level}."
        yield from shown("spread")
    yield from shown("save dear_share")
    if site.kind == "grid" and grid and grid.has_peaks:
        cap = _seasonal(*(f"{numbers[f'cap_{month}_kw']:g} kW" for month in ("december", "june")))
        cap = f"the peak of the {grid.peak_period or 'month'} so far" + f", or {cap} if that is more" * (cap != "0 kW")
        yield f"Peak shaving: charge only below {cap}, and use what was held back to stay there."
        if grid.demand:
            yield from _demand_windows(numbers)
        if numbers["ease"] and numbers["ease_below"]:
            yield (
                f"Below a charge of {numbers['ease_below']:.1%}, let that cap rise towards the net load: the emptier "
                f"the faster, by up to {numbers['ease']:.1%} of the difference an hour."
            )
        if (level or (grid.demand and _level(numbers, "window"))) and (
            numbers["ready_december"] or numbers["ready_june"]
        ):
            ready = _seasonal(f"{numbers['ready_december']:.1%}", f"{numbers['ready_june']:.1%}")
            yield f"Raise the cap as far as it takes to fill it to {ready} before the cheap hours end."
    if numbers["last_hours"] > site.step_hours:
        how = "Ease off" if site.kind == "floating" else "Raise the cap"
        yield f"{how} when the stored energy would last less than {numbers['last_hours']:g} hours."
    if numbers["export_until"] >= 24:
        yield f"Store a surplus only while the charge is below {numbers['export_above']:.1%}, and export the rest."
    else:
        yield from shown("export_until")
    yield from shown("sell_top", "shave_below", "generate_above")
    yield from shown("backup_keep", "backup_refill_to", "backup_fill", "absorb_above", "assist_below")
    yield from shown("chase", "trend_producer", "trend_consumer", "anticipate", "trend_rest")


def _demand_windows(numbers: Numbers) -> Iterator[str]:
    yield "That peak is the lowest among the demand charges in force. While none is, there is no cap."
    if any(numbers[name] != PLAIN[name] for name in OF_WINDOWS):
        cap = _seasonal(*(f"{numbers[f'window_cap_{month}_kw']:g} kW" for month in ("december", "june")))
        yield f"Within the day's dearest demand window, the cap is that peak, or {cap} if that is more."
    if numbers["window_lead_hours"] and (level := _level(numbers, "window")):
        yield f"In the {numbers['window_lead_hours']:g} hours before that window, fill it from the grid to {level}."
    if numbers["window_keep"]:
        yield f"Within that window, hold back {numbers['window_keep']:.1%} for each hour that is left of it."


def _level(numbers: Numbers, name: str) -> str:
    """A level of charge with what changes it, or nothing if it is never above zero."""
    changes = {"for weekends": numbers[f"{name}_weekend"]}
    changes |= {f"at {hour:02}:00": numbers.get(f"{name}_at_{hour}", 0.0) for hour in KNOTS}
    december, june = numbers[f"{name}_december"], numbers[f"{name}_june"]
    if max(december, june, *changes.values()) <= 0:
        return ""
    parts = [_seasonal(f"{december:.1%}", f"{june:.1%}")]
    parts += [f"{change:+.1%} {when}" for when, change in changes.items() if change]
    if room := numbers[f"{name}_room"]:
        parts.append(f"less room for {room:.1%} of a recent day's surplus")
    return ", ".join(parts)


def _seasonal(winter: str, summer: str) -> str:
    return winter if winter == summer else f"{winter} in December and {summer} in June"
