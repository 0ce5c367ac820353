"""A private local Ray, and joining a cluster. Private: the public names are those of `marl_grid`."""
