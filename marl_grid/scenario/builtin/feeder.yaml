format: 1
name: feeder
description: Homes with PV, cars and heat pumps keep a low-voltage feeder within its limits, each seeing only its own bus
step_minutes: 15
episode: 5d

series:
  pv: {dataset: bundled, column: pv-3, scale: 8, spread: {size: 0.25}}
  load:
    dataset: bundled
    one_of: [household-1, household-2, household-3, household-4, household-6]
    scale: 5
    spread: {days: 7, steps: 4, size: 0.3}
  flats:
    dataset: bundled
    column: {household-1: 1, household-2: 1, household-3: 1, household-4: 1, household-6: 1}
    scale: 40
  outside: {dataset: bundled, column: temperature}
  tariff: {daily: {06:00: 0.30, 17:00: 0.38, 22:00: 0.20}}
  driving: {daily: {00:00: 1}}

# In every two months, 30 days are for training, 15 for validation and 15 for the test.
splits:
  train:
    periods:
      [[2016-01-01, 2016-01-30], [2016-03-02, 2016-03-31], [2016-05-02, 2016-05-31],
       [2016-07-03, 2016-08-01], [2016-09-02, 2016-10-01], [2016-11-02, 2016-12-01]]
    start: any
  validation:
    periods:
      [[2016-01-31, 2016-02-14], [2016-04-01, 2016-04-15], [2016-06-01, 2016-06-15],
       [2016-08-02, 2016-08-16], [2016-10-02, 2016-10-16], [2016-12-02, 2016-12-16]]
  test:
    periods:
      [[2016-02-15, 2016-02-29], [2016-04-16, 2016-04-30], [2016-06-16, 2016-06-30],
       [2016-08-17, 2016-08-31], [2016-10-17, 2016-10-31], [2016-12-17, 2016-12-31]]

# The homes are on the residential feeder. The other two have transformers of their own, and carry no load here.
network:
  builtin: cigre-lv
  imports: [grid]
  lines:
    line_r1_r2: &main {max_a: 360}
    line_r2_r3: *main
    line_r3_r4: *main
    line_r4_r5: *main
    line_r5_r6: *main
    line_r6_r7: *main
    line_r7_r8: *main
    line_r8_r9: *main
    line_r9_r10: *main
    line_r3_r11: &branch {max_a: 140}
    line_r4_r12: *branch
    line_r12_r13: *branch
    line_r13_r14: *branch
    line_r14_r15: *branch
    line_r6_r16: *branch
    line_r9_r17: *branch
    line_r10_r18: *branch
  voltage_price: 1000
  overload_price: 300

components:
  grid: {buy_price: tariff, sell_price: 0.08}
  flats: {type: load, bus: bus_r1, profile: flats, power_factor: 0.95}
  load:
    type: load
    count: 52
    # One home for each 4 kVA of the benchmark's load at a bus.
    bus: &homes
      [bus_r11, bus_r11, bus_r11, bus_r11, bus_r15, bus_r15, bus_r15, bus_r15, bus_r15, bus_r15, bus_r15, bus_r15,
       bus_r15, bus_r15, bus_r15, bus_r15, bus_r15, bus_r16, bus_r16, bus_r16, bus_r16, bus_r16, bus_r16, bus_r16,
       bus_r16, bus_r16, bus_r16, bus_r16, bus_r16, bus_r16, bus_r16, bus_r17, bus_r17, bus_r17, bus_r17, bus_r17,
       bus_r17, bus_r17, bus_r17, bus_r17, bus_r18, bus_r18, bus_r18, bus_r18, bus_r18, bus_r18, bus_r18, bus_r18,
       bus_r18, bus_r18, bus_r18, bus_r18]
    profile: load
    power_factor: 0.95
  pv: {type: source, count: 52, bus: *homes, profile: pv, inverter_kva: 10}
  car:
    type: car
    count: 52
    bus: *homes
    max_kw: 11
    arrival: [16:00, 20:00]
    departure: [06:00, 09:00]
    energy_kwh: [4, 20]
    energy_factor: driving
    visit_share: 0.8
    missed_price: 3
  # The thermostat is at the lower edge of the band, so that no controller can save by keeping the homes colder.
  heating:
    type: heat-pump
    count: 52
    bus: *homes
    max_kw: 3.5
    power_factor: 0.95
    outside_c: outside
    loss_kw_per_k: 0.2
    capacity_kwh_per_k: 10
    gains_kw: 0.5
    min_c: 20
    max_c: 23
    thermostat_c: 20
    keeps_band: true
    discomfort_price: 1
    reheat_price: 0.15

bus: {unserved_price: 5}

# A home sees its own devices and voltage, the clock, the tariff and the weather.
agents:
  home:
    act:
      - {component: pv}
      - {component: pv, channel: reactive_kvar, range: [-4.4, 4.4]}
      - {component: car}
      - {component: heating}
    observe:
      voltage: {signal: pv.voltage_pu, offset: 1, scale: 0.025}
      available: {signal: pv.available_kw, offset: 1, scale: 2}
      delivered: {signal: pv.power_kw, offset: 1, scale: 2}
      reactive: {signal: pv.reactive_kvar, scale: 3}
      drawn: {signal: car.power_kw + heating.power_kw + load.power_kw, offset: -2, scale: 2}
      due: {signal: car.due_kwh, offset: 4, scale: 5}
      pace: {signal: "car.due_kwh / max(car.hours_left, 0.25)", offset: 0.5, scale: 2}
      hours_left: {signal: car.hours_left, offset: 4, scale: 4}
      inside: {signal: heating.temperature_c, offset: 21, scale: 1}
      outside: {signal: series.outside, offset: 12, scale: 8}
      price: {signal: now.tariff, offset: 0.28, scale: 0.06}
      day_sin: {signal: clock.day_sin, scale: 0.5}
      day_cos: {signal: clock.day_cos, scale: 0.5}
    reward:
      cost: {signal: bus.cost, weight: -0.02}
      # Margins, since an agent decides before it knows the step's sun and load.
      voltage: {signal: pos(abs(pv.voltage_pu - 1) - 0.044), weight: -20}
      loading: {signal: pos(network.max_loading - 0.92), weight: -1}

metrics:
  under_voltage_hours: {signal: network.min_voltage_pu < 0.95, reduce: energy}
  over_voltage_hours: {signal: network.max_voltage_pu > 1.05, reduce: energy}

stressors:
  cold-spell: add outside -10 + scale driving 1.3
  bright-days: scale pv 1.25
  long-trips: scale driving 2
  cable-fault: trip line_r6_r7 at 1d 17:00 for 4h
  voltage-sensors: bias pv.voltage_pu 0.02
  lost-link: fallback home at 1d 16:00 for 12h

training:
  algo: gradient
  steps: 160000
  validations: 4
  gradient: {worlds: 16, horizon: 24, lr: 0.015}
