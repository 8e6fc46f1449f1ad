"""The `quota` baseline. `policy` solves for the quotas, and `streams` places the items."""

from .policy import Quota

__all__ = ["Quota"]
