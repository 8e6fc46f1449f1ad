"""The JSON form of a `Scenario`, which an `EnvSpec` stores as `kwargs["scenario"]`.

Its keys are those of a TOML file. A built-in source is `"source": [class name, arguments]`.
"""

import contextlib
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.errors import InputError

from .scenario import (
    Scenario,
    SourceTemplate,
    import_wrapper,
    make_unvalidated_scenario,
    parse_stored_arguments,
)

# Gymnasium deep-copies a spec for every wrapper, so a longer sequence stays in its `Scenario`.
_MAX_SEQUENCE_LENGTH = 100_000


class _NotSerializableError(Exception):
    """An argument has no JSON form."""


def encode_scenario(scenario: Scenario) -> dict[str, Any] | Scenario:
    """Return `scenario` as JSON data, or unchanged if one of its arguments has no JSON form."""
    state = scenario.__getstate__()
    try:
        if scenario.wrappers:
            state["wrappers"] = list(map(_get_import_path, scenario.wrappers))
        return {name: _encode_value(value) for name, value in state.items()}
    except _NotSerializableError:
        return scenario


def decode_scenario(data: Mapping[str, Any]) -> Scenario:
    """Invert `encode_scenario`. The problem and the task are validated on first use."""
    arguments = parse_stored_arguments({key: data[key] for key in data if key != "source"})
    if "source" in data:
        class_name, source_arguments = data["source"]
        arguments["items"] = SourceTemplate(class_name, frozendict(source_arguments))
    return make_unvalidated_scenario(arguments.pop("name", None), **arguments)


def _encode_value(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.integer | np.float64):
        return value.item()
    if isinstance(value, Fraction | Decimal):
        return str(value)
    if type(value) is dict:
        return {name: _encode_value(entry) for name, entry in value.items()}
    if type(value) in (tuple, list, range, np.ndarray) and len(value) <= _MAX_SEQUENCE_LENGTH:
        return list(map(_encode_value, value))
    raise _NotSerializableError


def _get_import_path(wrapper: object) -> str:
    """Return the path from which another process can import `wrapper`."""
    module = getattr(wrapper, "__module__", None)
    path = f"{module}:{getattr(wrapper, '__qualname__', '')}"
    with contextlib.suppress(InputError):
        if module != "__main__" and import_wrapper(path) is wrapper:
            return path
    raise _NotSerializableError
