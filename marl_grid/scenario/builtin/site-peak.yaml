# Scenarios from `marl-grid init` extend this one, so it never changes: a better one gets a new name.
extends: site
description: The site with a charge on each month's highest import

parameters:
  peak_price: 10  # per kW
  target_kw: 25  # the highest import that the agent asks for

components:
  grid: {peak_price: "${peak_price}"}

# One step a month is too rare to learn from. In place of the charge, the agent pays for every kWh above the target.
agents:
  ems:
    act: {range: ["${-target_kw * max(selling, 1e-6)}", "${target_kw}"]}
    observe:
      peak: {signal: grid.peak_kw, offset: "${load_kw}", scale: "${load_kw}"}
    reward:
      cost: {signal: bus.cost - grid.peak_cost}
      above_target: {signal: "pos(grid.import_kw - ${target_kw})", weight: "${-0.1 * peak_price * step_minutes / 60}"}

training:
  ppo: {initial_std: 0.6}
