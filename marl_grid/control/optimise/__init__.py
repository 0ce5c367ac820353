"""The optimising baselines: the optimum with full foresight, and model predictive control."""
