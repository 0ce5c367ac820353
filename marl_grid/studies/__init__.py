"""Work over many runs: searches, seeds and sizing. Private: the public names are those of `marl_grid`."""
