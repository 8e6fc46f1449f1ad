"""The wrapper of sweep-5. The sweep stores a hash of its source code, so never edit it."""

import gymnasium


class HoldingCost(gymnasium.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return obs, reward - 0.01 * self.unwrapped.get_observation()["open_bins"].sum(), *rest
