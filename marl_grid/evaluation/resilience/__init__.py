"""Scores, intervals, requirements, and the ways to explore stressors: sampling, sweeps and search."""
