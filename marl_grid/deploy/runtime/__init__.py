"""Runs an exported marl-grid controller on a site. It needs only NumPy and onnxruntime.

    agent = Agent("export", "bess")
    decision = agent.step({"bess.soc": 0.5, ...}, time=datetime.now(), measured_at=when)
    decision.setpoints["bess.power_kw"]

Call `step` once in each step of the manifest's `step_minutes`, also when measurements are missing.
Agents that read each other's observations, as with attention, run together in a `Team`.
"""

from marl_grid.deploy.runtime.agent import Agent, Team
from marl_grid.deploy.runtime.decision import Decision
from marl_grid.deploy.runtime.description import FORMAT, FORMATS
from marl_grid.deploy.runtime.inference import onnxruntime
from marl_grid.deploy.runtime.readings import LARGEST

__all__ = ["FORMAT", "FORMATS", "LARGEST", "Agent", "Decision", "Team", "onnxruntime"]
