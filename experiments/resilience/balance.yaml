# Stress training with rewards that put balance before `objective`.
extends: scenario.yaml
name: factory-balance-first

parameters: {production: 0.22, follower_imbalance: 1.0}
