# The CityLearn Challenge 2022. Get its files with `marl-grid data fetch citylearn2022`.
format: 1
name: citylearn-2022
description: Homes with PV and a battery each, scored together on cost, carbon and their load on the grid
step_minutes: 60
currency: USD

# The score is known only after a year. These prices stand for it in each step, for planners. Each is what a kg or a kW
# adds to the score of the training homes, over what a dollar adds.
parameters:
  homes: 7
  co2_price: 1.7
  ramp_price: 0.28
  peak_price: 5

# Training deals each district anew from five homes, moved in time and scaled.
series:
  load:
    dataset: citylearn2022
    each: [load-1, load-2, load-3, load-4, load-5]
    spread: {days: 14, steps: 2, size: 0.8, common_size: 0.3}
  pv:
    dataset: citylearn2022
    each: [pv-1, pv-2, pv-3, pv-4, pv-5]
    spread: {size: 0.99, common_size: 0.6}
  price: {dataset: citylearn2022, column: price, known_ahead: true}
  carbon: {dataset: citylearn2022, column: carbon}
  # Each home's usual values, from its own past. The number counts hours from the one just measured.
  load_0: {usual: {of: load, ahead: 0}}
  load_1: {usual: {of: load, ahead: 1}}
  load_2: {usual: {of: load, ahead: 2, steps: 2}}
  load_4: {usual: {of: load, ahead: 4, steps: 5}}
  load_day: {usual: {of: load, steps: 24}}
  load_year: {usual: {of: load, steps: 24, days: 366}}
  last_day: {usual: {of: load, steps: 24, days: 1}}
  pv_0: {usual: {of: pv, ahead: 0}}
  pv_2: {usual: {of: pv, ahead: 2, steps: 2}}
  pv_day: {usual: {of: pv, steps: 24}}
  pv_year: {usual: {of: pv, steps: 24, days: 366}}
  # Each home also learns to forecast its next hour, from its own meter alone.
  next_load: {usual: {of: load, learned: true, days: 30}}
  next_pv: {usual: {of: pv, learned: true, days: 30}}

splits:
  held_out: units
  train:
    periods: &year [2016-08-01, 2017-07-31]
    episode: 10d
    start: any
    set: {components.battery.fade_per_cycle: 0, components.grid.peak_price: 0, components.grid.co2_kg_per_kwh: 0}
  validation:
    periods: *year
    set:
      parameters.homes: 5
      series.load: {dataset: citylearn2022, each: [load-6, load-7, load-8, load-9, load-10]}
      series.pv: {dataset: citylearn2022, each: [pv-6, pv-7, pv-8, pv-9, pv-10]}
  test:
    periods: *year
    set:
      parameters.homes: 7
      series.load: {dataset: citylearn2022, each: [load-11, load-12, load-13, load-14, load-15, load-16, load-17]}
      series.pv: {dataset: citylearn2022, each: [pv-11, pv-12, pv-13, pv-14, pv-15, pv-16, pv-17]}

components:
  load: {type: load, count: "${homes}", profile: load}
  pv: {type: source, count: "${homes}", profile: pv}
  battery:
    type: curve-battery
    count: "${homes}"
    capacity_kwh: 6.4
    max_kw: 5
    start_kwh: 0
    efficiency_curve: [[0, 0.83], [0.3, 0.83], [0.7, 0.9], [0.8, 0.9], [1, 0.85]]
    power_curve: [[0, 1], [0.8, 1], [1, 0.2]]
    fade_per_cycle: 1.0e-5
  grid:
    type: grid
    buy_price: price
    co2_kg_per_kwh: carbon
    co2_price: ${co2_price}
    ramp_price: ${ramp_price}
    peak_price: ${peak_price}

bus: {order: [grid], unserved_price: 5}

