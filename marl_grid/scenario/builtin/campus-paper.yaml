extends: campus
name: campus-paper
description: The campus with its paper's observations, actions and quadratic reward

# Powers count in units of 100 kW. The paper gives the first three weights, and the others are ours.
parameters:
  buying: 1
  reactive: 0.1
  charge: 0.1
  selling: 0.02
  overcharge: 10
  dead_band: 300
  flicker: 100
  end: 10

agents:
  inverter:
    act:
      - {component: battery}
      - {component: battery, channel: reactive_kvar}
    observe: !replace
      pv: {signal: now.pv, offset: 40, scale: 60}
      load: {signal: now.load, offset: 75, scale: 40}  # The reactive load is a fixed share of it.
      charge: {signal: battery.soc, offset: 0.5, scale: 0.15}
      hour: {signal: clock.hour, offset: 12, scale: 5}
    reward: !replace
      buying: {signal: series.price * (grid.import_kw / 100) ** 2, weight: "${-buying}"}
      selling: {signal: (grid.export_kw / 100) ** 2, weight: "${-selling}"}
      charge: {signal: ((battery.stored_kwh - 225) / 360) ** 2, weight: "${-charge}"}
      overcharge: {signal: pos(battery.soc - 0.9) ** 2, weight: "${-overcharge}"}
      dead_band: {signal: grid.voltage_excess_pu ** 2, weight: "${-dead_band}"}
      flicker: {signal: grid.voltage_step_pu ** 2, weight: "${-flicker}"}
      reactive: {signal: (grid.excess_kvar / 100) ** 2, weight: "${-reactive}"}
      end: {signal: (clock.progress == 1) * (battery.soc - 0.5) ** 2, weight: "${-end}"}

score: -reward

training:
  steps: 80000
  validations: 20
  sac: {gamma: 0.99, target_entropy: -1}
