"""Batched worlds and their PettingZoo and Gymnasium views. Private: the public names are those of `marl_grid`."""
