extends: island
name: island-forecast
description: The island with a perfect forecast of the next day

# The next 6 hours one by one, and the other 18 as means of 3.
agents:
  ems:
    observe:
      pv: {signal: null, forecast: pv, method: perfect, window: 6}
      load: {signal: null, forecast: load, method: perfect, window: 6}
      pv_later: {forecast: pv, method: perfect, lag: 6, window: 6, block: 3}
      load_later: {forecast: load, method: perfect, lag: 6, window: 6, block: 3}
      pv_day: null
      season: null

training: {steps: 160000, validations: 20}
