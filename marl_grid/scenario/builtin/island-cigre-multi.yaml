extends: island-cigre
name: island-cigre-multi
description: The CIGRE island with an agent for each generator, one discrete and one continuous

# The battery needs no agent: it is first in the bus's order, so its power follows from the others'.
agents: !replace
  turbine:
    act: {component: turbine, levels: 11}  # off, or 3 to 30 kW in steps of 3
    observe: &observe
      charge: {signal: battery.soc, offset: 0.5, scale: 0.3}
      pv: {signal: series.pv, window: 2}
      load: {signal: series.load, window: 2}
      pv_day: {signal: series.pv, block: 24}
      day_sin: {signal: clock.day_sin, scale: 0.5}
      day_cos: {signal: clock.day_cos, scale: 0.5}
      season: {signal: clock.year_cos, scale: 1}
      wind: {signal: series.wind}
    reward: &reward
      cost: {signal: bus.cost, weight: -1}
      stored: {signal: battery.storing_kw, weight: "${energy_value}"}
      timing:
        signal: >-
          cos(pi * (clock.hour - 20) / 12) * battery.stored_kwh
          - cos(pi * (clock.hour - 21) / 12) * (battery.stored_kwh - battery.storing_kw)
        weight: "${value_swing}"
      need: {signal: pos(bus.net_load_kw), weight: "${energy_value}"}
  fuel_cell:
    act: {component: fuel_cell}
    observe: *observe
    reward: *reward

stressors:
  turbine-silent: silent turbine at 2d for 1d

training: {algo: mappo, steps: 800000}
