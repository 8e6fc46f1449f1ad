"""Learned policies, and their training. All but the two agents need the `train` extra.

- `Agent`: the shipped agent, or one that you trained, as a policy.
- `RobustAgent`: likewise, for the worst case.
- `train`, `Hyperparameters`: train either kind of agent.
- `make_vec_env`: the vector environment, for any Stable-Baselines3 algorithm.
- `TradeoffCallback`: keeps the checkpoint with the best worst case.
- `LevelScoringPolicy`: a network for MaskablePPO.
"""

from importlib.util import find_spec

from gym_bincover.errors import TRAINING_LIBRARIES

lazy from .level_scorer.agent import Agent
lazy from .level_scorer.hyperparameters import Hyperparameters
lazy from .robust.agent import RobustAgent
lazy from .sb3.callback import TradeoffCallback
lazy from .sb3.policy import LevelScoringPolicy
lazy from .sb3.vec_env import make_vec_env
lazy from .training import train

__all__ = [
    "Agent",
    "Hyperparameters",
    "LevelScoringPolicy",
    "RobustAgent",
    "TradeoffCallback",
    "make_vec_env",
    "train",
]

_WITHOUT_PYTORCH = ("Agent", "Hyperparameters", "RobustAgent")


def __dir__() -> list[str]:
    """List only the names that can be imported, since `help()` imports every listed name."""
    return sorted(__all__ if all(map(find_spec, TRAINING_LIBRARIES)) else _WITHOUT_PYTORCH)
