"""Tariffs: their settings, URDB files, the bill in the simulator, and the bill in a plan."""
