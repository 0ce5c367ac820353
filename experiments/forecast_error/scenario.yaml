# The base `site` on a Swiss site's measurements of 2019. Get them with `marl-grid data fetch aew`.
extends: site
name: forecast-error
description: A measured site with PV and a battery, whose load a plan cannot foresee

parameters: {battery_kwh: 180, battery_kw: 90}

series:
  pv: {dataset: aew, column: Generation_kW, scale: 1}
  load: {dataset: aew, column: Overall_Consumption_Calc_kW, scale: 1}

# Nothing is trained. The scored days are outside the test months of experiments/site, which also scores `mpc`.
splits:
  train: {periods: [2019-01-01, 2019-01-31]}
  validation: {periods: [2019-03-01, 2019-03-31]}
  test: {periods: [[2019-02-01, 2019-02-14], [2019-05-01, 2019-05-14], [2019-10-01, 2019-10-14]]}
