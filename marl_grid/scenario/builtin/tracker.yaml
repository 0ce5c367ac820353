# Our reading of the tracker in the abstract of Marinova et al., "Intelligent Control Framework for Optimal Energy
# Management of a University Campus Microgrid".
format: 1
name: tracker
description: An agent sets a converter's duty cycle to keep a PV array at its maximum power point
step_minutes: 1
episode: 24h
currency: kWh  # The cost is the energy missed.

series:
  sun: {dataset: bundled, column: pv-measured, scale: 1000}
  air: {dataset: bundled, column: temperature}

splits:
  train:
    periods: [2016-07-01, 2016-08-31]
    episode: 30min
    start: any
    stressors: [add air -20..10]
  validation: {periods: [2016-09-01, 2016-09-14]}
  test: {periods: [2016-09-15, 2016-10-12]}

components:
  array: {type: pv-array, irradiance: sun, temperature: air, modules_per_string: 12, strings: 38, missed_price: 1}
  grid: {type: grid}

bus: {order: [grid]}

# The agent reads the last step's sensors, and never the sun or the power that was available.
agents:
  converter:
    act: {component: array, channel: setting, range: [0.25, 0.55]}
    observe:
      voltage: {signal: array.voltage_v, offset: 480, scale: 200}
      current: {signal: sqrt(pos(array.current_a)), offset: 10, scale: 7}
      cells: {signal: array.cell_c, offset: 30, scale: 15}
    reward:
      missed: {signal: sqrt(array.missed_kw), weight: -1}  # The root keeps small misses in view.

stressors:
  heat: add air 15
  frost: add air -25
  shade: scale sun 0.2 at 11:00 for 2h
  temperature-bias: bias array.cell_c 10
  power-noise: noise array.power_kw 0.5 + noise array.current_a 1
  silent: silent converter at 09:00 for 4h

# A duty cycle acts on its own step alone, so nothing is discounted.
training:
  algo: sac
  steps: 60000
  validations: 6
  sac: {gamma: 0, n_step: 1, lr: 0.003, target_entropy: -2}
