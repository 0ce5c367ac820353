# The paper's RL-base: as RL-base+, and it trains on the mean prices of the training years.
extends: rl-base-plus.yaml
name: household-rl-base
description: The household, trained at a fixed ambient temperature and fixed prices

splits:
  train:
    set:
      series.buy: {values: [0.1367], scale: "${price}"}
      series.sell: {values: [0.0497], scale: "${price}"}

# It could learn nothing from prices that never move, and would only be confused by them later.
agents:
  home:
    observe: {buy: null, sell: null}
