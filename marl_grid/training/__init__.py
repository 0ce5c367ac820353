"""Training, searches and export. Private: the public names are those of `marl_grid`."""
