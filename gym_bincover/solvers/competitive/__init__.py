"""Proofs about competitive ratios. None is from the paper.

`lower_bounds` finds a quota rule with a guarantee, and `upper_bounds` finds inputs that limit every
online policy: see docs/bounds.md. `memoryless` and `minimax` analyze finite-state policies: see
docs/guarantees.md. Every floating-point solution is verified in exact arithmetic.
"""
