"""Algorithms, models and sampling on RLlib."""
