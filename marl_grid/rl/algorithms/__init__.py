"""PPO, TD3, SAC and DQN."""
