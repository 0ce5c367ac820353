# Scenarios from `marl-grid init` extend this one, so it never changes: a better one gets a new name.
format: 1
description: PV, load and a battery behind one meter; the base of your own site

parameters:
  battery_kwh: 200
  battery_kw: 100
  efficiency: 0.95
  step_minutes: 15
  load_kw: 17  # the mean load
  pv_kw: 14  # the mean PV
  price: 0.26  # the mean buying price
  whole_year: 1  # 0 if the data lack some seasons
  selling: 0  # 1 lets the agent export from the battery

step_minutes: ${step_minutes}

series:
  pv: {dataset: bundled, column: pv-1, scale: 120, synthetic: {pv: fit}}
  load: {dataset: bundled, column: industry-1, scale: 45, synthetic: {load: fit}}
  buy: {daily: {07:00: 0.30, 21:00: 0.20}, known_ahead: true}
  sell: {daily: {00:00: 0.06}, known_ahead: true}

splits:
  train:
    periods: [[2016-01-01, 2016-02-29], [2016-05-01, 2016-06-30], [2016-09-01, 2016-10-31]]
    episode: 14d
    start: any
    synthetic: 0.5  # days from generators that are fitted to the training days
    stressors:  # other years, and the seasons that the data lack
      - scale pv ${0.2 + whole_year / 2}..${2 - 0.7 * whole_year} + scale load 0.8..1.2
    stressed: ${0.5 - 0.2 * whole_year}
    set: {components.battery.random_start: true}
  validation: {periods: [[2016-03-01, 2016-03-31], [2016-07-01, 2016-07-31], [2016-11-01, 2016-11-30]]}
  test: {periods: [[2016-04-01, 2016-04-30], [2016-08-01, 2016-08-31], [2016-12-01, 2016-12-31]]}

components:
  pv: {type: source, profile: pv}
  load: {type: load, profile: load}
  battery:
    type: battery
    capacity_kwh: ${battery_kwh}
    max_kw: ${battery_kw}
    charge_efficiency: ${efficiency}
    discharge_efficiency: ${efficiency}
    start_kwh: 0  # so that no saving comes from a free first charge
  grid: {type: grid, buy_price: buy, sell_price: sell}

bus: {order: [battery, grid], unserved_price: "${20 * price}"}

# The agent sets the import, and the battery holds it there as far as it can. No import is self-consumption.
agents:
  ems:
    act: {component: grid, range: ["${-battery_kw * max(selling, 1e-6)}", "${battery_kw + load_kw}"]}
    observe:
      charge: {signal: battery.soc, offset: 0.5, scale: 0.3}
      day_sin: {signal: clock.day_sin, scale: 0.5}
      day_cos: {signal: clock.day_cos, scale: 0.5}
      weekend: {signal: clock.weekend, scale: 0.5}
      week_sin: {signal: sin(clock.weekday * 2 * pi / 7), scale: 2}
      week_cos: {signal: cos(clock.weekday * 2 * pi / 7), scale: 2}
      season: {signal: "${whole_year} * clock.year_cos", scale: 0.7}
      buy: {signal: now.buy, offset: "${price}", scale: "${price / 5}"}
      sell: {signal: now.sell, scale: "${price}"}
      buy_soon: &ahead
        forecast: buy
        method: perfect
        window: 3
        block: ${60 / step_minutes}
        offset: ${price}
        scale: ${price / 5}
      buy_later: {<<: *ahead, lag: "${180 / step_minutes}", block: "${180 / step_minutes}"}
      pv: series.pv
      load: series.load
      pv_day: &sun  # the days before an episode count as mean ones
        signal: where(clock.progress > 0, series.pv, ${pv_kw})
        block: ${1440 / step_minutes}
      pv_days: {<<: *sun, block: "${4 * 1440 / step_minutes}"}
      pv_yesterday: {<<: *sun, window: 3, block: "${240 / step_minutes}", lag: "${720 / step_minutes}"}
      net_day: {signal: bus.net_load_kw, block: "${1440 / step_minutes}"}
      need_day: {signal: pos(bus.net_load_kw), block: "${1440 / step_minutes}"}
    # The last two terms speed up learning. One is beyond control, and the other pays at once for energy put by.
    reward:
      cost: {signal: bus.cost, weight: -1}
      no_battery:
        signal: pos(bus.net_load_kw) * series.buy - pos(-bus.net_load_kw) * series.sell
        weight: ${step_minutes / 60}
      stored: {signal: battery.storing_kw, weight: "${0.7 * price * step_minutes / 60}"}

stressors:
  dull-days: scale pv 0.4
  busy-days: scale load 1.3
  price-spikes: scale buy 3 at 17:00 for 3h daily
  blackouts: outage grid at 18:00 for 2h daily
  worn-battery: capacity battery 0.7

training:
  algo: ppo
  steps: 4000000
  minutes: 9
  validations: 6
  ppo:
    worlds: 256
    horizon: 32
    minibatch: 2048
    gamma: ${0.96 ** (step_minutes / 60)}
    gae_lambda: ${0.85 ** sqrt(step_minutes / 15)}
    entropy: 0
    initial_std: 0.3
