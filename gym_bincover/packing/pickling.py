"""The contents of a pickled `Packer`, which later releases must be able to read.

Its options, its state and its policy's recipe are plain data. Its memory names internal classes, so
it is a nested pickle that only the release that wrote it loads.
"""

import contextlib
import copyreg
import io
import pickle
from types import FunctionType, ModuleType
from typing import Any

from gym_bincover.policies import registry
from gym_bincover.policies.base import BuiltinPolicy, Policy
from gym_bincover.policies.model import Model
from gym_bincover.utils.introspection import is_package_module
from gym_bincover.utils.version import __version__


def build_recipe(policy: Any, user_objects: list[object]) -> Any:
    """Return a built-in policy's name and configuration.

    Any other policy is returned unchanged, and appended to `user_objects`.
    """
    if isinstance(policy, BuiltinPolicy):
        if custom_recipe := policy.get_recipe():
            recipe, recipe_objects = custom_recipe
            user_objects += recipe_objects
            return recipe
        if policy.user_object is not None:
            policy = policy.user_object
        elif is_package_module(type(policy).__module__):
            config = policy.get_config()
            for key, value in config.items():
                if isinstance(value, Policy) or callable(value):
                    config[key] = build_recipe(value, user_objects)
            return {"name": registry.get_policy_name(policy), **config}
    user_objects.append(policy)
    return policy


def build_policy(recipe: Any) -> Any:
    """Return the policy that `build_recipe` described."""
    if not isinstance(recipe, dict):
        return recipe
    config = {key: build_policy(value) for key, value in recipe.items() if key != "name"}
    policy_class = Model if recipe["name"] == "model" else registry.get_policy_class(recipe["name"])
    return policy_class.from_config(config)


def dump_memory(memory: object, user_objects: list[object]) -> dict[str, Any]:
    """Pickle `memory` to bytes, but leave `user_objects` to the caller's pickler.

    That pickler omits the episode of each built-in policy inside those objects, so the bytes
    include these episodes.
    """
    running_policies = _find_running_policies(user_objects)
    user_objects = [*user_objects, *running_policies]
    indices = {id(value): index for index, value in enumerate(user_objects)}

    class MemoryPickler(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            return indices.get(id(value))

        def reducer_override(self, value: object) -> Any:
            """Keep all attributes of a built-in policy, unless it overrides `__getstate__`."""
            if (
                isinstance(value, BuiltinPolicy)
                and type(value).__getstate__ is BuiltinPolicy.__getstate__
            ):
                new_object = copyreg.__newobj__  # type: ignore[attr-defined]
                return new_object, (type(value),), vars(value), None, None, _set_attributes
            return NotImplemented

    episodes = [(policy, policy._checked) for policy in running_policies]  # noqa: SLF001
    MemoryPickler(content := io.BytesIO()).dump((memory, episodes))
    return {"release": _get_release(), "content": content.getvalue(), "users_parts": user_objects}


def _set_attributes(policy: BuiltinPolicy, attributes: dict[str, Any]) -> None:
    vars(policy).update(attributes)


def _find_running_policies(user_objects: list[object]) -> list[BuiltinPolicy]:
    """Return the built-in policies, at any depth of `user_objects`, that are in an episode."""
    policies: dict[int, BuiltinPolicy] = {}

    class PolicyFinder(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            if isinstance(value, BuiltinPolicy) and value._checked is not None:  # noqa: SLF001
                policies[id(value)] = value
            # The caller's pickler may accept a lambda or a local class, which this one would not.
            return 0 if isinstance(value, FunctionType | ModuleType | type) else None

    with contextlib.suppress(pickle.PicklingError, TypeError):  # the caller's pickler reports it
        PolicyFinder(io.BytesIO()).dump(user_objects)
    return list(policies.values())


def load_memory(stored: dict[str, Any] | None) -> Any:
    """Return the memory from `dump_memory`, or None if another release wrote it."""
    if stored is None or stored["release"] != _get_release():
        return None
    user_objects = stored["users_parts"]

    class MemoryUnpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return user_objects[index]

    try:
        memory, episodes = MemoryUnpickler(io.BytesIO(stored["content"])).load()
    except ImportError, AttributeError:  # a class was moved, in a checkout between two releases
        return None
    for policy, episode in episodes:
        policy._checked = episode  # noqa: SLF001
    return memory


def _get_release() -> str:
    return __version__
