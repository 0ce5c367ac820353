"""Components, stressors and the batched simulator. Private: the public names are those of `marl_grid`."""
