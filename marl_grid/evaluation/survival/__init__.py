"""The chance that the critical load survives an outage, whenever that starts. Private."""

from marl_grid.evaluation.survival.result import Survival
from marl_grid.evaluation.survival.study import run_survival

__all__ = ["Survival", "run_survival"]
