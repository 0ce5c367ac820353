# Scenarios from `marl-grid init` extend this one, so it never changes: a better one gets a new name.
extends: site
description: The site with a generator in place of the grid

parameters:
  generator_kw: 40
  fuel_price: 0.5  # per kWh at full power
  price: null
  selling: null

series: {buy: null, sell: null}

components:
  grid: null
  generator:  # it burns a quarter of its full fuel flow just to run
    type: generator
    max_kw: ${generator_kw}
    no_load_cost: ${0.25 * fuel_price * generator_kw}
    linear_cost: ${0.75 * fuel_price}

bus: {order: [battery, generator], unserved_price: "${10 * fuel_price}"}

# The agent runs the generator ahead of need. It starts by itself when the battery falls short.
agents:
  ems:
    act: !replace {component: generator, levels: 3}
    observe: {buy: null, sell: null, buy_soon: null, buy_later: null}
    reward:
      no_battery: {signal: pos(bus.net_load_kw), weight: "${fuel_price * step_minutes / 60}"}
      stored: {weight: "${0.8 * fuel_price * step_minutes / 60}"}

stressors:
  price-spikes: null
  blackouts: null
  generator-trips: trip generator at 18:00 for 2h daily
