# The measured factory with deliberately poor settings, and a space to search for better ones.
extends: ../factory/scenario.yaml
name: factory-poor

parameters: {absorption: 1.0}
training:
  ppo: {lr: 3e-5, gamma: 0.995, gae_lambda: 0.98, entropy: 0.001}

search:
  steps: 1_000_000
  validations: 8
  space:
    training.ppo.lr: {low: 3e-5, high: 8e-3, log: true}
    training.ppo.gamma: {one_of: [0.8, 0.9, 0.95, 0.995]}
    training.ppo.gae_lambda: {low: 0.2, high: 0.98}
    training.ppo.entropy: {low: 0.001, high: 0.1, log: true}
    parameters.absorption: {low: 0.1, high: 1.0}
