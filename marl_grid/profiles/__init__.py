"""Outside inputs: files, public data sets, bundled and synthetic days. Private: the public names are those of `marl_grid`."""
