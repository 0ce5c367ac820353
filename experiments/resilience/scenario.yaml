# The measured factory, trained under random dents in production and consumption.
extends: ../factory/scenario.yaml
name: factory-stress-trained
description: The five-agent factory, trained under random stressors

splits:
  train: &dents
    stressed: 0.75
    stressors:
      - scale pv 0.1..0.8 at 07:00..15:00 for 1h..6h
      - scale consumer 0.5..0.9 at random for 1h..6h
      - scale pv 0.1..0.8 at 07:00..15:00 for 1h..6h + scale consumer 0.5..0.9 at random for 1h..6h
  validation: *dents