# A home sees itself and the mean home of its district, so one policy serves any number of homes.
agents:
  home:
    act: {component: battery, range: [-4, 4]}
    observe:
      soc: {signal: battery.soc, offset: 0.4, scale: 0.3}
      power: {signal: battery.power_kw, scale: 1}
      load: {signal: series.load, offset: 1, scale: 1}
      next_load: {signal: series.next_load, offset: 1, scale: 0.8}
      next_net: {signal: series.next_load - series.next_pv, offset: 0.3, scale: 1}
      usual_load: {signal: series.load_1, offset: 1, scale: 0.7}
      coming_net: {signal: series.load_2 - series.pv_2, scale: 1.2}
      later_load: {signal: series.load_4, offset: 1, scale: 0.6}
      last_day: {signal: series.last_day, offset: 1, scale: 0.5}
      usual_pv: {signal: series.pv_day, offset: 0.7, scale: 0.4}
      all_soc: {signal: mean(battery.soc), offset: 0.4, scale: 0.3}
      all_import: {signal: mean(series.load - series.pv - battery.power_kw), offset: 0.4, scale: 0.6}
      all_power: {signal: mean(battery.power_kw), scale: 0.6}
      all_change: {signal: mean(series.next_load - series.next_pv - series.load + series.pv), scale: 0.4}
      all_unusual_load: {signal: mean(series.load - series.load_0), window: 2, scale: 0.4}
      all_next_unusual: {signal: mean(series.next_load - series.load_1), scale: 0.3}
      all_coming_net: {signal: mean(series.load_2 - series.pv_2), scale: 1}
      all_later_load: {signal: mean(series.load_4), offset: 1, scale: 0.4}
      all_usual_load: {signal: mean(series.load_day), offset: 1, scale: 0.3}
      all_last_day: {signal: mean(series.last_day - series.load_day), scale: 0.2}
      all_next_pv: {signal: mean(series.next_pv), offset: 0.7, scale: 1}
      all_unusual_pv: {signal: mean(series.pv - series.pv_0), window: 2, scale: 0.3}
      all_usual_pv: {signal: mean(series.pv_day), offset: 0.7, scale: 0.3}
      all_sunny: {signal: mean(series.pv_year) / mean(series.load_year + series.pv_year + 0.1), offset: 0.38, scale: 0.1}
      price: {signal: now.price, offset: 0.28, scale: 0.12}
      carbon: {signal: series.carbon, offset: 0.16, scale: 0.04}
      day_sin: {signal: clock.day_sin, scale: 0.5}
      day_cos: {signal: clock.day_cos, scale: 0.5}
      half_day_sin: {signal: clock.day_sin * clock.day_cos, scale: 0.3}
      half_day_cos: {signal: clock.day_cos**2, offset: 0.5, scale: 0.3}
      weekend: {signal: clock.weekend, scale: 1}
    # The score's parts are ratios to the district without batteries, so a kW of ramping or of mean load counts for more
    # where there is less PV. The formulas for those two prices are fitted to districts dealt from the training homes.
    reward:
      cost: {signal: "grid.trading_cost / ${homes}", weight: -1}
      ramp:
        signal: abs(grid.change_kw) / ${homes} / (0.9 + 4.5 * mean(series.pv_year) / mean(series.load_year + 0.01))
        weight: -1
      level: grid.power_kw / ${homes} / (8.4 + 17 * mean(series.pv_year) / mean(series.load_year + 0.01))
      carbon: {signal: pos(series.load - series.pv - battery.power_kw) * series.carbon, weight: "${-co2_price}"}
      high:  # A month has only one peak, so every high hour has a price. It matters most when the mean load is high.
        signal: >-
          pos(grid.power_kw / ${homes} - 1.4 * mean(series.load_day))**2
          * pos(mean(series.load_day - series.pv_day)) / mean(series.load_day + 0.01)**2
        weight: -0.8

metrics:
  challenge_score: {of: (cost_ratio + carbon_ratio + grid_ratio) / 3}
  cost_ratio: {signal: grid.import_kw * series.price, baseline: pos(bus.net_load_kw) * series.price}
  carbon_ratio:
    signal: pos(series.load - series.pv - battery.power_kw) * series.carbon
    baseline: pos(series.load - series.pv) * series.carbon
    by_unit: true
  grid_ratio: {of: (ramping_ratio + peakiness_ratio) / 2}
  ramping_ratio: {signal: grid.power_kw, baseline: bus.net_load_kw, reduce: variation}
  peakiness_ratio: {signal: grid.power_kw, baseline: bus.net_load_kw, reduce: peakiness, block: 730h}
score: challenge_score

stressors:
  dead-batteries: trip battery[0,1]
  silent-homes: silent home[0,1] at 12:00 for 12h daily
  late-meters: >-
    delay series.load 1 + delay series.pv 1 + delay series.next_load 1 + delay series.next_pv 1
    + delay battery.soc 1 + delay battery.power_kw 1
  evening-outages: outage grid at 18:00 for 4h daily
  morning-outages: outage grid at 03:00 for 4h daily

training:
  algo: gradient
  steps: 8000000
  validations: 1
  gradient: {worlds: 192, horizon: 12, lr: 0.008, noise: 0, softness: 0.015, hidden: [64, 64]}
