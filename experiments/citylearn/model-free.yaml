# Settings for the learners that do not use the simulator's gradients.
extends: scenario.yaml

# Each of these agents raises its own reward, and not the mean of all. So the district's terms count once for each home.
# They are taken against the district without this home's battery, which removes most of what the agent cannot change.
agents:
  home:
    reward: !replace
      cost: (pos(grid.power_kw + battery.power_kw) - grid.import_kw) * series.price
      carbon:
        signal: (pos(series.load - series.pv) - pos(series.load - series.pv - battery.power_kw)) * series.carbon
        weight: ${co2_price}
      ramp: {signal: abs(grid.change_kw), weight: -0.2}
      high: {signal: "(pos(grid.power_kw + battery.power_kw)**2 - grid.import_kw**2) / ${homes}", weight: 0.05}
      stored: {signal: battery.storing_kw, weight: 0.5}  # pays at once for energy put by, and cancels over a cycle

training:
  algo: mappo
  steps: 500000
  ppo: {worlds: 64, horizon: 24, minibatch: 256, lr: 0.003, gamma: 0.9, gae_lambda: 0.6, entropy: 0, initial_std: 0.12}
  sac: {batch_size: 64, updates_per_step: 0.06, gamma: 0.9, n_step: 3, target_entropy: -2}
