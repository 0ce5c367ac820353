"""Figures and HTML pages. Private: the public names are those of `marl_grid`."""
