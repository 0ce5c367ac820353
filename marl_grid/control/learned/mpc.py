"""The controller."""

from marl_grid.control.base import Controller


class LearnedMpc(Controller):
    """MPC on learned forecasts."""
