# Scenarios from `marl-grid init` extend this one, so it never changes: a better one gets a new name.
extends: site-2
description: The site with a charge on each month's highest import, learned by gradients

parameters:
  peak_price: 10  # per kW
  target_kw: 25  # an import that the battery can hold the site to on nearly all days
  margin: 0.08  # the share of the battery's charge that the agent is taught not to count on

components:
  grid: {peak_price: "${peak_price}"}

splits:
  train:
    episode: 28d
    # An empty battery on the first night can set the peak of a summer month.
    set: {components.battery.random_start: false}

agents:
  ems:
    act: {range: ["${-target_kw * selling}", "${1.6 * target_kw}"]}
    observe:
      peak: {signal: grid.peak_kw, offset: "${target_kw}", scale: "${target_kw / 2}"}
    reward:
      holding: null
      # A battery that runs empty makes the peak jump, and a jump has no gradient.
      # This term is that cost, spread over the last of the charge.
      running_empty:
        signal: pos(bus.net_load_kw - grid.peak_kw)**2 * exp(-battery.soc / ${margin})
        weight: ${-0.7 * peak_price * step_minutes / 60 / (margin * battery_kwh)}

training:
  start_from: rule-tuned
  gradient: {lr: 0.005, noise: 0, weight_decay: 0.1}
