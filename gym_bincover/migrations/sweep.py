"""Migrate a sweep directory and a pickled `Report`, and recognize removed policy versions."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

from gym_bincover.utils.parsing import parse_rational, rational_to_json

_RANDOM_FIELD_INDEX = 8  # in a stored episode row
_RECORD_ATTRIBUTES = (
    "key",
    "episodes",
    "notes",
    "fixed",
    "resolution",
    "is_run",
    "errors",
    "track",
)
_DETERMINISTIC_POLICIES = frozenset(
    {"dnf", "gc", "hybrid", "popc", "ss", "harmonic", "resolve", "online-optimal", "agent"}
)
_CONSTANT_PREDICTIONS = frozenset({"exact", "distribution", "none", "paper", "vector"})
_REMOVED_VERSION = re.compile(
    r"(?:^|[=(])\s*(?:agent|robust-agent|index|resolve):(?:[^()]*,)?\s*version\s*="
)
# The descriptions of the shipped agent's removed versions: hashes of its layers, and its inputs.
_EARLIER_AGENTS = (
    [["26687951423f9049", "2aae622f1341af91", "10f000b94143b504"], ["optional", True]],
    [["5c51cd2445fde126", "3acb167af3796e29", "46637fd074065528"], ["optional", True]],
)


def migrate_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return a manifest of any earlier format with records of the current one."""
    records = map(_migrate_record, manifest["records"])
    return manifest | {"records": [_add_config(record, manifest) for record in records]}


def _add_config(record: dict[str, Any], manifest: dict[str, Any]) -> dict[str, Any]:
    """Add the `config` of format 5. A value that was stored only as a hash, or never, is None."""
    if "config" in record:
        return record
    scenario, prediction = record["key"][:2]
    task = manifest["settings"][f"{scenario} (prediction {prediction})"]
    threshold, resolution = (
        value and rational_to_json(parse_rational(value, name))
        for name, value in (("threshold", task["threshold"]), ("resolution", record["resolution"]))
    )
    config = {
        "sizes": None,
        "threshold": threshold,
        "resolution": resolution,
        "source": None,
        "probabilities": None,
        "n_items": task["n_items"] or None,
        "horizon_known": task["horizon_known"],
        "rules": record["rules"],
        "reward": None,
        "wrappers": [],
        "is_builtin": None,
    }
    return record | {"config": config}


def _migrate_record(record: dict[str, Any]) -> dict[str, Any]:
    if "is_run" in record:  # added in format 4
        return record
    # Earlier formats stored a ratio that a user declared as derived. Only the label identifies it.
    is_builtin = _find_policy_names(record["key"][2]) <= {*_DETERMINISTIC_POLICIES, "shield"}
    claims = [
        claim | {"source": "declared"}
        if not is_builtin and claim["name"].startswith("declared by the policy")
        else claim
        for claim in record["claims"]
    ]
    return {"rules": {}} | record | {"claims": claims, "is_run": False}


def migrate_block(block: dict[str, Any]) -> dict[str, Any]:
    """Return a block of any format with the current keys. `format` keeps its stored value."""
    outcomes = block["outcomes"]
    if block["format"] == 1:
        # Format 1 did not record which episodes drew random numbers. Only the labels identify them.
        outcomes = [
            (key, [[*row[:_RANDOM_FIELD_INDEX], False] for row in rows], errors)
            if _is_deterministic(policy=key[2], prediction=key[1])
            else (key, rows, errors)
            for key, rows, errors in outcomes
        ]
    return {"fingerprints": [""] * len(outcomes)} | block | {"outcomes": outcomes}


def migrate_report_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a pickled `Report` of any release in the current format."""
    if "_results" not in state:
        return state
    results = []
    for record in (result.record for result in state["_results"].all):
        claims = [claim.to_json() for claim in record.claims]
        converted = {
            "claims": claims,
            "rules": record.rules.to_json(),
            "rows": [*record.rows.values()],
        }
        results.append({name: getattr(record, name) for name in _RECORD_ATTRIBUTES} | converted)
    return {"results": results, "notes": state["_results"].notes}


def _find_policy_names(label: str) -> set[str]:
    """Return the policy names in a label of the form `name:options`."""
    return set(re.findall(r"(?:^|fallback=|trusted=|expert=)\(?([\w.-]+)", label) or [""])


def _is_deterministic(policy: str, prediction: str) -> bool:
    kind = prediction.partition(":")[0]
    is_vector = not kind.isidentifier() and kind != "<lambda>"
    is_constant = is_vector or kind in _CONSTANT_PREDICTIONS
    return is_constant and _find_policy_names(policy) <= _DETERMINISTIC_POLICIES


def has_version_option(policy_name: str) -> bool:
    """Return whether a name such as `index:version=1` has the removed option, at any depth."""
    return _REMOVED_VERSION.search(policy_name) is not None


def generate_earlier_descriptions(description: Any) -> Iterator[Any]:
    """Yield a policy's description under each combination of its components' versions."""
    for versions in itertools.product(*[(True, False)] * 3, (*_EARLIER_AGENTS, None)):
        yield _replace_versions(description, versions)


def _replace_versions(description: Any, versions: tuple[Any, ...]) -> Any:
    old_index, old_resolve, old_robust_agent, agent = versions
    match description:
        case ["RobustAgent", [2]] if old_robust_agent:
            return ["RobustAgent", [1]]
        case ["Index", [alpha, beta, _]] if old_index:
            return ["Index", [alpha, beta]]
        case ["Resolve", _] if old_resolve:
            return ["Resolve", []]
        case ["Agent", [layers, _, _]] if agent and layers == _EARLIER_AGENTS[-1][0]:
            return ["Agent", agent]
        case list():
            return [_replace_versions(node, versions) for node in description]
    return description
