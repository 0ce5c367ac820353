# Homes that do not work together: each sees only itself, and lowers only its own bill and carbon.
extends: own-meter.yaml
name: citylearn-2022-own-bill

agents:
  home:
    reward:
      cost: {signal: pos(series.load - series.pv - battery.power_kw) * series.price, weight: -1}
      ramp: null
      level: null
      high: null
