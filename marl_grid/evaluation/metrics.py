"""The metrics of each episode in a trace."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from marl_grid.control.optimise.prices import objective_terms
from marl_grid.core.base import Array, InputError, unknown
from marl_grid.core.expression import parse
from marl_grid.evaluation.trace import ADDITIVE, Trace
from marl_grid.network.readings import METRICS as NETWORK_METRICS
from marl_grid.scenario.schema import Scenario
from marl_grid.task.terms import Metric, derived_metrics

SMOOTHING_STEPS = 5


def reduce(values: Array, how: str, valid: Array, hours: float) -> Array:
    """Combine the valid steps of (steps, episodes) values, in one of the ways of `Metric.reduce`."""
    values = np.broadcast_to(values, valid.shape)
    match how:
        case "sum" | "energy":
            return values.sum(axis=0, where=valid) * (hours if how == "energy" else 1)
        case "mean":
            return values.mean(axis=0, where=valid)
        case "rms":
            return np.sqrt(np.square(values).mean(axis=0, where=valid))
        case "max":
            return values.max(axis=0, where=valid, initial=-np.inf)
        case "min":
            return values.min(axis=0, where=valid, initial=np.inf)
        case "variation":
            return np.abs(np.diff(values, axis=0)).sum(axis=0, where=valid[1:])
        case "peakiness":
            return 1 - ratio(reduce(values, "mean", valid, hours), reduce(values, "max", valid, hours))
    return values[valid.sum(axis=0) - 1, np.arange(valid.shape[1])]


def reduce_blocks(values: Array, how: str, valid: Array, hours: float, steps: int) -> Array:
    """The mean over blocks of `steps` of what `reduce` gives for each. An episode's last block may be shorter."""
    steps = min(steps, len(valid))

    def side_by_side(array: Array) -> Array:
        padded = np.pad(np.broadcast_to(array, valid.shape), ((0, -len(valid) % steps), (0, 0)))
        return padded.reshape(-1, steps, valid.shape[1]).transpose(1, 0, 2)

    values, within = side_by_side(values), side_by_side(valid)
    reduced, exists = np.zeros(within[0].shape), within[0]
    reduced[exists] = reduce(values[:, exists], how, within[:, exists], hours)
    return reduced.mean(axis=0, where=exists)


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient that is NaN, which means undefined, where the denominator is zero."""
    return np.divide(
        numerator, denominator, out=np.full(np.shape(denominator), np.nan), where=np.abs(denominator) > 1e-9
    )


def compare_curves(actual: Array, reference: Array, valid: Array) -> dict[str, Array]:
    """How far one curve is from another: as a whole, in its moving average, and in the noise around that.

    `spikiness` is RMSE over MAE, which is 1 for an even error. The noise figures are standard deviations.
    """
    smooth, smooth_reference = _moving_average(actual, valid), _moving_average(reference, valid)
    mae, rmse = reduce(np.abs(actual - reference), "mean", valid, 1), reduce(actual - reference, "rms", valid, 1)
    return {
        "mae_kw": mae,
        "rmse_kw": rmse,
        "spikiness": ratio(rmse, mae),
        "sma_mae_kw": reduce(np.abs(smooth - smooth_reference), "mean", valid, 1),
        "noise_kw": (actual - smooth).std(axis=0, where=valid),
        "reference_noise_kw": (reference - smooth_reference).std(axis=0, where=valid),
    }


def _moving_average(values: Array, valid: Array) -> Array:
    def sums(x: Array) -> Array:
        padded = np.pad(x, ((SMOOTHING_STEPS // 2,) * 2, (0, 0)))
        return sum((padded[shift : shift + len(x)] for shift in range(SMOOTHING_STEPS)), np.zeros(x.shape))

    return sums(values * valid) / np.maximum(sums(valid * 1.0), 1)


def definitions(scenario: Scenario) -> dict[str, list[tuple[str, str]]]:
    """The metrics that are reduced expressions, each with its parts: one for each component that adds to it."""
    parts: dict[str, list[tuple[str, str]]] = defaultdict(list)
    parts["cost"] = [("bus.cost", "sum")]
    if weights := scenario.objective:
        terms = {f"abs({owner}.{signal})": weight for owner, signal, weight in objective_terms(scenario)}
        parts["objective"] = [(f"{term} * {weight / weights.unit_kw}", "sum") for term, weight in terms.items()]
    parts["unserved_kwh"] = [("bus.unserved_kw", "energy")]
    parts["curtailed_kwh"] = [("bus.surplus_kw", "energy")]
    if any(part.bus_role == "generator" for part in scenario.components.values()):
        parts["dumped_kwh"] = [("bus.dumped_kw", "energy")]
    parts["balance_mae_kw"] = [("abs(bus.imbalance_kw)", "mean")]
    parts["balance_rmse_kw"] = [("bus.imbalance_kw", "rms")]
    if scenario.bus.tolerance_kw:
        parts["in_tolerance"] = [(f"abs(bus.imbalance_kw) <= {scenario.bus.tolerance_kw}", "mean")]
    for name, component in scenario.components.items():
        for key, part in component.metrics(name).items():
            parts[key].append(part)
    parts |= {name: [part] for name, part in NETWORK_METRICS.items() if scenario.network}
    plain = {name: metric for name, metric in scenario.metrics.items() if metric.is_plain}
    own = {name: [(str(metric.signal), str(metric.reduce))] for name, metric in plain.items()}
    return {name: each for name, each in parts.items() if name in own or name not in scenario.metrics} | own


def _stated(metric: Metric, trace: Trace, columns: dict[str, dict[str, Array]]) -> Array:
    """A metric of signals that has a baseline, blocks or units."""
    hours = trace.scenario.hours
    if metric.by_unit:
        columns = {owner: own | trace.units.get(owner, {}) for owner, own in columns.items()}

    def value(expression: str) -> Array:
        values = (parse(expression).evaluate(columns) + np.zeros((1, 1, 1))).sum(axis=-1)
        steps = round(metric.block / hours) if metric.block else len(trace.valid)
        return reduce_blocks(values, metric.reduce, trace.valid, hours, steps)

    with np.errstate(all="ignore"):
        found = value(str(metric.signal))
        return ratio(found, value(metric.baseline)) if metric.baseline else found


def _with_derived(scenario: Scenario, found: dict[str, Array]) -> dict[str, Array]:
    """Add the metrics that are made of others. Each is undefined where it is not finite."""
    for name, expression in derived_metrics(scenario.metrics).items():
        for absent in sorted(expression.names - found.keys()):
            raise InputError(f"metrics.{name}.of: {unknown('metric', absent, found)}")
        with np.errstate(all="ignore"):
            value = (expression.evaluate({key: found[key][:, None] for key in expression.names}) + np.zeros((1, 1)))[
                :, 0
            ]
        found[name] = np.where(np.isfinite(value), value, np.nan) + np.zeros(len(found["cost"]))
    return found


def metrics(trace: Trace) -> dict[str, Array]:
    """Each metric for each episode. NaN means undefined."""
    scenario, signals, valid = trace.scenario, trace.signals, trace.valid
    columns = {owner: {key: values[..., None] for key, values in own.items()} for owner, own in signals.items()}

    def curve(expression: str) -> Array:
        with np.errstate(all="ignore"):
            return (parse(expression).evaluate(columns) + np.zeros((1, 1, 1)))[..., 0]

    def value(expression: str, how: str) -> Array:
        return reduce(curve(expression), how, valid, scenario.hours)

    def combined(name: str, parts: list[tuple[str, str]]) -> Array:
        """Powers add up step by step, and not peak by peak. Of other extremes, the most extreme counts."""
        how = parts[0][1]
        if how not in ("max", "min"):
            return np.sum([value(*part) for part in parts], axis=0)
        if name.endswith(ADDITIVE):
            return reduce(np.sum(np.broadcast_arrays(*(curve(text) for text, _ in parts)), 0), how, valid, 1)
        return (np.max if how == "max" else np.min)([value(*part) for part in parts], axis=0)

    with np.errstate(invalid="ignore", over="ignore"):
        found = {name: combined(name, parts) for name, parts in definitions(scenario).items()}
    if scenario.network and "min_voltage_pu" not in scenario.metrics:  # a step that is all dark has no lowest voltage
        own = signals["network"]
        lowest = reduce(own["min_voltage_pu"], "min", valid & (own["max_voltage_pu"] + own["collapsed"] > 0), 1)
        found["min_voltage_pu"] = np.where(np.isfinite(lowest), lowest, 0.0)
    stated = {name: metric for name, metric in scenario.metrics.items() if metric.signal and not metric.is_plain}
    found |= {name: _stated(metric, trace, columns) for name, metric in stated.items()}
    found["completed"] = reduce(trace.completed, "mean", valid, 1)
    found["balance_spikiness"] = ratio(found["balance_rmse_kw"], found["balance_mae_kw"])
    costs: dict[str, Array] = {}
    for owner in (*scenario.components, "bus"):
        for key in (key for key in signals[owner] if key.endswith("_cost")):
            costs[key] = costs.get(key, 0.0) + value(f"{owner}.{key}", "sum")
    for name, component in scenario.components.items():
        if tracked := component.tracking_signals:
            curves = compare_curves(signals[name][tracked[0]], signals[name][tracked[1]], valid)
            found |= {f"{name}_tracking_{key}": values for key, values in curves.items()}
    rewards: dict[str, Array] = {}
    for name, values in signals.get("reward", {}).items():
        for key in ("reward", f"reward_{name.partition('.')[2]}"):  # each term, added up over the agents
            rewards[key] = rewards.get(key, 0.0) + reduce(values, "sum", valid, 1)
    return _with_derived(scenario, found | costs | rewards | trace.results)


def means(per_episode: dict[str, Array]) -> dict[str, float]:
    """The mean of each metric over the episodes in which it is defined, or NaN if there is none."""
    defined = {name: values[~np.isnan(values)] for name, values in per_episode.items()}
    with np.errstate(invalid="ignore"):
        return {name: float(values.mean()) if len(values) else float("nan") for name, values in defined.items()}


def join(pieces: list[dict[str, Array]]) -> dict[str, Array]:
    """The metrics of several traces, end to end."""
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
