"""Sources of items. Pass one to an environment or to `evaluate` as `items`.

>>> from gym_bincover import Problem
>>> Sorted(Fixed([3, 2, 3, 2])).sample(Problem([2, 3], threshold=9), seed=0)
[2, 2, 3, 3]
"""

from .base import Fixed, Shuffled, Sorted, Source
from .families import LowerBound, OnlySmall, Tradeoff
from .hostile import Hostile
from .stochastic import Drift, Independent, Planted, RandomMix

__all__ = [
    "Drift",
    "Fixed",
    "Hostile",
    "Independent",
    "LowerBound",
    "OnlySmall",
    "Planted",
    "RandomMix",
    "Shuffled",
    "Sorted",
    "Source",
    "Tradeoff",
]
