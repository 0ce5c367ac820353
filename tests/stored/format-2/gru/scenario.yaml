format: 1
name: site
step_minutes: 60
episode: 24h
parameters: {size: 5}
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
  battery: {type: battery, capacity_kwh: '${size}', max_kw: 3, charge_efficiency: 0.9}
  grid: {type: grid, buy_price: price, sell_price: 0.1}
bus:
  order: [grid]
  unserved_price: 10
agents:
  ems:
    act: {component: battery}
    observe:
      soc: battery.soc
      pv: {signal: series.pv, window: 2}
stressors: {cut: 'outage grid at 10:00 for 2h'}
training:
  steps: 512
  validations: 2
  ppo:
    worlds: 4
    horizon: 32
    minibatch: 64
    hidden: [8]
    critic_hidden: [8]
    lr: 0.01
  model: gru
  model_options: {memory: 4}
  algo: mappo
