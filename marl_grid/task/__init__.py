"""Actions, observations, rewards and endings. Private: the public names are those of `marl_grid`."""
