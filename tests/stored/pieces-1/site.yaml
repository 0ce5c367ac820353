format: 1
step_minutes: 60
episode: 6h
series:
  sun: {values: [0, 1, 3, 4, 2, 1, 0, 0]}
splits:
  train: {periods: [2024-01-01, 2024-01-01]}
  validation: {periods: [2024-01-02, 2024-01-02]}
  test: {periods: [2024-01-03, 2024-01-03]}
components:
  pv: {type: source, profile: sun}
  load: {type: load, profile: 3}
  battery: {type: battery, capacity_kwh: 8, max_kw: 2, start_kwh: 4}
  grid: {type: grid, buy_price: 0.5}
bus: {order: [grid], unserved_price: 10}
stressors:
  blackout: outage grid at random for 1h..3h
  cloud: scale pv 0.2..0.8 at random for 2h
