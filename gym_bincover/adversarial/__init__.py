"""Worst-case analysis: `worst_case`, `tradeoff`, `competitive_bounds` and `Adversary`.

Adversarial inputs have three separate generators, so that a policy is not tested on the
distribution that it was trained on: `sources.Hostile` samples training episodes, `input_generator`
serves `Adversary` and the search, and `suites` builds the test suite.
"""
