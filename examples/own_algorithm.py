"""Your own algorithms at compiled speed.

Run this file, or: bincover evaluate -p examples.own_algorithm.ExactFit
"""

import numpy as np

from gym_bincover import CompiledPolicy, Router, evaluate


class ExactFit(CompiledPolicy):
    """Cover a bin exactly if possible. Otherwise open a new one, up to `max_open` of them."""

    def __init__(self, max_open=12):
        self.max_open = max_open

    def make_state(self, problem, obs):  # plain Python, once per episode
        is_exact = np.add.outer(problem.sizes, problem.levels) == problem.threshold
        return is_exact, self.max_open

    @staticmethod
    def select_action(state, obs, rng):  # compiled by Numba
        is_exact, max_open = state
        for level in range(len(obs.open_bins)):
            if obs.action_mask[level] and is_exact[obs.item, level]:
                return level
        return 0 if obs.open_bins.sum() < max_open else len(obs.open_bins) - 1


class AdaptiveHybrid(Router):
    """Use Group Covering while the frequencies seen are within `limit` of the prediction."""

    def __init__(self, limit=0.3):
        super().__init__(["dnf", "gc"])  # any policies; each has its own bins
        self.limit = limit

    def make_state(self, problem, obs):
        return self.limit

    @staticmethod
    def select_policy(state, obs, rng):  # the index of the policy that gets this item
        error = np.abs(obs.seen / max(obs.seen.sum(), 1) - obs.prediction).sum()
        return 1 if error < state else 0


if __name__ == "__main__":
    print(evaluate(["dnf", "hybrid", ExactFit(), AdaptiveHybrid()], "Uniform10", episodes=20))
