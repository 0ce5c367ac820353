# Scenarios from `marl-grid init` extend this one, so it never changes: a better one gets a new name.
extends: site-2
description: The base of a site with a tariff that has no demand charge. It bills nothing until you give it one

series:  # prices per kWh on top of the tariff's
  buy: {daily: {00:00: 0}}
  sell: {daily: {00:00: 0}}

components:
  grid: {tariff: {}}

agents:
  ems:
    observe:
      buy: {signal: now.buy + now.grid_buy, scale: "${price / 3}"}
      sell: {signal: now.sell + now.grid_sell}
      buy_soon: {forecast: grid_buy, scale: "${price / 3}"}
      buy_later: {forecast: grid_buy, scale: "${price / 3}"}
      tier: {signal: grid.month_kwh, offset: "${200 * load_kw}", scale: "${400 * load_kw}"}
    reward:
      cost: {signal: bus.cost - grid.credit_cost}  # a credit counts when it is earned, and not when it is used
      no_battery:
        signal: >-
          pos(bus.net_load_kw) * (series.buy + series.grid_buy)
          - pos(-bus.net_load_kw) * (series.sell + series.grid_sell)

stressors:
  price-spikes: scale grid_buy 3 at 17:00 for 3h daily
