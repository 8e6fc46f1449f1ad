"""Migrate a pickled built-in policy, and the weights of an agent's training checkpoint."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gym_bincover.errors import warn
from gym_bincover.utils.arrays import Array

from .import_hook import Placeholder

_DROPPED_KEYS = frozenset(
    {"_checked", "_own_view", "_view", "follows_plan", "is_pinned", "own_cap"}
)
# A pickled Packer of format 1 has the item distribution only in the first of these.
_PRESERVED_PRIVATE_KEYS = frozenset({"_told", "_told_cap"})
_RENAMED_KEYS = frozendict(
    Foreign={"_function": "policy", "function": "policy"},
    Model={"_model": "model", "_normaliser": "normaliser"},
    Shield={"_player": "policy"},
    Shown={"_policy": "policy", "_reshaping": "reshaping"},
)
# The last value of the removed `version` argument, by `type_id`.
_LAST_VERSIONS = frozendict(Index=2, Resolve=2, RobustAgent=1)


def migrate_policy_state(type_id: str, state: dict[str, Any], keep_private: bool) -> dict[str, Any]:
    """Return `state` without mid-episode state, and with its configuration under current keys.

    Args:
        type_id: The `type_id` of the policy's class.
        state: The state that any release pickled.
        keep_private: Whether to keep other private attributes, which a subclass may own.
    """
    renamed_keys = _RENAMED_KEYS.get(type_id, {})
    state = state | {new: state[old] for old, new in renamed_keys.items() if old in state}
    if type_id == "Batched" and "batched" in state:  # the state of a former adapter class
        state = vars(state["batched"]) | {"hides_margin": state.get("hides_margin", False)}
    if type_id == "Model" and "is_bare" not in state:  # a bare model had a separate class
        state["is_bare"] = not state.keys() & {"file_hashes", "deterministic"}
    if type_id == "Agent" and "layers" not in state:
        scorer = vars(state["_scorer"])
        state |= {"layers": scorer["layers"], "reads": scorer["reads"]}
        state["version"] = 2 if "_choose" in scorer else 1
    if type_id == "Index" and "prospect" not in state:  # which version 2 added
        state["version"] = 1
    if type_id in _LAST_VERSIONS:
        warn_of_removed_version(type_id, state.pop("version", None))
    return {
        key: value
        for key, value in state.items()
        if key not in _DROPPED_KEYS
        and not isinstance(value, Placeholder)
        and (keep_private or not key.startswith("_") or key in _PRESERVED_PRIVATE_KEYS)
    }


def warn_of_removed_version(type_id: str, version: int | None) -> None:
    """Warn if a stored policy will now behave differently, because `version` was removed."""
    if isinstance(version, int) and version < _LAST_VERSIONS[type_id]:
        warn(
            f"the stored {type_id} policy has version={version}, which was removed. It now runs "
            "the current algorithm, and may choose other bins."
        )


def migrate_agent_weights(
    weights: Mapping[str, Array], initial_weights: Mapping[str, Array], columns: Sequence[int]
) -> dict[str, Array]:
    """Copy the scorer's `weights` of agent format 1 into a new network. New features get weight 0.

    `columns` has the index of each old feature among the new ones. The critic's inputs have
    changed, so it keeps `initial_weights`.
    """
    scorer = {name: tensor for name, tensor in weights.items() if "scorer" in name}
    first_layer = np.zeros_like(initial_weights["scorer.0.weight"])
    first_layer[:, columns] = scorer["scorer.0.weight"]
    return {**initial_weights, **scorer, "scorer.0.weight": first_layer}
