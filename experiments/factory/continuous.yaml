# The measured factory of scenario.yaml, with free set-points in place of the paper's 11 actions.
extends: factory-continuous
name: factory-measured-continuous
description: The five-agent factory on a measured June, with free set-points

series:
  pv: {dataset: aew, column: Generation_kW, scale: "${280 / 156.9}"}
  load: {dataset: aew, column: Overall_Consumption_Calc_kW, scale: "${180 / 49.8}"}

splits:
  train: {periods: [[2019-04-01, 2019-04-30], [2019-07-01, 2019-08-31]]}
  validation: {periods: [2019-05-01, 2019-05-31]}
  test: {periods: [2019-06-01, 2019-06-30]}
