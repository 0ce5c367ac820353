# After Salaorni et al., "A Reinforcement Learning Approach for Optimal Control in Microgrids".
format: 1
name: household
description: A home with PV trades on the market, and weighs that against its battery's ageing
step_minutes: 60

parameters:
  price: 1  # multiplies both prices
  replacement: 3000  # the cost of a new battery
  clipping: 0.01  # the penalty per kW that the battery is asked for and cannot do

series:
  pv: {dataset: bundled, column: pv-1, scale: 3}
  load: {dataset: bundled, one_of: [household-1, household-2, household-3, household-4, household-6], scale: 3}
  buy: {dataset: bundled, column: price-buy, scale: "${price}", known_ahead: true}
  sell: {dataset: bundled, column: price-sell, scale: "${price}", known_ahead: true}
  temperature: {dataset: bundled, column: temperature}

# Each split has some weeks of every quarter.
splits:
  train:
    periods: [[2016-01-01, 2016-02-18], [2016-04-01, 2016-05-19], [2016-07-01, 2016-08-18], [2016-10-01, 2016-11-18]]
    episode: 336h
    start: any
    set:
      # Two terms make learning less noisy: the bill that the home would have with no battery, and the worth of
      # the energy put into the battery. No policy changes the first, and the second cancels over a cycle.
      agents.home.reward.no_battery: pos(bus.net_load_kw) * series.buy - pos(-bus.net_load_kw) * series.sell
      agents.home.reward.stored: {signal: battery.storing_kw, weight: "${0.09 * price}"}
  validation:
    periods: [[2016-02-19, 2016-03-03], [2016-05-20, 2016-06-02], [2016-08-19, 2016-09-01], [2016-11-19, 2016-12-02]]
    episode: 336h
  test:
    periods: [[2016-03-04, 2016-03-31], [2016-06-03, 2016-06-30], [2016-09-02, 2016-09-29], [2016-12-03, 2016-12-30]]

components:
  pv: {type: source, profile: pv}
  load: {type: load, profile: load}
  battery:
    type: twin
    capacity_kwh: 21.024  # 60 Ah at 350.4 V
    min_kwh: 4.2048
    start_kwh: 4.2048
    max_kw: 71.7
    max_charge_kw: 23.9
    ambient_c: temperature
    start_health: 0.96  # a year old
    replacement_price: "${replacement / 21.024}"
  grid: {type: grid, buy_price: buy, sell_price: sell}

bus: {order: [grid], unserved_price: 2}

# The agent picks the battery's share of a net load that it has not seen yet. The grid takes the rest.
agents:
  home:
    act: {component: battery, kind: share}
    observe:
      soc: {signal: battery.soc, offset: 0.3, scale: 0.1}
      temperature: {signal: battery.temperature_c, offset: 20, scale: 10}
      demand: series.load
      generation: series.pv
      buy: now.buy
      sell: now.sell
      day_cos: {signal: clock.day_cos, scale: 0.7}
      day_sin: {signal: clock.day_sin, scale: 0.7}
      year_cos: {signal: clock.year_cos, scale: 1}
      year_sin: {signal: clock.year_sin, scale: 1}
    reward:
      trading: {signal: grid.trading_cost, weight: -1}
      ageing: {signal: battery.ageing_cost, weight: -1}
      clipping: {signal: abs(battery.clipped_kw), weight: "${-clipping}"}

stressors:
  dull-week: scale pv 0.3 at 72h for 168h
  guests: scale load 2 at 72h for 168h
  price-spike: scale buy 3 at 17:00 for 4h daily
  heat-wave: add temperature 12 at 72h for 168h
  capacity-loss: capacity battery 0.2 at 72h
  charge-sensor: bias battery.soc 0.1

training:
  algo: ppo
  steps: 2000000
  validations: 8
  # Noise this wide mostly draws a share of 0 or 1, which scored better on validation than narrow noise.
  ppo: {worlds: 256, horizon: 48, lr: 0.005, gamma: 0.98, gae_lambda: 0.95, entropy: 0, initial_std: 2}
