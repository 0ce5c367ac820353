"""Equations as pure array functions. Private: the public names are those of `marl_grid`.

Array arguments broadcast against each other. `battery`, `diode`, `thermal` and `voltage` take NumPy arrays or torch
tensors. `ageing`, `circuit` and `rainflow` serve only the battery twin, and take NumPy arrays.
"""
