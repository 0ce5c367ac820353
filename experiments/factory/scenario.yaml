# The factory on a Swiss industrial site's measurements of 2019. Get them with `marl-grid data fetch aew`.
extends: factory
name: factory-measured
description: The five-agent factory on a measured June

# Scaled so that June peaks at 280 kW of PV and 180 kW of consumption.
series:
  pv: {dataset: aew, column: Generation_kW, scale: "${280 / 156.9}"}
  load: {dataset: aew, column: Overall_Consumption_Calc_kW, scale: "${180 / 49.8}"}

splits:
  train: {periods: [[2019-04-01, 2019-04-30], [2019-07-01, 2019-08-31]], synthetic: 0.3}
  validation: {periods: [2019-05-01, 2019-05-31]}
  test: {periods: [2019-06-01, 2019-06-30]}
