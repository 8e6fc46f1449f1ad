"""Migrate the state of a pickled built-in source, which used to be its private attributes."""

from typing import Any

# The current key of each old attribute. A later entry overrides an earlier one with the same key.
_CONFIG_KEYS = frozendict(
    _descending="descending",
    _function="function",
    _items="items",
    _k="k",
    _longest="n_items",
    _n="n_items",
    _n_items="n_items",
    _order="order",
    _prediction="prediction",
    _probabilities="probabilities",
    _source="source",
)


def migrate_source_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the configuration, keyed as `Source.get_config` keys it."""
    config = {key: value for key, value in state.items() if not key.startswith("_")}
    config |= {key: state[name] for name, key in _CONFIG_KEYS.items() if name in state}
    if "source" in config:  # the other attributes were derived from the inner source
        return {key: config[key] for key in ("source", "descending") if key in config}
    return config
