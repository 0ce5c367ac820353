"""Train and stress-test reinforcement-learning controllers of microgrids."""

__version__ = "0.1.0"
