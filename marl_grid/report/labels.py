"""Metrics and amounts as a reader outside the project would name and write them."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from marl_grid.evaluation.resilience.requirements import Requirement
from marl_grid.evaluation.resilience.scores import SHARES
from marl_grid.evaluation.resilience.tally import TAILS
from marl_grid.evaluation.study import Study
from marl_grid.report.page import number
from marl_grid.scenario.schema import Scenario

_NAMES = {
    "cost": "Total cost",
    "trading_cost": "Energy bought, less sold",
    "peak_cost": "Peak charges",
    "demand_cost": "Demand charges",
    "export_cost": "Exports",
    "fixed_cost": "Fixed charges",
    "minimum_cost": "Top-up to the minimum bill",
    "credit_cost": "Credit carried over or paid out",
    "unserved_cost": "Value of lost load",
    "shortfall_cost": "Charge missing at the end",
    "missed_cost": "Value of missed car charging",
    "discomfort_cost": "Value of lost comfort",
    "reheat_cost": "Heat missing at the end",
    "skipped_cost": "Value of missed appliance cycles",
    "discomfort_kelvin_hours": "Discomfort",
    "discomfort_hours": "Time outside the comfort band",
    "co2_cost": "Cost of emissions",
    "cost_rise": "Added cost",
    "replay_gap": "Replayed less planned cost",
    "voltage_error_pu": "Largest error of a planned voltage",
    "objective_rise": "Rise in the objective",
    "unserved_kwh": "Load not served",
    "beyond_tolerance_kwh": "Shortfall beyond the tolerance",
    "critical_survived": "Episodes that keep all critical load",
    "critical_served": "Critical energy served",
    "curtailed_kwh": "Production not used",
    "dumped_kwh": "Generator output not used",
    "completed": "Steps completed",
    "balance_mae_kw": "Mean imbalance",
    "balance_rmse_kw": "Root mean square imbalance",
    "balance_spikiness": "Spikiness of the imbalance",
    "balance_rise_kw": "Added imbalance",
    "in_tolerance": "Time within the tolerance",
    "loss_of_load_probability": "Time with lost load",
    "loss_of_load_hours": "Hours with lost load",
    "longest_loss_hours": "Longest loss of load",
    "blackout_probability": "Episodes with lost load",
    "broken": "Episodes that the stressor breaks",
    "affected": "Episodes that the stressor changes",
    "recovered": "Episodes that recover",
    "dip_depth_kw": "Peak added shortfall",
    "dip_area_kwh": "Added shortfall",
    "recovery_hours": "Time to recover",
    "islanded_hours": "Time without the grid",
    "survival_hours": "Outage survived",
    "inverse_resilience": "Added imbalance, relative to unstressed",
    "inverse_reliability_kw": "Unstressed imbalance",
    "import_kwh": "Energy imported",
    "export_kwh": "Energy exported",
    "peak_import_kw": "Highest import",
    "generated_kwh": "Energy from generators",
    "co2_kg": "CO₂ emitted",
    "overload_kwh": "Energy over the transformer's limit",
    "car_energy_share": "Share of the cars' energy delivered",
    "heat_pump_kwh": "Electricity for heat pumps",
    "heat_moved_kwh": "Heat delivered or removed",
    "appliance_kwh": "Electricity for appliances",
    "appliance_runs": "Appliance cycles run",
    "appliance_missed_kwh": "Energy of missed appliance cycles",
    "min_voltage_pu": "Lowest voltage",
    "max_voltage_pu": "Highest voltage",
    "max_loading": "Highest loading",
    "network_loss_kwh": "Network losses",
    "voltage_violation_hours": "Time with a voltage beyond its limit",
    "overload_hours": "Time with an overload",
    "violation_hours": "Time beyond a limit",
    "violation_area": "Violations, as their size times hours",
    "violation_rise_hours": "Added time beyond a limit",
    "violation_area_rise": "Added violations, as their size times hours",
    "violation_cost": "Cost of violations",
    "collapses": "Steps with a voltage collapse",
    "saidi_hours": "SAIDI",
    "saifi": "SAIFI",
    "yearly_saidi_hours": "SAIDI a year",
    "yearly_saifi": "SAIFI a year",
    "yearly_unserved_kwh": "Load not served a year",
    "switch_operations": "Switch operations",
    "guard_rejected_hours": "Time with a rejected reading",
    "guard_fallback_hours": "Time on the fallback rule",
    "guard_corrected_kwh": "Set-points changed",
}
_UNITS = {"kwh": "kWh", "kw": "kW", "kvarh": "kvarh", "kvar": "kvar", "kva": "kVA", "hours": "h", "kg": "kg"}
_UNITS |= {"pu": "pu", "c": "°C", "years": "years", "minutes": "min", "litres": "litres", "kwp": "kWp"}
_OWN_UNITS = {"max_loading": "%", "discomfort_kelvin_hours": "kelvin-hours"}
_WORDS = {"pv": "PV", "co2": "CO₂", "mae": "mean error", "rmse": "RMS error", "sma": "smoothed", "soc": "charge"}
_RELATIONS = {"<=": "at most", ">=": "at least", "<": "below", ">": "above", "==": "exactly"}


class Label(NamedTuple):
    """A metric's or a field's name in words, and its unit."""

    key: str
    name: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def show(self, value: float | None, signed: bool = False) -> str:
        """A value in this unit."""
        if self.unit == "%" and value is not None and math.isfinite(value):
            return (f"{value:.1%}" if self.key in _OWN_UNITS else percent(value)).removesuffix("%")
        return number(value, signed)

    def with_unit(self, value: float) -> str:
        """A value, and this unit."""
        return self.show(value) + (
            "" if not math.isfinite(value) else "%" if self.unit == "%" else f" {self.unit}".rstrip()
        )


def in_words(key: str) -> Label:
    """Any name, such as a user's own metric. A unit at its end becomes the unit."""
    *words, last = key.replace(".", "_").split("_")
    unit = _UNITS.get(last, "") if words and "per" not in words[-1:] else ""
    text = " ".join(_WORDS.get(word, word) for word in (words if unit else [*words, last]))
    return Label(key, text[:1].upper() + text[1:], unit)


