"""A variant of your own: a cost for each open bin, as a Gymnasium wrapper."""

import copy

import gymnasium

from gym_bincover import evaluate, get_scenario


class HoldingCost(gymnasium.Wrapper):
    """Subtract 0.01 from each step's reward for every bin that is open."""

    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        open_count = self.unwrapped.get_observation()["open_bins"].sum()
        return obs, reward - 0.01 * open_count, *rest


if __name__ == "__main__":
    costly = copy.replace(
        get_scenario("Uniform10"), name="Costly", reward="count", wrappers=[HoldingCost]
    )
    report = evaluate(["dnf", "gc", "ss"], costly, episodes=20)
    print(report)
    mean, low, high = report.difference("gc", "dnf", metric="return")
    print(f"\nThe return of gc minus that of dnf: {mean:.1f} ({low:.1f} to {high:.1f})")
