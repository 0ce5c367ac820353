# The site that `marl-grid bench` builds in each simulator. It has only what all of them have.
format: 1
description: PV, a load, a battery and the grid
step_minutes: 60
episode: 7d

series:
  pv: {dataset: bundled, column: pv-1, scale: 6}
  load: {dataset: bundled, column: household-1, scale: 4}
  price: {daily: {"07:00": 0.3, "21:00": 0.2}}

splits:
  train: {periods: [2016-01-01, 2016-05-31]}
  validation: {periods: [2016-06-01, 2016-06-07]}
  test: {periods: [2016-06-08, 2016-06-14]}

components:
  pv: {type: source, profile: pv}
  load: {type: load, profile: load}
  battery: {type: battery, capacity_kwh: 10, max_kw: 5, start_kwh: 0, charge_efficiency: 0.95, discharge_efficiency: 0.95}
  grid: {type: grid, buy_price: price}

bus: {order: [grid]}

agents:
  ems:
    act: {component: battery}
    observe:
      hour: clock.hour
      charge: battery.soc
      pv: series.pv
      load: series.load
      price: now.price
      grid: grid.power_kw
