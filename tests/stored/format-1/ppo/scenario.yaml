format: 1
name: pair
step_minutes: 60
episode: 24h
series:
  pv:
    values: [0, 6, 6, 0]
  load:
    values: [2, 2, 2, 5]
  price:
    daily: {'07:00': 0.3, '21:00': 0.2}
components:
  pv: {type: source, profile: pv}
  load: {type: load, profile: load}
  near: {type: battery, capacity_kwh: 5, max_kw: 3, charge_efficiency: 0.9}
  far: {type: battery, capacity_kwh: 2, max_kw: 1}
  grid: {type: grid, buy_price: price, sell_price: 0.1}
bus:
  order: [grid]
  unserved_price: 10
agents:
  near:
    act: {component: near}
    observe:
      soc: near.soc
      pv: {signal: series.pv, window: 2}
  far:
    act: {component: far}
    observe: {soc: far.soc, load: series.load}
training:
  steps: 500
  validations: 2
  ppo:
    worlds: 4
    horizon: 25
    minibatch: 50
    hidden: [8]
    critic_hidden: [8]
    lr: 0.01
  td3:
    worlds: 4
    rollout_steps: 25
    warmup_steps: 100
    batch_size: 32
    hidden: [8]
    replay_steps: 1000
  sac:
    worlds: 4
    rollout_steps: 25
    warmup_steps: 100
    batch_size: 32
    hidden: [8]
    replay_steps: 1000
  dqn:
    worlds: 4
    rollout_steps: 25
    warmup_steps: 100
    batch_size: 32
    hidden: [8]
    replay_steps: 1000
  algo: ppo
search: {steps: 400, validations: 2}
