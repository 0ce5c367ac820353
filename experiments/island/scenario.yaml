# The residential island on three years of public data. Get them with `marl-grid data fetch deer`.
extends: island
name: island-deer
description: The residential island with the linear battery, on Belgian PV

series:
  pv: {dataset: deer, column: pv, scale: 6}
  load: {dataset: deer, column: load, scale: 2.1}
  usual_load:  # the mean day of the training year, in kW
    daily: {0: 0, 3: 0.01, 4: 0.05, 5: 0.16, 6: 0.39, 7: 0.74, 8: 1.08, 9: 1.23, 10: 1.12, 11: 0.85, 12: 0.63, 13: 0.59,
            14: 0.76, 15: 1.05, 16: 1.38, 17: 1.62, 18: 1.72, 19: 1.62, 20: 1.37, 21: 1.04, 22: 0.71, 23: 0.43}

splits:
  train: {periods: [2013-01-01, 2013-12-31]}
  validation: {periods: [2014-01-01, 2014-12-31]}
  test: {periods: [2015-01-01, 2015-12-31]}

# This load keeps one shape, so its last value says most as a departure from the usual.
agents:
  ems:
    observe:
      load: {signal: (series.load - series.usual_load) / (series.usual_load + 0.05), window: 1, scale: 0.1}
      usual_load: {signal: now.usual_load}
      pv: {signal: sqrt(series.pv)}
