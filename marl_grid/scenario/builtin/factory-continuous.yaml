extends: factory
name: factory-continuous
description: The factory with free set-points in place of 11 actions, learned by gradients

splits:
  train:
    synthetic: 0.1
    set:
      components.bess.random_start: true
      series.pv.spread: {days: 14, size: 0.15}
      series.load.spread: {days: 14, size: 0.15}
    stressed: 0.6
    stressors:
      - scale pv 0.1..0.8 at 07:00..15:00 for 1h..6h
      - scale consumer 0.5..0.9 at random for 1h..6h

parameters: {deviation: 0.5, control: 0.25, imbalance: 0.5, beyond: 0.5, follower_imbalance: null, production: null, absorption: null, behaviour: null, clipping: null}

# All agents are paid the same: equation (6) of the paper, with more weight on the imbalance.
agents:
  pv:
    act: {levels: 0}
    reward: !replace &shared
      deviation: {signal: pv.deviation_kw + consumer.deviation_kw, weight: "${-deviation / 100}"}
      control: {signal: fcp.power_kw - fac.power_kw, weight: "${-control / 100}"}
      imbalance: {signal: abs(bus.imbalance_kw), weight: "${-imbalance / 100}"}
      beyond: {signal: pos(abs(bus.imbalance_kw) - 15), weight: "${-beyond / 100}"}
  consumer: {act: {levels: 0}, reward: *shared}
  bess: {act: {levels: 0}, reward: *shared}
  fcp: {act: {levels: 0}, reward: *shared}
  fac: {act: {levels: 0}, reward: *shared}

training:
  algo: gradient
  steps: 1500000
  minutes: null
  validations: 4
  hardening: null
  gradient: {horizon: 12, lr: 0.015}
