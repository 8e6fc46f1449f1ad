"""Type aliases for the arrays that modules exchange."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type IntArray = NDArray[np.int64]
type FloatArray = NDArray[np.float64]
# Indices into `Problem.sizes` (items) or `Problem.levels` (actions).
type IndexArray = NDArray[np.int32]
# `[size, level]`: the index of the level after the item, or 0 if it covers the bin.
type TransitionTable = NDArray[np.uint32]
type Observation = dict[str, Any]
