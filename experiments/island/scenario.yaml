# The residential island on three years of public data. Get them with `marl-grid data fetch deer`.
extends: island
name: island-deer
description: The residential island with the linear battery, on Belgian PV

series:
  pv: {dataset: deer, column: pv, scale: 6}
  load: {dataset: deer, column: load, scale: 2.1}

splits:
  train: {periods: [2013-01-01, 2013-12-31]}
  validation: {periods: [2014-01-01, 2014-12-31]}
  test: {periods: [2015-01-01, 2015-12-31]}
