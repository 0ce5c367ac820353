# A clinic asks for the cheapest PV, battery and diesel that carry it through an outage. docs/sizing.md goes through it.
name: Clinic
description: A clinic that must keep its critical load on through a three-day outage
currency: USD
step_minutes: 60

parameters:
  pv_kwp: 30
  battery_kwh: 20
  generators: 2

series:
  load: {dataset: bundled, column: industry-1, scale: 25}
  pv: {dataset: bundled, column: pv-1, scale: "${pv_kwp}"}

splits:  # The designs are scored on every other month.
  train: {periods: [[2016-01-01, 2016-01-31], [2016-03-01, 2016-03-31], [2016-07-01, 2016-07-31]]}
  validation: {periods: [[2016-05-01, 2016-05-31], [2016-11-01, 2016-11-30]]}
  test:
    periods:
      - [2016-02-01, 2016-02-29]
      - [2016-04-01, 2016-04-30]
      - [2016-06-01, 2016-06-30]
      - [2016-08-01, 2016-08-31]
      - [2016-10-01, 2016-10-31]
      - [2016-12-01, 2016-12-31]

components:
  clinic: {type: load, profile: load, critical_share: 0.5}
  pv: {type: source, profile: pv}
  battery:
    type: battery
    capacity_kwh: ${battery_kwh}
    max_kw: ${battery_kwh / 2}
    reserve_kwh: ${0.8 * battery_kwh}
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
    availability: 0.99
  diesel:
    type: generator
    count: ${generators}
    max_kw: 7
    availability: 0.99
    start_failure: 0.01
    mean_hours_to_failure: 1100
    mean_hours_to_repair: 100
    tank:
      capacity_litres: 150
      litres_per_kwh: 0.35
      price_per_litre: 1.2
      deliveries: {every: 7d, during_outages: false}
  grid: {type: grid, buy_price: 0.25}

bus: {order: [battery, grid, diesel], unserved_price: 20, shed_price: 2}

economics:
  years: 20
  discount_rate: 0.06
  capital:
    pv: {per: {parameters.pv_kwp: 1100}, lifetime_years: 25, upkeep: 0.015}
    battery: {per: {capacity_kwh: 300, max_kw: 200}, fixed: 2000, lifetime_years: 12, upkeep: 0.01}
    diesel: {per: {count: 6000, max_kw: 600, tank.capacity_litres: 4}, lifetime_years: 20, upkeep: 0.04}
