# A site as a user would write it by hand: no tuned settings, and no shaped reward. It tests the defaults.
format: 1
name: unseen
description: A farm with wind, PV, a battery, a hydrogen store and a peak charge
step_minutes: 60

series:
  wind: {dataset: bundled, column: wind-3, scale: 90}
  pv: {dataset: bundled, column: pv-2, scale: 60}
  load: {dataset: bundled, column: industry-1, scale: 100}
  price: {dataset: bundled, column: price-buy, known_ahead: true}

# December has twice the wind of any other month, and the least sun.
splits:
  train:
    periods: [[2016-01-01, 2016-02-29], [2016-04-01, 2016-06-30], [2016-08-01, 2016-09-30], [2016-11-01, 2016-11-30]]
    episode: 14d
  validation: {periods: [[2016-03-01, 2016-03-31], [2016-07-01, 2016-07-31], [2016-10-01, 2016-10-31]]}
  test: {periods: [2016-12-01, 2016-12-31]}

components:
  wind: {type: source, profile: wind}
  pv: {type: source, profile: pv}
  load: {type: load, profile: load}
  battery:
    type: battery
    capacity_kwh: 300
    max_kw: 150
    charge_efficiency: 0.92
    discharge_efficiency: 0.92
    start_kwh: 150
  hydrogen:  # an electrolyser, a tank and a fuel cell
    type: battery
    capacity_kwh: 3000
    max_kw: 60
    max_charge_kw: 40
    charge_efficiency: 0.65
    discharge_efficiency: 0.5
    start_kwh: 600
  grid: {type: grid, buy_price: price, sell_price: 0, peak_price: 25}

bus: {order: [grid], unserved_price: 5}

agents:
  battery:
    act: {component: battery}
    observe: &readings
      battery: battery.soc
      hydrogen: hydrogen.soc
      wind: series.wind
      pv: series.pv
      load: series.load
      price: now.price
      peak: grid.peak_kw
      day_sin: clock.day_sin
      day_cos: clock.day_cos
      weekend: clock.weekend
    reward: &bill
      cost: {signal: bus.cost, weight: -1}
  hydrogen:
    act: {component: hydrogen}
    observe: *readings
    reward: *bill

stressors:
  lull: scale wind 0.2 at 10d for 4d
  busy-days: scale load 1.3
  blackout: outage grid at 12d 17:00 for 6h
  fuel-cell-trip: trip hydrogen at 8d for 7d
  stuck-wind-meter: freeze series.wind at 5d for 3d
