# A task with hidden state. At 08:00, and only then, the agent hears whether the grid will be dear or free at 16:00.
# Covering the 8 kWh that are then needed costs 0.80 with the generator, and 1.60 or nothing with the grid.
# So without memory no policy costs less than 0.80 a day, and with memory the best costs 0.40.
step_minutes: 120
episode: 24h
finite: true
series:   # a dear day and a free day, in turn
  notice: {values: [0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, -1, 0, 0, 0, 0, 0, 0, 0]}
  price: {values: [.1, .1, .1, .1, .1, .1, .1, .1, .2, .1, .1, .1, .1, .1, .1, .1, .1, .1, .1, .1, 0, .1, .1, .1]}
  load: {daily: {00:00: 0, 16:00: 4, 18:00: 0}}
components:
  load: {type: load, profile: load}
  generator: {type: generator, max_kw: 4, linear_cost: 0.1}
  grid: {type: grid, buy_price: price, sell_price: 0.1}
bus: {order: [grid], unserved_price: 5}
splits:
  train: {periods: [[2025-01-01, 2025-01-20]]}
  validation: {periods: [[2025-01-21, 2025-01-22]]}
  test: {periods: [[2025-01-23, 2025-01-24]]}
agents:
  ems:
    act: {component: generator}
    observe:
      notice: {signal: now.notice, offset: 0, scale: 0.5}
      sin: {signal: clock.day_sin, offset: 0, scale: 0.7}
      cos: {signal: clock.day_cos, offset: 0, scale: 0.7}
training:
  algo: ppo
  steps: 30000
  validations: 10
  ppo: {worlds: 64, horizon: 12, minibatch: 384, lr: 0.005, gamma: 0.5, hidden: [32, 32]}
  td3: &replay {rollout_steps: 24, batch_size: 192, updates_per_step: 0.04, lr: 0.003, gamma: 0.5, n_step: 1, hidden: [32, 32]}
  sac: *replay
  dqn: *replay
