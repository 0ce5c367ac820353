# After Domínguez-Barbero et al., "Energy management of a microgrid considering nonlinear losses in batteries
# through Deep Reinforcement Learning".
format: 1
name: island
description: An off-grid house with PV, a battery and a diesel set
step_minutes: 60

series:
  pv: {dataset: bundled, column: pv-1, scale: 6}
  load: {dataset: bundled, column: {household-1: 0.7, household-5: 0.4}, scale: 2.1}

# Each split has days of all seasons.
splits:
  train:
    periods: [[2016-01-01, 2016-02-29], [2016-04-01, 2016-05-31], [2016-07-01, 2016-08-31], [2016-10-01, 2016-11-30]]
    episode: 14d
    # Shifted and resized series keep an agent from learning the training days' weather by heart.
    set:
      components.battery.random_start: true
      series.pv.spread: {days: 14, size: 0.15}
      series.load.spread: {days: 28}
  validation:
    periods: [[2016-03-01, 2016-03-14], [2016-06-01, 2016-06-14], [2016-09-01, 2016-09-14], [2016-12-01, 2016-12-14]]
    episode: 14d
  test:
    periods: [[2016-03-15, 2016-03-28], [2016-06-15, 2016-06-28], [2016-09-15, 2016-09-28], [2016-12-15, 2016-12-28]]

components:
  pv: {type: source, profile: pv}
  load: {type: load, profile: load}
  battery:
    type: battery
    capacity_kwh: 3.3
    min_kwh: 0.4
    start_kwh: 0.4
    max_kw: 3.3
    max_charge_kw: 3
    charge_efficiency: 0.9
    discharge_efficiency: 0.9
  diesel: {type: generator, min_kw: 0.1, max_kw: 1, no_load_cost: 0.0157, linear_cost: 0.108, quadratic_cost: 0.31}

# The battery takes what the set-points leave, and then the diesel.
bus: {order: [battery, diesel], unserved_price: 1}

# A rough worth of a stored kWh: its mean, and how far it rises toward 20:00 and falls toward 08:00.
parameters: {energy_value: 0.37, value_swing: 0.2}

agents:
  ems:
    act: {component: diesel}
    observe:
      charge: {signal: battery.soc, offset: 0.5, scale: 0.3}
      pv: {signal: series.pv, window: 2}
      load: {signal: series.load, window: 2}
      pv_day: {signal: series.pv, block: 24}
      day_sin: {signal: clock.day_sin, scale: 0.5}
      day_cos: {signal: clock.day_cos, scale: 0.5}
      season: {signal: clock.year_cos, scale: 1}
    # All but `cost` only speed up learning. `stored` and `timing` are the change in the battery's worth, which
    # cancels over an episode, and `need` is beyond control.
    reward:
      cost: {signal: bus.cost, weight: -1}
      stored: {signal: battery.storing_kw, weight: "${energy_value}"}
      timing:
        signal: >-
          cos(pi * (clock.hour - 20) / 12) * battery.stored_kwh
          - cos(pi * (clock.hour - 21) / 12) * (battery.stored_kwh - battery.storing_kw)
        weight: "${value_swing}"
      need: {signal: pos(bus.net_load_kw), weight: "${energy_value}"}

stressors:
  dark-days: scale pv 0.3 at 2d for 3d
  guests: scale load 1.3 at 2d for 3d
  diesel-trip: trip diesel at 2d 17:00 for 4h
  worn-battery: capacity battery 0.6
  charge-sensor: noise battery.soc 0.1

training:
  algo: td3
  steps: 450000
  validations: 40
  td3: {gamma: 0.95, n_step: 2, noise: 0.5, noise_end: 0.3, lr_end_share: 0.02, worlds: 64, rollout_steps: 24}
  ppo: {gamma: 0.95, horizon: 48}
