"""The controller."""

from marl_grid.control.base import Controller


class TunedRule(Controller):
    """A rule with fitted numbers."""
