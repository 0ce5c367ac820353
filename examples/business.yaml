# A business with PV and a seasonal tariff asks which battery to buy. docs/sizing.md goes through it.
name: Business
description: An office with PV on its roof, on a time-of-use tariff with a summer demand charge
currency: USD
step_minutes: 60

parameters:
  battery_kwh: 100

series:
  load: {dataset: bundled, column: office, scale: 150}
  pv: {dataset: bundled, column: pv-1, scale: 40}

splits:  # The rule is fitted on the odd months, and the designs are scored on the even ones.
  train:
    periods: [[2016-01-01, 2016-01-31], [2016-03-01, 2016-03-31], [2016-07-01, 2016-07-31], [2016-09-01, 2016-09-30]]
  validation:
    periods: [[2016-05-01, 2016-05-31], [2016-11-01, 2016-11-30]]
  test:
    periods:
      - [2016-02-01, 2016-02-29]
      - [2016-04-01, 2016-04-30]
      - [2016-06-01, 2016-06-30]
      - [2016-08-01, 2016-08-31]
      - [2016-10-01, 2016-10-31]
      - [2016-12-01, 2016-12-31]

components:
  office: {type: load, profile: load, critical_share: 0.2}
  pv: {type: source, profile: pv}
  battery:
    type: battery
    capacity_kwh: ${battery_kwh}
    max_kw: ${battery_kwh / 2}
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
    exports_to_grid: false
  grid:
    type: grid
    tariff:
      description: An example of a commercial time-of-use rate
      energy:
        off_peak: {price: 0.11, sell_price: 0.04}
        summer_peak: {when: {months: jun-sep, days: weekdays, hours: "12:00-18:00"}, price: 0.32, sell_price: 0.04}
        winter_peak: {when: {months: oct-may, days: weekdays, hours: "08:00-20:00"}, price: 0.18, sell_price: 0.04}
      demand:
        all_hours: {price: 12}
        summer_peak: {when: {months: jun-sep, days: weekdays, hours: "12:00-18:00"}, price: 18}
      fixed: 60

bus: {order: [battery, grid], unserved_price: 5}

economics:
  years: 15
  discount_rate: 0.06
  capital:
    battery: {per: {capacity_kwh: 300, max_kw: 200}, fixed: 3000, lifetime_years: 15, upkeep: 0.01}
