"""The scenario file of a draft. It extends a built-in site, and its comments explain each value."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from marl_grid.profiles.splits import SPLITS
from marl_grid.scenario import editing
from marl_grid.scenario.builtins import builtins
from marl_grid.scenario.init import days
from marl_grid.scenario.init.text import comment, entry, flow, relative_path, series_fields
from marl_grid.scenario.loader import load
from marl_grid.scenario.schema import FORMAT, Scenario
from marl_grid.scenario.yaml_file import parse_yaml

if TYPE_CHECKING:
    from marl_grid.scenario.init.draft import Draft

_CURRENCY = re.compile(r"\b[A-Z]{3}(?=\s*/)")
_NOTES = {
    "peak_price": "the charge per kW of each month's highest import",
    "demand_price": "the highest total demand charge per kW, which scales the agent's inputs",
    "fuel_price": "the generator's cost per kWh at full power",
    "step_minutes": "the simulation's time step: 15, 30 or 60",
    "load_kw": "the training days' mean load, which scales the agent's actions and inputs",
    "pv_kw": "the training days' mean PV output, which the agent assumes before an episode",
    "price": "the mean import price, which scales the agent's inputs and reward. Change it with the tariff",
    "whole_year": "the data lack some seasons, so training varies the PV more",
    "selling": "with 1, the agent may export energy from the battery",
}
_WIND = "  wind: {type: source, profile: wind}"
_BACKUP = """\
  # The agent sets the import, and the generator runs when the battery and the grid fall short.
  generator: {type: generator, max_kw: "${generator_kw}", linear_cost: "${fuel_price}"}"""


def checked_text(draft: Draft, out: Path, absolute_paths: bool) -> str:
    """The text of the file `out`, once it has been loaded with the data of all its splits."""
    folder, base = None if absolute_paths else out.parent, _base(draft)
    names = " and ".join(export.path.name for export in draft.exports)
    head = [
        *comment(f"Made by `marl-grid init` from {names}. Edit each GUESS."),
        f"format: {FORMAT}",
        f"extends: {base}  # supplies all other settings, which `marl-grid show {base}` prints",
        "description: A site made from its meter data",
        f"currency: {flow(_currency(draft))}",
    ]
    parameters = [line for name, value in draft.parameters.items() for line in entry(name, value, _note(draft, name))]
    sections = [
        head,
        ["parameters:", *parameters],
        _series(draft, folder),
        _splits(draft),
        _components(draft, folder),
        _agents(draft),
        [] if "pv" in draft.series else ["stressors: {dull-days: null}"],
    ]
    text = "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"
    _check(text, out)
    return text


def _base(draft: Draft) -> str:
    """The built-in scenario that the file extends."""
    if draft.tariff:
        return "site-tariff-peak" if draft.has_peaks else "site-tariff"
    return "site-off-grid" if draft.wishes.off_grid else "site-peak-2" if draft.wishes.peak_price else "site-2"


def _series(draft: Draft, folder: Path | None) -> list[str]:
    lines = ["series:"]
    for name in ("pv", "wind", "load", "buy", "sell"):
        if name in draft.series or name == "pv":
            fields = series_fields(draft.series.get(name, {"values": [0]}), folder)
            if name in ("pv", "load") and not _can_fit(draft, name):
                fields["synthetic"] = None
            lines += entry(name, fields, _note(draft, name))
    return lines


def _splits(draft: Draft) -> list[str]:
    lines = ["splits:  # each period is a first and a last day. Training never sees the test days"]
    length = days.episode_days(days.dates_of(draft.training), 28 if draft.has_peaks else 14)
    for name, periods in draft.splits.items():
        episode = {"episode": f"{length}d"} if name == "train" else {}
        lines += entry(name, {"periods": periods} | episode)
    return lines


def _components(draft: Draft, folder: Path | None) -> list[str]:
    """What the site has beyond its base: wind, a tariff from a file, and a backup generator."""
    wishes, lines = draft.wishes, [_WIND] if "wind" in draft.series else []
    if file := wishes.tariff_file:
        tariff: Any = relative_path(file.resolve(), folder)
        if wishes.peak_price:
            tariff = {"file": tariff, "demand": {"peak": {"price": "${peak_price}"}}}
        lines += entry("grid", {"tariff": tariff})
    if wishes.generator_kw and not wishes.off_grid:
        lines += [_BACKUP, "bus: {order: [battery, grid, generator]}"]
    return ["components:", *lines] if lines else []


def _agents(draft: Draft) -> list[str]:
    """What the agent observes beyond its base: wind, and prices that come on top of a tariff."""
    observe: dict[str, Any] = {"wind": "series.wind"} if "wind" in draft.series else {}
    if draft.tariff and "buy" in draft.series:
        observe["added_buy"] = {"forecast": "buy", "method": "perfect", "window": 6, "block": "${120 / step_minutes}"}
    return entry("agents", {"ems": {"observe": observe}}, depth=0) if observe else []


def _can_fit(draft: Draft, name: str) -> bool:
    """Whether training gets synthetic days of a series. A grid meter's import and export cannot be drawn apart."""
    file = draft.series.get(name, {}).get("file")
    whole = any(export.path.resolve() == file and not export.only_grid for export in draft.exports)
    return whole and draft.training[name].mean() > 0


def _note(draft: Draft, name: str) -> str:
    """The comment beside a parameter or a series."""
    if name in draft.guesses:
        return f"GUESS: {draft.guesses[name]}"
    if name == "pv" and name not in draft.series:
        return "no file has PV"
    if name == "buy" and "file" in draft.series[name]:
        return "if these are market prices, add your fees per kWh as `offset`"
    return _NOTES.get(name, "")


def _currency(draft: Draft) -> str:
    """The currency that the user gave, or else the one in the unit of the import price."""
    if draft.wishes.currency:
        return draft.wishes.currency.upper()
    buy = draft.series.get("buy", {})
    if export := next((each for each in draft.exports if each.path.resolve() == buy.get("file")), None):
        found = _CURRENCY.search((export.table.info(next(iter(buy["column"]))).unit or "").upper())
        if found and found[0] not in ("CTS", "ORE"):
            return found[0]
    return "USD" if draft.tariff else "EUR"


def _check(text: str, out: Path) -> None:
    """Load the text as the file `out`, so that no scenario is written that would not run."""
    source = parse_yaml(text)
    editing.anchor_files(source, out.parent)
    base = parse_yaml(load(builtins()[source.pop("extends")]).to_yaml())
    with days.quietly():
        scenario = Scenario.build(editing.merge(base, source))
        for split in SPLITS:
            scenario.timeline(split)
