extends: island
name: island-nonlinear
description: The island with battery losses that depend on power and charge

# The paper's equations (2, 3). With `linear_term: false` they are its equations (4, 5).
components:
  battery:
    nonlinear: {cells: 1, resistance_ohm: 0.01, polarisation_ohm: 0.06, volts: 51.8, linear_term: true}
