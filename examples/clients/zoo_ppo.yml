# RL Zoo's hyperparameters for PPO. It has no algorithm that takes masks, and none is needed.
gym_bincover/Bounded10-v0:
  env_kwargs: {view: moves, reward: shaped, shield: 0.5}
  policy: MlpPolicy
  n_envs: 16
  n_timesteps: 150000
  n_steps: 128
  batch_size: 256
  n_epochs: 4
  learning_rate: lin_0.004
  gamma: 0.95
  gae_lambda: 0.7
