"""Rules, optimisers and stored policies. Private: the public names are those of `marl_grid`."""
