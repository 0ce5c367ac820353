"""Searches over hyperparameters and reward weights, with Ray Tune."""
