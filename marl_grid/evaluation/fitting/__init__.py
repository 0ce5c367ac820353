"""Fitting the numbers of `rule-tuned`, by scoring candidates on the train split."""
