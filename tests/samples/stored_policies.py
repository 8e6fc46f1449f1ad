"""The user's policies that `sweep-1-mixed/` was run with. It holds a hash of their source."""

from gym_bincover import Policy

LEVEL = 9


def at_level(obs):
    return LEVEL


class Always(Policy):
    def __init__(self, action):
        self.action = action

    def act(self, obs):
        return self.action
