"""User code in the samples of release 0.5.0, which hold a hash of each definition's source."""

from gym_bincover.agents import Agent
from gym_bincover.baselines import Index, SumOfSquares


def draw_items(rng):
    return rng.integers(1, 10, 20).tolist()


def prefer_small_gap(item, gaps):
    return -gaps


class CustomSquares(SumOfSquares):
    def __init__(self, scale):
        super().__init__(10 * scale)
        self.scale = scale


class CustomIndex(Index):
    pass


class CustomAgent(Agent):
    pass


def open_new_bin(obs):
    return 0
