# ANM6-Easy, from Henry and Ernst, "Gym-ANM: Reinforcement learning environments for active network management tasks in
# electricity distribution systems". The figures are those of gym-anm 2.0.1 (MIT licence, copyright 2020 Robin Henry).
format: 1
name: anm6-easy
description: PV, a wind farm and a battery keep five branches within their ratings, and waste as little as they can
step_minutes: 15

# The prices below serve planners. With them, `cost` is about -1,000 times an agent's reward, less a constant.

# The one day that repeats, in MW.
series:
  homes:
    scale: 1000
    known_ahead: true
    values: [
      1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5, 5,
      5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 4.625, 4.25, 3.875, 3.5, 3.125, 2.75, 2.375, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2,
      2, 2.375, 2.75, 3.125, 3.5, 3.875, 4.25, 4.625, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 4.5, 4, 3.5, 3, 2.5, 2,
      1.5, 1, 1, 1, 1]
  industry:
    scale: 1000
    known_ahead: true
    values: [
      4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4.75, 5.5, 6.25, 7, 7.75, 8.5, 9.25,
      10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 11.25, 12.5, 13.75, 15, 16.25, 17.5, 18.75, 20, 20, 20, 20,
      20, 20, 20, 20, 20, 20, 20, 20, 20, 18.75, 17.5, 16.25, 15, 13.75, 12.5, 11.25, 10, 10, 10, 10, 10, 10, 10, 10,
      10, 10, 10, 10, 10, 9.25, 8.5, 7.75, 7, 6.25, 5.5, 4.75, 4, 4, 4, 4]
  cars:
    scale: 1000
    known_ahead: true
    values: [
      0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3.125, 6.25, 9.375, 12.5, 15.625,
      18.75, 21.875, 25, 25, 25, 25, 25, 25, 25, 25, 25, 25, 25, 25, 25, 21.875, 18.75, 15.625, 12.5, 9.375, 6.25,
      3.125, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3.125, 6.25, 9.375, 12.5, 15.625, 18.75, 21.875, 25, 25, 25, 25,
      25, 25, 25, 25, 25, 25, 25, 25, 25, 21.875, 18.75, 15.625, 12.5, 9.375, 6.25, 3.125, 0, 0, 0, 0]
  sun:
    scale: 1000
    known_ahead: true
    values: [
      0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4, 4,
      4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 7.25, 12.16667, 17.08333, 22, 26.91667, 31.83333, 36.75, 30, 30, 30, 30, 30, 30,
      30, 30, 30, 30, 30, 30, 30, 36.75, 31.83333, 26.91667, 22, 17.08333, 12.16667, 7.25, 4, 4, 4, 4, 4, 4, 4, 4, 4,
      4, 4, 4, 4, 3.5, 3, 2.5, 2, 1.5, 1, 0.5, 0, 0, 0, 0]
  wind:
    scale: 1000
    known_ahead: true
    values: [
      40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 36.375,
      32.75, 29.125, 25.5, 21.875, 18.25, 14.625, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 14.725,
      18.33333, 21.94167, 25.55, 29.15833, 32.76667, 36.375, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40, 40,
      36.375, 32.76667, 29.15833, 25.55, 21.94167, 18.33333, 14.725, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11, 11,
      11, 14.625, 18.25, 21.875, 25.5, 29.125, 32.75, 36.375, 40, 40, 40, 40]

# An episode of whole days and one step makes the next one start a step later in the day.
splits:
  in_sample: true
  train: {periods: [2020-01-01, 2020-01-28], episode: 2d, start: any}
  validation: {periods: &days [2020-01-01, 2020-07-11], episode: 2d 00:15, max_episodes: 24}
  test: {periods: *days, episode: 2d 00:15}

# The benchmark's impedances are per unit of 100 MVA, and 1 pu is 10.89 ohms at 33 kV. Its lines carry 25 and 18 MVA.
network:
  buses: {b0: {kv: 132}, b1: {kv: 33}, b2: {kv: 33}, b3: {kv: 33}, b4: {kv: 33}, b5: {kv: 33}}
  transformers:
    t01: {hv_bus: b0, lv_bus: b1, kva: 32000, vk_percent: 5.8699305, vkr_percent: 0.1152}
  lines:
    l12: {from_bus: b1, to_bus: b2, r_ohm_per_km: 0.3267, x_ohm_per_km: 0.23958, max_a: 437.38657}
    l13: {from_bus: b1, to_bus: b3, r_ohm_per_km: 0.334323, x_ohm_per_km: 0.676269, max_a: 314.91833}
    l24: {from_bus: b2, to_bus: b4, r_ohm_per_km: 0.329967, x_ohm_per_km: 0.665379, max_a: 314.91833}
    l25: {from_bus: b2, to_bus: b5, r_ohm_per_km: 0.173151, x_ohm_per_km: 0.546678, max_a: 314.91833}
  min_voltage_pu: 0.9
  max_voltage_pu: 1.1
  meters: all
  voltage_price: 100000
  overload_price: 18000

