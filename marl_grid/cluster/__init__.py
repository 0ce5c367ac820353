"""A private local Ray, clusters, and mapping work over them. Private: the public names are those of `marl_grid`."""
