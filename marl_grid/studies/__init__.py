"""Work over many runs: searches and seeds. Private: the public names are those of `marl_grid`."""
