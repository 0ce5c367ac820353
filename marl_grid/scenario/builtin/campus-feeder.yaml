# The four buildings of Marinova et al., "Intelligent Control Framework for Optimal Energy Management of a University
# Campus Microgrid". The paper gives no lines and no figures by building, so those are assumed.
format: 1
name: campus-feeder
description: Four campus buildings with PV and a battery cut the bill and hold the voltage on two cables
step_minutes: 60
episode: 24h
finite: true
currency: USD

series:
  pv: {dataset: bundled, column: pv-3, scale: 51}
  load: {dataset: bundled, column: industry-1, scale: 42, spread: {steps: 1, size: 0.2}}
  price: {daily: {"07:00": 0.124, "22:00": 0.062}}

# Each split has some weeks of every quarter.
splits:
  train:
    periods: [[2016-01-01, 2016-02-25], [2016-04-01, 2016-05-26], [2016-07-01, 2016-08-25], [2016-10-01, 2016-11-25]]
  validation:
    periods: [[2016-02-26, 2016-03-10], [2016-05-27, 2016-06-09], [2016-08-26, 2016-09-08], [2016-11-26, 2016-12-09]]
  test:
    periods: [[2016-03-11, 2016-03-17], [2016-06-10, 2016-06-16], [2016-09-09, 2016-09-15], [2016-12-10, 2016-12-16]]

network:
  buses:
    utility: {kv: 10, xy: [0, 2]}
    station: {kv: 0.4, xy: [0, 1.5]}
    a: {kv: 0.4, xy: [-1, 1]}
    b: {kv: 0.4, xy: [-1, 0]}
    c: {kv: 0.4, xy: [1, 1]}
    d: {kv: 0.4, xy: [1, 0]}
  transformers:
    transformer: {hv_bus: utility, lv_bus: station, kva: 250, vk_percent: 4, vkr_percent: 1.2, iron_loss_kw: 0.6}
  lines:
    cable_a: {from_bus: station, to_bus: a, length_km: 0.15, r_ohm_per_km: 0.225, x_ohm_per_km: 0.08, max_a: 242}
    cable_b: {from_bus: a, to_bus: b, length_km: 0.2, r_ohm_per_km: 0.642, x_ohm_per_km: 0.083, max_a: 142}
    cable_c: {from_bus: station, to_bus: c, length_km: 0.15, r_ohm_per_km: 0.225, x_ohm_per_km: 0.08, max_a: 242}
    cable_d: {from_bus: c, to_bus: d, length_km: 0.2, r_ohm_per_km: 0.642, x_ohm_per_km: 0.083, max_a: 142}
    cable_bd: {from_bus: b, to_bus: d, length_km: 0.1, r_ohm_per_km: 0.642, x_ohm_per_km: 0.083, max_a: 142}
  switches:
    tie: {bus: d, branch: cable_bd, closed: false}
  voltage_price: 200
  overload_price: 20

components:
  pv: {type: source, count: 4, bus: [a, b, c, d], profile: pv, inverter_kva: 50}
  load: {type: load, count: 4, bus: [a, b, c, d], profile: load, power_factor: 0.95}
  battery:
    type: battery
    bus: c
    capacity_kwh: 450
    min_kwh: 90
    start_kwh: 225
    end_kwh: 225
    shortfall_price: 0.124
    max_kw: 45
    inverter_kva: 70
  grid: {type: grid, bus: utility, buy_price: price}

bus: {unserved_price: 1}

# Each building sets its inverter's reactive power from its own meter. One more agent runs the battery.
agents:
  building:
    act: {component: pv, channel: reactive_kvar}
    observe:
      voltage: {signal: pv.voltage_pu, offset: 1, scale: 0.025}
      reactive: {signal: pv.reactive_kvar, scale: 15}
      pv: {signal: now.pv, offset: 5, scale: 10}
      load: {signal: now.load, offset: 15, scale: 10}
    reward: &shared
      cost: {signal: bus.cost, weight: -1}
  storage:
    act:
      - {component: battery}
      - {component: battery, channel: reactive_kvar}
    observe:
      net_load: {signal: total(now.load) - 4 * now.pv, offset: 40, scale: 40}
      pv: {signal: now.pv, offset: 5, scale: 10}
      voltage: {signal: battery.voltage_pu, offset: 1, scale: 0.025}
      price: {signal: now.price, offset: 0.093, scale: 0.031}
      charge: {signal: battery.soc, offset: 0.6, scale: 0.2}
      hour: {signal: clock.hour, offset: 12, scale: 5}
      weekend: {signal: clock.weekend, offset: 0.3, scale: 0.5}
      year_cos: {signal: clock.year_cos, scale: 0.7}
    reward: *shared

stressors:
  clouds: scale pv 0.3 at 10:00 for 4h
  load-high: scale load 1.3
  outage: outage grid at 19:00 for 2h
  cable-a-fault: trip cable_a at 10:00 for 4h
  cable-c-fault: trip cable_c at 10:00 for 4h
  voltage-sensors: bias pv.voltage_pu 0.02

training:
  algo: gradient
  steps: 250000
  validations: 5
  gradient: {worlds: 64, horizon: 24}
