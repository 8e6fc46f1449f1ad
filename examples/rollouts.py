"""Plan with a batch of rollouts from the observation. Usage: python examples/rollouts.py"""

import gymnasium
import numpy as np

from gym_bincover import Policy, evaluate


class Rollouts(Policy):
    """Try each allowed bin on many made-up futures, which Dual Next Fit then plays."""

    def __init__(self, scenario, n_futures=256, depth=4):
        self.futures = gymnasium.make_vec(
            f"gym_bincover/{scenario}-v0", n_futures, n_items=depth, reward="count"
        )

    def reset(self, problem, obs, rng=None):
        self.sizes = np.array(problem.sizes, dtype=float) / float(problem.threshold)
        self.levels = np.array(problem.levels, dtype=float) / float(problem.threshold)
        self.futures.reset(seed=int(np.random.default_rng(rng).integers(2**31)))

    def act(self, obs):
        allowed = np.flatnonzero(obs["action_mask"])
        first = np.resize(allowed, self.futures.num_envs)
        self.futures.reset(options={"start": obs})
        end, covered, over, _, _ = self.futures.step(first)
        while not over.all():
            end, reward, over, _, _ = self.futures.step(np.full_like(first, len(self.levels) - 1))
            covered += reward
        # What was dealt is in a covered bin, in an open one, or given away.
        giveaway = end["seen"] @ self.sizes - covered - end["open_bins"] @ self.levels
        return min(allowed, key=lambda action: giveaway[first == action].mean())


if __name__ == "__main__":
    policies = {"dnf": "dnf", "mine": Rollouts("Bounded10")}
    print(evaluate(policies, "Bounded10", episodes=3, n_items=500))
