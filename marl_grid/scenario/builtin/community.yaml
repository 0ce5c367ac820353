format: 1
name: community
description: Households with PV, batteries and electric cars trade behind one transformer
step_minutes: 60
episode: 7d

parameters:
  households: 50

series:
  pv: {dataset: bundled, column: pv-3, scale: 4, spread: {size: 0.5}}
  load:
    dataset: bundled
    one_of: [household-1, household-2, household-3, household-4, household-6]
    scale: 5
    spread: {days: 7, size: 0.3}
  tariff: {daily: {06:00: 0.30, 17:00: 0.38, 22:00: 0.20}}
  rating: {daily: {00:00: 2}, scale: "${households}"}
  driving: {daily: {00:00: 1}}

# Each split has some weeks of every quarter.
splits:
  train:
    periods: [[2016-01-01, 2016-02-18], [2016-04-01, 2016-05-19], [2016-07-01, 2016-08-18], [2016-10-01, 2016-11-18]]
    start: any
  validation:
    periods: [[2016-02-19, 2016-03-03], [2016-05-20, 2016-06-02], [2016-08-19, 2016-09-01], [2016-11-19, 2016-12-02]]
    max_episodes: 8
  test:
    periods: [[2016-03-04, 2016-03-17], [2016-06-03, 2016-06-16], [2016-09-02, 2016-09-15], [2016-12-03, 2016-12-16]]
    max_episodes: 8

components:
  pv: {type: source, count: "${households}", profile: pv}
  load: {type: load, count: "${households}", profile: load}
  battery:
    type: battery
    count: "${households}"
    capacity_kwh: 8
    max_kw: 3
    start_kwh: 0
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
  car:
    type: car
    count: "${households}"
    max_kw: 3.7
    arrival: [16:00, 20:00]
    departure: [06:00, 09:00]
    energy_kwh: [4, 20]
    energy_factor: driving
    visit_share: 0.8
    missed_price: 3
  grid:
    type: market
    households: "${households}"
    buy_price: tariff
    sell_price: 0.08
    transformer_kw: rating
    overload_price: 1

# Cars stop charging where the grid cannot supply them.
bus: {order: [grid, car+], unserved_price: 5}

# A household sees its own devices, the tariff and the transformer's loading. None of it grows with their number.
agents:
  home:
    act:
      - {component: battery, kind: share}
      - {component: battery}
      - {component: car}
    observe:
      soc: {signal: battery.soc, offset: 0.4, scale: 0.3}
      due: {signal: car.due_kwh, offset: 4, scale: 5}
      slack: {signal: "where(car.plugged, min(car.slack_hours, 4), 4)", offset: 3, scale: 1}
      hours_left: {signal: car.hours_left, offset: 4, scale: 4}
      pv: {signal: series.pv, offset: 0.6, scale: 1}
      sun: {signal: series.pv, block: 24, offset: 0.6, scale: 0.4}
      load: {signal: series.load, offset: 0.5, scale: 0.5}
      loading: {signal: grid.loading, scale: 0.5}
      price: {signal: now.tariff, offset: 0.28, scale: 0.06}
      day_sin: {signal: clock.day_sin, scale: 0.5}
      day_cos: {signal: clock.day_cos, scale: 0.5}
      year_cos: {signal: clock.year_cos, scale: 0.7}
    # Each is paid what its last kWh is worth to all. Its bill holds only a fraction of the overload that it causes.
    reward:
      trade: (battery.power_kw + car.power_kw) * where(grid.power_kw > 0, series.tariff, 0.08)
      # The price of an overload sets in gradually, from 85% of the rating.
      congestion: (battery.power_kw + car.power_kw) * sign(grid.loading) * min(pos(abs(grid.loading) - 0.85) * 2, 1)
      missed: {signal: car.missed_cost, weight: -0.5}
      # Energy put by is worth the night's price. That cancels over a cycle, and makes learning less noisy.
      put_by: {signal: battery.storing_kw - car.power_kw, weight: 0.2}

metrics:
  car_energy_share: {signal: "1 - car.missed_kwh / max(car.charged_kwh + car.missed_kwh, 1e-9)", reduce: last}

stressors:
  dull-days: scale pv 0.2 at 1d for 3d
  cold-snap: scale load 1.8 at 1d for 3d + scale driving 1.4 at 1d for 3d
  weak-transformer: scale rating 0.7 at 1d for 3d
  blackout: outage grid at 1d 18:00 for 6h
  lost-link: fallback home at 1d 16:00 for 12h
  stale-loading: freeze grid.loading at 1d 12:00 for 2d

training:
  algo: mappo
  steps: 100000
  validations: 10
  ppo:
    worlds: 32
    horizon: 24
    minibatch: 96
    lr: 0.006
    gamma: 0.99
    gae_lambda: 0.8
    entropy: 0
    initial_std: 0.25
    hidden: [32, 32]
    critic_hidden: [32, 32]
  # A transition holds every household, so a small batch is plenty.
  td3: &replay {hidden: [32, 32], batch_size: 16, updates_per_step: 0.1, gamma: 0.97, n_step: 4, worlds: 16, lr: 0.002}
  sac: *replay
