"""The seven tracks of a scorecard."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class TrackConfig(NamedTuple):
    """A track's best baseline, and its arguments of `evaluate`."""

    baseline: str
    prediction: str | None
    overrides: Mapping[str, Any]
    order: str | None = None


_UNBOUNDED = frozendict(max_open_bins=None)
# Published scores depend on these, so they must not change.
TRACKS = {
    "unaided": TrackConfig("resolve", None, _UNBOUNDED),
    "predicted": TrackConfig("resolve", "exact", _UNBOUNDED),
    "misled": TrackConfig("resolve", "noisy:0.5", {**_UNBOUNDED, "horizon_known": False}),
    "sorted": TrackConfig("resolve", "exact", _UNBOUNDED, "ascending"),
    "short": TrackConfig("dnf", None, {**_UNBOUNDED, "horizon_known": False, "n_items": 50}),
    "capped": TrackConfig("beam", "distribution", {}),
    "lookahead": TrackConfig("beam", "distribution", {"lookahead": 5}),
}
