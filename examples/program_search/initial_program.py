"""The heuristic that the search starts from: Dual Next Fit."""

import numpy as np


# EVOLVE-BLOCK-START
def priority(item: float, gaps: np.ndarray) -> np.ndarray:
    """Score each bin for the item. `gaps` is what each still needs; a new bin comes last."""
    return -gaps


# EVOLVE-BLOCK-END
