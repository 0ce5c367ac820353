# The challenge with its weather "forecasts", which equal the future. It predicts 6, 12 and 24 hours ahead in every hour,
# so an agent that remembers them knows the whole coming day.
extends: scenario.yaml
name: citylearn-2022-weather

series:
  diffuse: {dataset: citylearn2022, column: diffuse}
  direct: {dataset: citylearn2022, column: direct}
  temperature: {dataset: citylearn2022, column: temperature}

agents:
  home:
    observe:
      diffuse: {signal: series.diffuse, offset: 200, scale: 300}
      next_diffuse: {forecast: diffuse, method: perfect, offset: 200, scale: 300}
      later_diffuse: {forecast: diffuse, method: perfect, window: 3, block: 6, offset: 200, scale: 250}
      next_direct: {forecast: direct, method: perfect, offset: 200, scale: 300}
      temperature: {forecast: temperature, method: perfect, window: 2, block: 6, offset: 17, scale: 4}
