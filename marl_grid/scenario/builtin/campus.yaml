# After Marinova et al., "Intelligent Control Framework for Optimal Energy Management of a University Campus Microgrid".
format: 1
name: campus
description: One agent sets a campus battery's active and reactive power to cut the bill
step_minutes: 60
episode: 24h
finite: true
currency: USD

series:
  pv: {dataset: bundled, column: campus-pv}
  load: {dataset: bundled, column: campus-load}
  price: {daily: {"07:00": 0.124, "22:00": 0.062}}

# As in the paper, the same eight days are trained on and scored.
splits:
  in_sample: true
  train: {periods: [2016-01-01, 2016-01-08]}
  validation: {periods: [2016-01-01, 2016-01-08]}
  test: {periods: [2016-01-01, 2016-01-08]}

components:
  pv: {type: source, profile: pv, max_kw: 204}
  load: {type: load, profile: load, power_factor: 0.95}
  battery:
    type: battery
    capacity_kwh: 450
    min_kwh: 90
    start_kwh: 225
    end_kwh: 225
    shortfall_price: 0.124
    max_kw: 45
    inverter_kva: 70
  grid:
    type: grid
    buy_price: price
    min_power_factor: 0.95
    line: {base_kva: 250, resistance_pu: 0.08, reactance_pu: 0.06, dead_band_pu: 0.05}

bus: {order: [grid], unserved_price: 1}

agents:
  inverter:
    act:
      - {component: battery}
      - {component: battery, channel: reactive_kvar, kind: share}  # of the reactive load, from none to all
    observe:
      net_load: {signal: now.load - now.pv, offset: 30, scale: 40}
      within_reach: {signal: "max(min(now.load - now.pv, 45), -45)", scale: 25}
      load: {signal: now.load, offset: 75, scale: 40}
      price: {signal: now.price, offset: 0.093, scale: 0.031}
      charge: {signal: battery.soc, offset: 0.6, scale: 0.2}
      spare: {signal: "min(battery.stored_kwh - 225 + 45 * (24 - clock.hour), 180)", offset: 135, scale: 45}
      hour: {signal: clock.hour, offset: 12, scale: 5}
      sun: {forecast: pv, method: noisy, noise: 0.1, window: 3, block: 5, offset: 50, scale: 50}
    # `saving` is the idle site's bill minus the cost. `stored` values the charge at the night price while the day
    # lasts, and adds up to zero. `end` is the distance from half charge that the hours left cannot close. A plan with
    # the least bill can keep all but `saving` at zero, so the other terms only guide the search.
    reward:
      saving: series.price * pos(bus.net_load_kw) - bus.cost
      stored: {signal: battery.storing_kw - (clock.progress == 1) * (battery.stored_kwh - 225), weight: 0.062}
      end: {signal: pos(abs(battery.stored_kwh - 225) - 45 * 24 * (1 - clock.progress)), weight: -0.06}
      clipped: {signal: abs(battery.clipped_kw), weight: -0.01}
      reactive: {signal: abs(grid.reactive_kvar), weight: -0.1}
      power_factor: {signal: grid.excess_kvar, weight: -0.3}
      voltage: {signal: grid.voltage_excess_pu, weight: -300}

metrics:
  end_gap: {signal: abs(battery.soc - 0.5), reduce: last}

score: cost + 10 * (power_factor_violation_hours + voltage_violation_hours) + 100 * end_gap

stressors:
  clouds: scale pv 0.3 at 10:00 for 4h
  load-high: scale load 1.3
  price-spike: scale price 3 at 17:00 for 3h
  outage: outage grid at 19:00 for 2h
  worn-battery: capacity battery 0.7
  charge-bias: bias battery.soc 0.1

training:
  algo: sac
  steps: 160000
  validations: 40
  sac: {gamma: 1, n_step: 1, tau: 0.04, lr: 0.002, lr_end_share: 0.02, rollout_steps: 24, target_entropy: -3}
