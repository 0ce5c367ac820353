"""Outside inputs: files, data sets and synthetic days. Private: the public names are those of `marl_grid`."""
