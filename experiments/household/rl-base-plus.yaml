# The paper's RL-base+: it trains with the air at 25 °C, and meets the real weather afterwards.
extends: scenario.yaml
name: household-rl-base-plus
description: The household, trained at a fixed ambient temperature

splits:
  train:
    set:
      series.temperature: {values: [25]}
