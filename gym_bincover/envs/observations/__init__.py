"""The observation fields, and the views that encode them and define the actions.

- `fields`: the keys of the dict observation, from which every view is computed.
- `levels`, `bins`, `moves`: the views. `moves_kernels` computes the features of the last.
- `base`: the `View` and `Observer` base classes.
- `registry`: the lookup of a view from an environment's arguments or from a model's spaces.
"""
