"""`mpc-learned`: model predictive control on forecasts that are learned from the train split."""
