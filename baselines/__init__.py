"""Online policies, one per file.

Dual Next Fit, Group Covering, Hybrid and POPC are those of Berg and Kamali, "Online Bin Covering
with Frequency Predictions". The others are not from the paper.
"""

from gym_bincover.policies.shield import Shield

from .beam import Beam
from .dual_harmonic import DualHarmonic
from .dual_next_fit import DualNextFit
from .first_move import FirstMove
from .group_covering import GroupCovering
from .hybrid import Hybrid
from .index import Index
from .minimax import Minimax
from .online_optimal import OnlineOptimal
from .popc import POPC
from .priority import Priority
from .quota import Quota
from .resolve import Resolve
from .sum_of_squares import SumOfSquares
from .uniform_random import Random

__all__ = [
    "POPC",
    "Beam",
    "DualHarmonic",
    "DualNextFit",
    "FirstMove",
    "GroupCovering",
    "Hybrid",
    "Index",
    "Minimax",
    "OnlineOptimal",
    "Priority",
    "Quota",
    "Random",
    "Resolve",
    "Shield",
    "SumOfSquares",
]
