# After Deshpande et al., "Energy Management Simulation with Multi-Agent Reinforcement Learning".
format: 1
name: factory
description: Five agents keep an industrial PV microgrid in balance
step_minutes: 15
episode: 24h

series:
  pv: {dataset: bundled, column: pv-1, scale: 280, synthetic: {pv: {}}}
  load: {dataset: bundled, column: industry-1, scale: 180, synthetic: {load: {}}}

splits:
  train:
    periods: [[2016-04-01, 2016-04-30], [2016-07-01, 2016-08-31]]
    synthetic: 0.5
    set: {components.bess.random_start: true}  # so that agents often meet a full or an empty battery
  validation: {periods: [2016-05-01, 2016-05-31]}
  test: {periods: [2016-06-01, 2016-06-30]}

components:
  pv: {type: follower, profile: pv, max_kw: 500, ramp_kw: 20}
  consumer: {type: follower, profile: load, consumes: true, max_kw: 500, ramp_kw: 52}
  bess: {type: battery, capacity_kwh: 1500, min_kwh: 60, start_kwh: 750, max_kw: 150}
  fcp: {type: generator, max_kw: 500, ramp_kw: 50, start_kw: 20}  # fully controllable producer
  fac: {type: flexible-load, max_kw: 500, ramp_kw: 50}  # freely acting consumer

# No order: nothing balances the bus but the agents.
bus: {tolerance_kw: 15}

objective: {tracking: 0.5, imbalance: 0.25, control: 0.25, unit_kw: 100}
score: objective + balance_mae_kw

# The weights of the reward terms, per 100 kW.
parameters:
  deviation: 2
  follower_imbalance: 0.8
  imbalance: 1
  production: 0.45
  absorption: 0.22
  behaviour: 0
  clipping: 0.3

# Each agent sees the last 5 steps of 4 series, and picks one of 11 actions.
agents:
  pv:
    act: {component: pv, kind: increment, levels: 11}
    observe:
      production: &production {signal: bus.production_kw, window: 5, offset: 100, scale: 100}
      consumption: &consumption {signal: bus.consumption_kw, window: 5, offset: 100, scale: 100}
      own: {signal: pv.output_kw, window: 5, offset: 100, scale: 100}
      profile: {signal: pv.profile_kw, window: 5, offset: 100, scale: 100}
    differences: &follower_gaps
      - &imbalance_gap {of: production, minus: consumption, scale: 15}
      - {of: profile, minus: own, scale: 20}
      - {of: profile, minus: profile, lag: 1, scale: 20}
    reward:
      deviation: {signal: pv.deviation_kw, weight: "${-deviation / 100}"}
      imbalance: &follower_imbalance {signal: abs(bus.imbalance_kw), weight: "${-follower_imbalance / 100}"}
  consumer:
    act: {component: consumer, kind: increment, levels: 11, reverse: true}
    observe:
      production: *production
      consumption: *consumption
      own: {signal: consumer.output_kw, window: 5, offset: 100, scale: 100}
      profile: {signal: consumer.profile_kw, window: 5, offset: 100, scale: 100}
    differences: *follower_gaps
    reward:
      deviation: {signal: consumer.deviation_kw, weight: "${-deviation / 100}"}
      imbalance: *follower_imbalance
  bess:
    act: {component: bess, levels: 11, reverse: true}
    observe:
      production: *production
      consumption: *consumption
      own: {signal: bess.soc, window: 5, offset: 0.5, scale: 0.3}
      surplus: &surplus {signal: -bus.net_load_kw, window: 5, scale: 50}
    differences:
      - *imbalance_gap
      - &surplus_trend {of: surplus, minus: surplus, lag: 1, scale: 20}
      - {of: own, minus: own, lag: 1, scale: 0.01}
    reward:
      imbalance: &imbalance {signal: abs(bus.imbalance_kw), weight: "${-imbalance / 100}"}
      production: &fcp {signal: fcp.power_kw, weight: "${-production / 100}"}
      absorption: &fac {signal: -fac.power_kw, weight: "${-absorption / 100}"}
      behaviour: {signal: abs(bess.power_kw) * (bess.power_kw * bus.net_load_kw < 0), weight: "${-behaviour / 100}"}
  fcp:
    act: {component: fcp, kind: increment, levels: 11}
    observe:
      production: *production
      consumption: *consumption
      own: {signal: fcp.power_kw, window: 5, scale: 20}
      surplus: *surplus
    differences: &balancer_gaps
      - *imbalance_gap
      - *surplus_trend
    reward:
      imbalance: *imbalance
      production: *fcp
      absorption: *fac
      clipping: {signal: abs(fcp.clipped_kw), weight: "${-clipping / 100}"}
  fac:
    act: {component: fac, kind: increment, levels: 11, reverse: true}
    observe:
      production: *production
      consumption: *consumption
      own: {signal: -fac.power_kw, window: 5, scale: 20}
      surplus: *surplus
    differences: *balancer_gaps
    reward:
      imbalance: *imbalance
      production: *fcp
      absorption: *fac
      clipping: {signal: abs(fac.clipped_kw), weight: "${-clipping / 100}"}

# `bess.power_kw - bus.net_load_kw` is the excess that PV, consumer and battery leave to the FCP and FAC.
metrics:
  excess_kwh: {signal: pos(bess.power_kw - bus.net_load_kw), reduce: energy}
  ee_fcp_kwh: {signal: fcp.power_kw * (bus.net_load_kw < 0), reduce: energy}
  aee_fcp_kwh: {signal: (bus.net_load_kw - bess.power_kw) * (bus.net_load_kw - bess.power_kw > 15), reduce: energy}
  diff_aee_fcp_kwh:
    signal: abs(bus.net_load_kw - bess.power_kw - fcp.power_kw) * (bus.net_load_kw - bess.power_kw > 15)
    reduce: energy
  ee_fac_kwh: {signal: -fac.power_kw * (bus.net_load_kw > 0), reduce: energy}
  diff_aee_fac_kwh:
    signal: abs(bess.power_kw - bus.net_load_kw + fac.power_kw) * (bess.power_kw - bus.net_load_kw > 15)
    reduce: energy
  storage_illegal_actions: {signal: abs(bess.power_kw) > 0.001 and bess.power_kw * bus.net_load_kw <= 0}
  storage_illegal_kwh:
    signal: abs(bess.power_kw - bus.net_load_kw) * (abs(bess.power_kw) > 0.001 and bess.power_kw * bus.net_load_kw <= 0)
    reduce: energy

stressors:
  pv-low: scale pv 0.85 at 10:00 for 5h
  pv-moderate: scale pv 0.48 at 10:00 for 5h
  pv-high: scale pv 0.23 at 10:00 for 5h
  load-low: scale consumer 0.91 at 10:00 for 5h
  load-moderate: scale consumer 0.77 at 10:00 for 5h
  load-high: scale consumer 0.6 at 10:00 for 5h

training:
  algo: mappo
  minutes: 5
  ppo: {gamma: 0.8, gae_lambda: 0.3, horizon: 96, entropy: 0.04}
  # A hardened run begins from the rule, which copes with surprises, and puts balance further ahead of the objective.
  hardening:
    start_from: rule
    stressed: 0.6
    sensor_faults: 0.04
    worst_cases: 0.08
    searches: 6
    set:
      parameters.production: 0.28
      parameters.follower_imbalance: 1.1
      series.pv.spread: {days: 14, size: 0.15}
      series.load.spread: {days: 14, size: 0.15}
