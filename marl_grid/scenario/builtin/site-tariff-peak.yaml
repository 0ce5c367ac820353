# Scenarios from `marl-grid init` extend this one, so it never changes: a better one gets a new name.
extends: site-tariff
description: The base of a site with a tariff that has demand charges. It bills nothing until you give it one

parameters:
  demand_price: 10  # per kW, of all demand charges together at the dearest time
  target_kw: 25  # an import that the battery can hold the site to on nearly all days
  margin: 0.08  # the share of the battery's charge that the agent is taught not to count on

splits:
  train:
    episode: 28d
    # An empty battery on the first night can set the peak of a summer month.
    set: {components.battery.random_start: false}

agents:
  ems:
    act: {range: ["${-target_kw * selling}", "${1.6 * target_kw}"]}
    observe:
      paid: {signal: grid.paid_kw, offset: "${target_kw}", scale: "${target_kw / 2}"}
      demand: {signal: now.grid_demand, offset: "${demand_price / 2}", scale: "${demand_price / 3}"}
      demand_soon: &ahead
        forecast: grid_demand
        method: perfect
        window: 3
        block: ${60 / step_minutes}
        offset: ${demand_price / 2}
        scale: ${demand_price / 3}
      demand_later: {<<: *ahead, lag: "${180 / step_minutes}", block: "${180 / step_minutes}"}
    reward:
      holding: null
      # A battery that runs empty makes the peak jump, and a jump has no gradient.
      # This term is that cost, spread over the last of the charge.
      running_empty:
        signal: now.grid_demand * pos(bus.net_load_kw - grid.paid_kw)**2 * exp(-battery.soc / ${margin})
        weight: ${-0.7 * step_minutes / 60 / (margin * battery_kwh)}

training:
  start_from: rule-tuned
  gradient: {lr: 0.005, noise: 0, weight_decay: 0.1}