# The benchmark bounds each device's active and reactive power by a polygon. `inverter_kva` is the circle around it.
components:
  grid: {type: grid, bus: b0, buy_price: 0.01, sell_price: 0.01}
  homes: {type: load, bus: b3, profile: homes, kvar_per_kw: 0.2}
  industry: {type: load, bus: b4, profile: industry, kvar_per_kw: 0.2}
  cars: {type: load, bus: b5, profile: cars, kvar_per_kw: 0.2}
  pv: {type: source, bus: b3, profile: sun, max_kw: 30000, inverter_kva: 36100}
  wind: {type: source, bus: b4, profile: wind, max_kw: 50000, inverter_kva: 61100}
  battery:
    type: battery
    bus: b5
    capacity_kwh: 100000
    start_kwh: 500  # gym-anm draws it between 0 and 1,000
    max_kw: 50000
    inverter_kva: 58400
    charge_efficiency: 0.9
    discharge_efficiency: 0.9
    grid_forming: false

bus: {unserved_price: 10}

endings:
  collapse: network.collapsed

# The ranges of the actions lie inside the polygons. The agents see the step just taken, as gym-anm reports it.
agents:
  pv:
    act:
      - {component: pv}
      - {component: pv, channel: reactive_kvar, range: [-10000, 10000]}
    observe: &observe
      soc: {signal: battery.soc, offset: 0.3, scale: 0.25}
      homes: {signal: series.homes, offset: 3000, scale: 1500}
      industry: {signal: series.industry, offset: 10000, scale: 5000}
      cars: {signal: series.cars, offset: 10000, scale: 10000}
      sun: {signal: "min(series.sun, 30000)", offset: 10000, scale: 10000}
      wind: {signal: series.wind, offset: 28000, scale: 12000}
      day_sin: {signal: clock.day_sin, scale: 0.7}
      day_cos: {signal: clock.day_cos, scale: 0.7}
      half_day_sin: {signal: clock.day_sin * clock.day_cos, scale: 0.35}
      half_day_cos: {signal: clock.day_cos**2, offset: 0.5, scale: 0.35}
    # Energies are per unit of 100 MWh. What the battery takes counts as lost, and what it gives back as gained.
    # A rating is one of apparent power at either end: the current times the higher of the two voltages.
    reward: &reward
      energy:
        signal: (network.loss_kw + pv.curtailed_kw + wind.curtailed_kw - battery.power_kw) / 100000 * (not ending.collapse)
        weight: -0.25
      limits:
        signal: >-
          (not ending.collapse) * min(4, network.voltage_excess_pu
          + 0.32 * pos(network.t01_loading * max(network.b0_voltage_pu, network.b1_voltage_pu) - 1)
          + 0.25 * pos(network.l12_loading * max(network.b1_voltage_pu, network.b2_voltage_pu) - 1)
          + 0.18 * pos(network.l13_loading * max(network.b1_voltage_pu, network.b3_voltage_pu) - 1)
          + 0.18 * pos(network.l24_loading * max(network.b2_voltage_pu, network.b4_voltage_pu) - 1)
          + 0.18 * pos(network.l25_loading * max(network.b2_voltage_pu, network.b5_voltage_pu) - 1))
        weight: -25
      collapse: {signal: ending.collapse, weight: -20000}
  wind:
    act:
      - {component: wind, range: [0, 40000]}
      - {component: wind, channel: reactive_kvar, range: [-10000, 10000]}
    observe: *observe
    reward: *reward
  battery:
    act:
      - {component: battery, range: [-20000, 20000]}
      - {component: battery, channel: reactive_kvar, range: [-10000, 10000]}
    observe: *observe
    reward: *reward

score: -reward

training:
  algo: gradient
  steps: 500000
  validations: 3
  gradient: {worlds: 64, horizon: 12, gamma: 0.995}
