# The settings of `ours` and `sb3` are the winners of experiments/speed, which never runs a race's `seeds`.
td3:
  scenario: island
  target: 56.8  # EUR in 14 days, which is within 0.5% of where the scenario's full training ends
  quick_target: 60.0
  seeds: [0, 1, 2]
  ours: {lr: 0.0055, tau: 0.027, n_step: 3, batch_size: 64, hidden: [64, 64], updates_per_step: 0.015625, steps: 1084480}
  sb3: {lr: 0.0021, tau: 0.034, n_step: 1, batch_size: 128, hidden: [64, 64], updates_per_step: 0.0625, steps: 30704, normalise: false}
sac:
  scenario: campus
  target: 88.0  # USD a day with the score's penalties, which is 2.5% over `optimum`
  quick_target: 107.0
  seeds: [7001, 7002, 7003, 7004, 7005, 7006, 7007, 7008, 7009]
  ours: {lr: 0.0099, tau: 0.059, n_step: 1, batch_size: 128, hidden: [64, 64], updates_per_step: 0.25, steps: 34420, target_entropy: -3.9, entropy_weight: 0.0044, policy_delay: 2, averaged_share: 0.1}
  sb3: {lr: 0.0026, tau: 0.1, n_step: 1, batch_size: 128, hidden: [128, 128], updates_per_step: 0.0625, steps: 73280, target_entropy: -3.6, entropy_weight: 0.011, normalise: true}
