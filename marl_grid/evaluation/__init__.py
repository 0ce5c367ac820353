"""Rollouts, traces, metrics and stress tests. Private: the public names are those of `marl_grid`."""
