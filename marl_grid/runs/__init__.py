"""Training a run: its folder, storage and progress. Private: the public names are those of `marl_grid`."""
