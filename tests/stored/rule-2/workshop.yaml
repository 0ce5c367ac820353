format: 1
step_minutes: 60
currency: USD
series:
  load:
    values: [5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 5.0, 30.0, 30.0, 30.0, 30.0, 12.0, 12.0, 12.0, 12.0, 10.0, 10.0, 10.0, 10.0,
      5.0, 5.0, 5.0, 5.0]
  pv:
    values: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0,
      0.0, 0.0]
components:
  load: {type: load, profile: load}
  pv: {type: source, profile: pv}
  battery: {type: battery, start_kwh: 0, capacity_kwh: 24, max_kw: 12}
  grid:
    type: grid
    tariff:
      demand:
        peak:
          price: 20
          when: {hours: '16:00-20:00'}
      energy:
        all: {price: 0.1}
bus:
  order: [grid]
  unserved_price: 100
splits:
  train:
    periods: ['2018-01-01', '2018-01-02']
  validation:
    periods: ['2018-01-01', '2018-01-02']
  test:
    periods: ['2018-01-01', '2018-01-02']
  in_sample: true
