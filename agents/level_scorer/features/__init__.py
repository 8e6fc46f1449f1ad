"""The level scorer's input features, and the per-episode memory that they are computed from.

Agent format 1 reads the `basic` features, and later formats the `extended` ones. Saved weights
depend on every formula in this package, so a change needs a new `storage.FORMAT`.
"""
