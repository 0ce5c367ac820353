# The measured factory for a budget of ten minutes. Observations, actions and rewards are as in scenario.yaml.
extends: scenario.yaml
name: factory-long

# Three months of days are too few for so many steps, so each episode pairs PV and load of nearby days, at other sizes.
splits:
  train:
    synthetic: 0.1
    set:
      components.bess.random_start: true
      series.pv.spread: {days: 14, size: 0.15}
      series.load.spread: {days: 14, size: 0.15}

score: 2 * objective + balance_mae_kw

training:
  minutes: 10
  ppo: {gamma: 0.75, gae_lambda: 0.15, minibatch: 2048}
