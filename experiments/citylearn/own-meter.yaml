# Homes that work for the district's score, but see nothing of each other.
extends: scenario.yaml
name: citylearn-2022-own-meter

agents:
  home:
    observe:
      all_soc: null
      all_import: null
      all_power: null
      all_change: null
      all_unusual_load: null
      all_next_unusual: null
      all_coming_net: null
      all_later_load: null
      all_usual_load: null
      all_last_day: null
      all_next_pv: null
      all_unusual_pv: null
      all_usual_pv: null
      all_sunny: null
      net: {signal: series.load - series.pv, offset: 0.3, scale: 1}
      next_pv: {signal: series.next_pv, offset: 0.7, scale: 1}
      unusual_pv: {signal: series.pv - series.pv_0, window: 2, scale: 0.4}
      usual_day: {signal: series.load_day, offset: 1, scale: 0.5}
