"""Equations as pure array functions. Private: the public names are those of `marl_grid`."""
