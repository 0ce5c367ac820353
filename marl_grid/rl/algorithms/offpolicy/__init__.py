"""The one off-policy path: array replay, and on it TD3, SAC and double DQN."""
