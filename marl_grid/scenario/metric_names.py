"""The names that a scenario's own metrics may not take.

They are those of format 1. A metric that is added later is not listed here: it gives way to a scenario's own.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

from marl_grid.sim.plant import Plant
from marl_grid.task.agent import AgentSpec

_EVERYWHERE = """
    cost unserved_kwh curtailed_kwh completed balance_mae_kw balance_rmse_kw balance_spikiness
    loss_of_load_probability loss_of_load_hours longest_loss_hours blackout_probability critical_served
    dip_depth_kw dip_area_kwh recovery_hours recovered broken islanded_hours survival_hours affected
    inverse_reliability_kw inverse_resilience balance_rise_kw optimality_gap planned_reward
    worst5_cost worst5_unserved_kwh worst5_balance_mae_kw worst5_dip_area_kwh
"""
_LABELS = """
    controller stressor foresight episodes episode start line intervals versus sweep search unmet score steps seconds
"""
"""The other keys in the records, tables and learning curves that hold metrics."""
_TRACKING = ("mae_kw", "rmse_kw", "spikiness", "sma_mae_kw", "noise_kw", "reference_noise_kw")


def taken_names(plant: Plant, agents: Mapping[str, AgentSpec], signals: Collection[str], main: str) -> set[str]:
    """The names that results on this plant already use. `main` is `cost`, or `objective` if it has one."""
    names = {*_EVERYWHERE.split(), *_LABELS.split(), main, f"{main}_rise", f"planned_{main}", f"worst5_{main}"}
    names |= {signal.partition(".")[2] for signal in signals if signal.endswith("_cost")}
    names |= {name for agent in agents.values() for term in agent.reward for name in ("reward", f"reward_{term}")}
    names |= {"in_tolerance"} if plant.bus.tolerance_kw else set()
    for name, part in plant.components.items():
        names |= set(part.metrics(name))
        names |= {f"{name}_tracking_{key}" for key in _TRACKING if part.tracking_signals}
    return names
