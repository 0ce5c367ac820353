# After Levent et al., who manage an off-grid hybrid microgrid with double DQN in spite of rare events.
format: 1
name: village
description: An off-grid village that runs one unit an hour, where a wrong choice is a blackout
step_minutes: 60

# In whole kW, so that the net demand is exactly zero in 2 to 3% of the steps.
series:
  pv: {dataset: bundled, column: pv-2, scale: 15, round_to: 1}
  load: {dataset: bundled, column: {household-1: 13.66, household-5: 6.76, household-6: 13.66}, round_to: 1}

splits:
  train:
    periods: [2016-03-17, 2016-06-10]
    episode: 3d
    start: any
    set: {components.battery.random_start: true}
  validation: {periods: [2016-09-07, 2016-10-04], episode: 2d}
  test: {periods: [2016-07-10, 2016-08-30]}

parameters: {wear_price: 0.5, fuel_price: 1.5}

components:
  pv: {type: source, profile: pv}
  load: {type: load, profile: load}
  battery: {type: battery, capacity_kwh: 90, start_kwh: 45, max_kw: 42, wear_price: "${wear_price}"}
  genset: {type: generator, max_kw: 12, linear_cost: "${fuel_price}"}

bus: {unserved_price: 10}

endings:
  imbalance: abs(bus.imbalance_kw) > 0.001
  needless: abs(bus.net_load_kw) < 0.001 and bus.balancers > 0  # a unit was chosen with nothing to do

agents:
  ems:
    act:
      kind: mode
      modes: {discharge: [battery+], charge: [battery-], genset: [genset+], idle: []}
    observe:
      net: {signal: now.load - now.pv, scale: 2}
      charge: {signal: battery.stored_kwh, scale: 20}
      # It follows from those two, but a network would blur the edge.
      covered: {signal: battery.stored_kwh >= now.load - now.pv, offset: 0.5, scale: 0.5}
    # Minus the cost, shifted by what is beyond control so that it is never negative and an early end never pays.
    reward:
      saving: >-
        (${fuel_price} * pos(bus.net_load_kw) + ${wear_price} * pos(-bus.net_load_kw) - bus.cost) * (not ending.imbalance)
      violation: {signal: ending.imbalance or ending.needless, weight: -10}

stressors:
  dark-days: scale pv 0 at 2d for 3d
  genset-trip: trip genset at 2d 18:00 for 2h
  worn-battery: capacity battery 0.5

training:
  algo: dqn
  steps: 60000
  validations: 10
  dqn: {gamma: 0.5, n_step: 1, epsilon_end: 0.05, combined_replay: true, memory_counter: true}
