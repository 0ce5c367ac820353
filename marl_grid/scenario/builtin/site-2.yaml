# Scenarios from `marl-grid init` extend this one, so it never changes: a better one gets a new name.
extends: site
description: PV, load and a battery behind one meter, learned by gradients; the base of your own site

splits:
  train:
    start: midnight
    synthetic: 0.2
    stressors: ["scale pv ${0.2 + 0.3 * whole_year}..${2 - 0.5 * whole_year} + scale load 0.8..1.2"]
    stressed: 0.6
    set: {series.pv.spread: {days: 14, size: 0.15}}  # so that any day's load can meet a dull sky

agents:
  ems:
    act: {range: ["${-battery_kw * selling}", "${battery_kw + load_kw}"]}
    observe:
      season: {signal: "${whole_year} * cos((clock.day_of_year + 10) * 2 * pi / 365)"}  # 1 on 21 December
      half_day_sin: {signal: clock.day_sin * clock.day_cos, scale: 0.3}
      half_day_cos: {signal: clock.day_cos**2, offset: 0.5, scale: 0.3}
    reward:
      stored: null
      # Of equally cheap hours, the latest is the best to charge in: more is known by then, and the battery ages less.
      holding: {signal: battery.stored_kwh, weight: "${-0.002 * price * step_minutes / 60}"}

training:
  algo: gradient
  validations: 4
  gradient: {worlds: 256, horizon: 24, lr: 0.008, noise: 0.01, weight_decay: 0.3}
