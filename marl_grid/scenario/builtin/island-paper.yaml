extends: island
name: island-paper
description: The island as its paper trains it, with no clock and only the battery balancing

# Validation and test keep the whole priority list.
splits:
  train:
    set: {bus.order: [battery]}

agents:
  ems:
    observe: !replace
      charge: {signal: battery.soc, window: 9, offset: 0.5, scale: 0.3}
      pv: {signal: series.pv, window: 9}
      load: {signal: series.load, window: 9}
