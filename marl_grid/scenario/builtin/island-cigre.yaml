extends: island
name: island-cigre
description: An isolated CIGRE low-voltage network with PV, wind, a battery, a microturbine and a fuel cell

series:
  pv: {scale: 13}
  load: {scale: 40}
  wind: {dataset: bundled, column: wind-1, scale: 10, repeat: true}

components:
  wind: {type: source, profile: wind}
  battery: {capacity_kwh: 33, min_kwh: 4, start_kwh: 4, max_kw: 33, max_charge_kw: 30}
  diesel: null
  turbine: {type: generator, min_kw: 3, max_kw: 30, no_load_cost: 0.471, linear_cost: 0.108, quadratic_cost: 0.0103}
  fuel_cell: {type: generator, max_kw: 10, linear_cost: 0.2}

bus: {order: [battery, turbine, fuel_cell], unserved_price: 10}

parameters: {energy_value: 0.25, value_swing: 0.07}

agents:
  ems:
    act: [{component: turbine}, {component: fuel_cell}]
    observe:
      wind: {signal: series.wind}

stressors:
  diesel-trip: null
  calm: scale wind 0.1 at 2d for 3d
  turbine-trip: trip turbine at 2d 17:00 for 4h
  fuel-cell-trip: trip fuel_cell at 2d for 1d

training: {steps: 120000, validations: 20}
