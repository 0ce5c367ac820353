environment: echo
agents:
  talker: {count: 2, observes: 5, acts_in: 'Discrete(3, start=5)'}
  dial: {count: 1, observes: 5, acts_in: 'Box(10.0, 30.0, (1, 1), float32)'}
training:
  algo: mappo
  steps: 1920
  validations: 1
  ppo:
    worlds: 16
    horizon: 6
    minibatch: 48
    lr: 0.02
    gamma: 0.0
    hidden: [16]
