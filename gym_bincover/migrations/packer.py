"""Migrate a pickled `Packer`, and the line state of `Packer.state()` and `bincover place`.

A pickle of format 1 holds internal objects, and one of format 2 holds plain data.

A line state of format 1 has the open packs, the counts and the shields. Format 2 adds `plan`, only
for `quota`, with that policy's state inside. Format 3 has any policy's state in `policy`.
"""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from gym_bincover.utils import introspection
from gym_bincover.utils.parsing import format_rational

from .policy import warn_of_removed_version

# Field indices in the `SimulatorState` and `ObservationLayout` tuples of format 1.
_SEEN, _PROGRESS, _UNITS_PER_BIN = 3, 4, 7
_HORIZON_KNOWN = 2
_VIEW_OPTIONS = frozendict(
    dict={"observation": "dict"}, flat={"observation": "flat"}, bins={"view": "bins"}
)
# The recipe name of each policy that format 1 can hold, by `type_id`.
_RECIPE_NAMES = frozendict(
    Agent="agent",
    DualHarmonic="harmonic",
    DualNextFit="dnf",
    GroupCovering="gc",
    Hybrid="hybrid",
    Index="index",
    OnlineOptimal="online-optimal",
    POPC="popc",
    Random="random",
    Resolve="resolve",
    Shield="shield",
    SumOfSquares="ss",
)
# The `type_id` of each policy whose recipe had the removed `version` argument, by recipe name.
_VERSIONED_TYPE_IDS = frozendict(
    {"index": "Index", "resolve": "Resolve", "robust-agent": "RobustAgent"}
)


def migrate_packer(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the pickled state in format 2. One of an unknown format is returned unchanged."""
    if stored["format"] == 1:
        return _convert_format_1(stored)
    if stored["format"] == 2:
        return stored | {"policy": _drop_versions(stored["policy"])}
    return stored


def _drop_versions(recipe: Any) -> Any:
    if not isinstance(recipe, dict):
        return recipe
    recipe = {key: _drop_versions(value) for key, value in recipe.items()}
    if type_id := _VERSIONED_TYPE_IDS.get(recipe["name"]):
        warn_of_removed_version(type_id, recipe.pop("version", None))
    return recipe


def _convert_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    problem = stored["problem"]
    max_open_bins, shield_ratio, shield_slack, *_ = stored["_rules"]
    bins = vars(stored["_bins"])
    bin_state = bins["state"].fields
    options = {
        "sizes": list(problem.sizes),
        "threshold": stored["threshold"],
        "resolution": problem.resolution,
        "prediction": bins["_predictions"][0].tolist() or None,
        "horizon_known": bins["layout"].fields[_HORIZON_KNOWN],
        "n_items": stored["_length"],
        "seed": stored["_seed"],
        "max_open_bins": max_open_bins,
        "shield": shield_ratio,
        "shield_slack": shield_slack,
    }
    recipe = _build_recipe(stored["_player"], options)
    shield = None
    if shield_ratio is not None:
        budget = Fraction(int(bin_state[_PROGRESS]["room"][0]), bin_state[_UNITS_PER_BIN])
        shield = {"ratio": str(shield_ratio), "slack": str(shield_slack), "room": str(budget)}
    line_state = {
        "format": 1,
        "threshold": format_rational(stored["threshold"]),
        "max_open_bins": max_open_bins,
        "unit": None,
        "placed": stored["placed"],
        "seen": dict(
            zip(map(format_rational, problem.sizes), bin_state[_SEEN][0].tolist(), strict=True)
        ),
        "covered": stored["covered"],
        "packed": str(stored["_packed"]),
        "open_bins": {
            str(gate): format_rational(total)
            for packs in stored["_at_level"].values()
            for total, gate in packs
        },
        "shield": shield,
        "expert": None,
    }
    return {"format": 2, "options": options, "policy": recipe, "state": line_state}


def _build_recipe(policy: Any, options: dict[str, Any]) -> Any:
    """Return the recipe of a policy of format 1, and add the options that it held to `options`."""
    if not introspection.is_package_module(type(policy).__module__) or not hasattr(
        policy, "type_id"
    ):
        return policy
    attributes = vars(policy)
    match policy.type_id:
        case "Shown":
            view_name, options["strict"], _ = attributes["reshaping"]
            options |= _VIEW_OPTIONS[view_name]
            return _build_recipe(attributes["policy"], options)
        case "Function" | "Foreign":
            return policy.unwrap()
        case "Model":
            return {"name": "model"} | {key: attributes[key] for key in ("model", "normaliser")}
        case "OnlineOptimal" if attributes["_told"]:
            options["probabilities"] = attributes["_told"][1].tolist()
    config = {key: _build_recipe(value, options) for key, value in policy.get_config().items()}
    return {"name": _RECIPE_NAMES[policy.type_id], **config}


def migrate_line_state(data: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a state of format 1 or 2 in format 3, and any other unchanged."""
    if data["format"] not in (1, 2):
        return data
    return _convert_station(data) | {"format": 3}


def _convert_station(data: Mapping[str, Any]) -> dict[str, Any]:
    station = {**data, "plan": None, "policy": None}
    if data.get("plan") is not None:
        memory = {**data["plan"]["memory"]}
        station["policy"] = {"fingerprint": memory.pop("rule"), "state": memory}
        plan = {key: data["plan"][key] for key in ("gates", "spare", "inherited")}
        station["plan"] = plan | {"shield_room": None}
    if data["expert"] is not None:
        station["expert"] = _convert_station(data["expert"])
    return station
