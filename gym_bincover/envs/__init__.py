"""The Gymnasium environments and the simulation behind them, from the top down.

- `entry_points`: what the registered ids call. `scenario_wrapper` applies a scenario's wrappers.
- `env`, `vector_env`, `sequential_vector_env`, `mixture_env`: the Gymnasium classes, and `spec`.
- `batch_simulator`: the episodes of an environment, with items from `episode_loader`.
- `stream_simulator`: one episode whose items the caller supplies, for `evaluate` and `Packer`.
- `rewards`: every reward function. `reward_shaping` has the potential of the shaped reward.
- `observations/`: the observation fields and their encodings, called views.
- `rendering/`: the render modes.
- `dynamics`: the transition function. `expert_rule` is its rule for a shield with an expert.
- `state`: the arrays that the transition function updates.
"""
