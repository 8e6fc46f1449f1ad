"""The user's function in the stored pickles and sweep that hold a `Batched`."""

import numpy as np


def second_row(observations, masks):
    return masks[:, 1].astype(np.int64)
