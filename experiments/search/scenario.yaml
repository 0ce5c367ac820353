# The CIGRE island on three measured years, with the built-in agent, rewards and training settings.
extends: ../island/cigre.yaml
name: island-cigre-search
description: The CIGRE island, scored by its cost and its lost load under stress

splits:
  validation: {episode: 14d, periods: [2014-01-01, 2014-12-30]}
  test: {episode: 14d, periods: [2015-01-01, 2015-12-30]}

# The cost already charges 10 EUR for a lost kWh, so a kWh that a stressor takes counts twice.
score: stressed_cost + 10 * dip_area_kwh

# The built-in values lie in the space, so they are the first trial. No setting in it changes what a step costs.
search:
  validations: 8
  parallel: 4
  space:
    parameters.energy_value: {low: 0.15, high: 0.45}
    parameters.value_swing: {low: 0, high: 0.15}
    splits.train.stressors:
      one_of:
        - []
        - [trip turbine at random for 2h..8h]
        - [trip turbine at random for 2h..8h, scale load 1.1..1.4 at random for 1d..4d, capacity battery 0.5..1]
    training.td3.lr: {low: 4e-4, high: 5e-3, log: true}
    training.td3.gamma: {one_of: [0.9, 0.95, 0.98]}
    training.td3.n_step: {one_of: [1, 2, 4]}
    training.td3.tau: {low: 0.005, high: 0.08, log: true}
    training.td3.noise: {low: 0.15, high: 0.6}
    training.td3.noise_end: {low: 0.03, high: 0.35}
