"""The textbook arc-flow integer program for bin covering, in `scipy.optimize.milp`."""

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import coo_array


def arcflow_optimum(sizes, threshold, counts):
    """Solve to proven optimality. Arcs take the sizes in descending order, as is usual."""
    reached, arcs = {0}, []
    for index in sorted(np.flatnonzero(counts), key=lambda i: -sizes[i]):
        for level in range(threshold):
            if level in reached:
                arcs.append((level, level + sizes[index], index))
                reached.add(level + sizes[index])
    entries = []
    for arc, (tail, head, index) in enumerate(arcs):
        entries.append((threshold + index, arc, 1))
        if tail:
            entries.append((tail, arc, -1))
        if head < threshold:
            entries.append((head, arc, 1))
    rows, columns, values = zip(*entries, strict=True)
    matrix = coo_array((values, (rows, columns)), shape=(threshold + len(sizes), len(arcs)))
    result = milp(
        [-float(head >= threshold) for _, head, _ in arcs],
        constraints=LinearConstraint(matrix, 0, np.concatenate([np.zeros(threshold), counts])),
        integrality=1,
        options={"mip_rel_gap": 0},
    )
    return round(-result.fun)
