# The residential island, trained under random dark spells and surges.
extends: ../island/scenario.yaml
name: island-stress-trained
description: The residential island, trained under random stressors

splits:
  train: &spells
    stressed: 0.75
    stressors:
      - scale pv 0..0.5 at random for 1d..5d
      - scale load 1.1..1.5 at random for 1d..5d
  validation: *spells
  test: {episode: 13d, periods: [2015-01-01, 2015-12-30]}  # 28 episodes, so that intervals exist

training: {validations: 10}
