"""The scenario schema, its loader and the built-in scenarios. Private: the public names are those of `marl_grid`."""
