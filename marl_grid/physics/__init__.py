"""Equations as pure array functions. Private: the public names are those of `marl_grid`.

Array arguments broadcast against each other. `battery`, `diode`, `heat_pump`, `thermal` and `voltage` take NumPy arrays
or torch tensors. The other modules take NumPy arrays.
"""
