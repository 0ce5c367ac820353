# The CIGRE island on the same three years. The bundled year of wind repeats in each.
extends: island-cigre
name: island-cigre-deer
description: The CIGRE island with the linear battery, on Belgian PV

series:
  pv: {dataset: deer, column: pv, scale: 13}
  load: {dataset: deer, column: load, scale: 40}

splits:
  train: {periods: [2013-01-01, 2013-12-31]}
  validation: {periods: [2014-01-01, 2014-12-31]}
  test: {periods: [2015-01-01, 2015-12-31]}