def metric_label(key: str, scenario: Scenario) -> Label:
    """The label of a built-in metric, or of one of the scenario's own."""
    if key in TAILS and key not in scenario.metrics:
        base = metric_label(TAILS[key], scenario)
        return Label(key, f"{base.name}, worst 5% of episodes", base.unit)
    plain = in_words(key)
    money = key in ("cost", "cost_rise", "replay_gap") or (key.endswith("_cost") and not key.startswith("reward_"))
    if key in scenario.metrics:
        return plain._replace(unit=scenario.currency) if money else plain
    unit = scenario.currency if money else "%" if key in SHARES else _OWN_UNITS.get(key, plain.unit)
    return Label(key, _NAMES.get(key, plain.name), unit)


def in_plain_words(study: Study, text: str) -> str:
    """A verdict with words for the names of metrics. A requirement stays as it was typed."""

    def words(found: re.Match[str]) -> str:
        if found[0] in (*study.controllers, *study.stressors) or not any(found[0] in run.means for run in study.runs):
            return found[0]
        label = metric_label(found[0], study.scenario.for_split(study.split))
        return lower(label.name) + {"": "", "%": " as a share"}.get(label.unit, f" in {label.unit}")

    return re.sub(r"(?<![\w./:])[a-z0-9]+_\w+\b(?![<>=/])", words, text)


def field_label(path: str) -> Label:
    """The label of a scenario's field: `components.battery.capacity_kwh` is the battery capacity in kWh."""
    block, _, rest = path.partition(".")
    short = rest if block in ("components", "parameters", "series", "economics") else path
    return in_words(short.replace(".max_kw", ".power_kw") if short.endswith(".max_kw") else short)._replace(key=path)


def lower(name: str) -> str:
    """A name as it stands within a sentence."""
    return name[:1].lower() + name[1:] if name[1:2].islower() else name


def trimmed(value: float) -> str:
    """A `number` without the zeros that end its fraction."""
    text = number(value)
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float) -> str:
    """A share, with enough digits that it reads as 0% or 100% only if it is."""
    share = round(share, 9)
    nearest = min(abs(share), abs(1 - share))
    return f"{share:.{max(1, math.ceil(-math.log10(nearest)) - 2) if nearest else 0}%}"


def money(amount: float, largest: float | None = None) -> str:
    """An amount in whole units of its currency, or in hundredths if it, or the largest in its column, is small."""
    if not math.isfinite(amount):
        return number(amount)
    return f"{round(amount, 2) + 0.0:,.2f}" if 0.005 <= abs(largest or amount) < 100 else f"{round(amount):,}"


def requirement_text(need: Requirement, label: Label) -> str:
    """A requirement in words, such as `load not served at most 5 kWh in every episode`."""
    limit = f"{100 * need.limit:.8g}%" if label.unit == "%" else f"{need.limit:,.10g} {label.unit}".strip()
    return f"{lower(label.name)} {_RELATIONS[need.relation]} {limit}" + " in every episode" * need.every
