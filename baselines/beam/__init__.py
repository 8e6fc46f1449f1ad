"""The `beam` baseline. `learning` fits the `value_function`, and `search` uses it."""

from .policy import Beam

__all__ = ["Beam"]
