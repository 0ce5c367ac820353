# Settings for the learners that do not use the simulator's gradients.
extends: scenario.yaml

training:
  algo: mappo
  steps: 1500000
  ppo: {worlds: 64, horizon: 24, minibatch: 256, lr: 0.003, gamma: 0.97, gae_lambda: 0.7, entropy: 0, initial_std: 0.12}
  sac: {batch_size: 64, updates_per_step: 0.06, gamma: 0.97, n_step: 3, target_entropy: -2}
