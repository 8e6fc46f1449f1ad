"""A policy of your own. Run this file, or: bincover evaluate -p examples.own_policy.LeastWaste"""

import numpy as np

from gym_bincover import Policy, evaluate


class LeastWaste(Policy):
    """Fill a bin exactly if possible. Otherwise open a new one, up to `max_open` of them."""

    def __init__(self, max_open=12):
        self.max_open = max_open

    def reset(self, problem, obs, rng=None):
        self.problem = problem

    def act(self, obs):
        problem, actions = self.problem, np.flatnonzero(obs["action_mask"])
        size = problem.sizes[obs["item"]]
        covering = [a for a in actions if problem.levels[a] + size >= problem.threshold]
        if covering and problem.levels[covering[0]] + size == problem.threshold:
            return covering[0]
        if obs["open_bins"].sum() < self.max_open:
            return 0
        return covering[0] if covering else actions[-1]


if __name__ == "__main__":
    print(evaluate({"dnf": "dnf", "gc": "gc", "mine": LeastWaste()}, "Uniform10", episodes=20))
