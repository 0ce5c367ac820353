format: 1
name: hot-water
step_minutes: 60
episode: 7d

series:
  pv: {dataset: bundled, column: pv-1, scale: 8}
  load: {dataset: bundled, column: household-1, scale: 3}

splits:
  train: {periods: [2016-04-01, 2016-06-30]}
  validation: {periods: [2016-07-01, 2016-07-28]}
  test: {periods: [2016-08-01, 2016-08-28]}

components:
  pv: {type: source, profile: pv}
  load: {type: load, profile: load}
  tank: {type: "parts:WaterTank", heater_kw: 3, capacity_kwh: 12, draw_kw: 0.5, gas_price: 0.14}
  grid: {type: grid, buy_price: 0.30, sell_price: 0.06}

bus: {order: [grid]}

agents:
  heater:
    act: {component: tank}
    observe: {heat: tank.heat_kwh, net_load: bus.net_load_kw, day_sin: clock.day_sin, day_cos: clock.day_cos}
    reward:
      cost: {signal: bus.cost, weight: -1}
      evening: {function: "parts:evening_import", weight: -0.05}

stressors:
  eclipse: parts:eclipse pv 0.9 at 10:00 for 4h
