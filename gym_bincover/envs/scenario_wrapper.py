"""Apply a scenario's `wrappers` to an environment, or reject them."""

import functools
from collections.abc import Sequence
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from gym_bincover.errors import InputError, format_value
from gym_bincover.scenarios.scenario import WrapperFactory


class ScenarioWrapper(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Apply a scenario's wrappers, and omit them from `spec.additional_wrappers`.

    The spec's `kwargs` recreate them. A second entry would apply them twice, or would make the spec
    unusable, since most wrappers do not record their arguments.

    Attributes:
        wrappers: The callables that created every wrapper inside this one.
    """

    def __init__(self, env: gymnasium.Env[Any, Any], wrappers: Sequence[WrapperFactory]) -> None:
        super().__init__(apply_wrappers(env, wrappers))
        self.wrappers = tuple(wrappers)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        return self.unwrapped.spec


def apply_wrappers(
    env: gymnasium.Env[Any, Any], wrappers: Sequence[WrapperFactory]
) -> gymnasium.Env[Any, Any]:
    """Return `env` inside `wrappers`, the first of which is innermost."""
    for index, wrapper in enumerate(wrappers):
        label = f"wrappers[{index}], {get_wrapper_name(wrapper)},"
        try:
            wrapped: object = wrapper(env)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # raised inside the wrapper
                raise
            raise InputError(
                f"{label} must be callable with only the environment. Bind its other arguments "
                f"with functools.partial. {error}"
            ) from None
        if not isinstance(wrapped, gymnasium.Env):
            raise InputError(f"{label} must return an environment, not {format_value(wrapped)}.")
        if wrapped.unwrapped is not env.unwrapped:
            raise InputError(
                f"{label} must wrap the environment that it receives, but returned another one: "
                f"{wrapped}."
            )
        env = wrapped
    return env


def get_wrapper_name(wrapper: object) -> str:
    """Return the name of a class or a function, also inside `functools.partial`."""
    while isinstance(wrapper, functools.partial):
        wrapper = wrapper.func
    return getattr(wrapper, "__name__", type(wrapper).__name__)


def check_no_wrappers(wrappers: Sequence[WrapperFactory], reason: str, advice: str) -> None:
    """Raise `InputError` if there are `wrappers`, which cannot be applied because of `reason`."""
    if wrappers:
        names = ", ".join(map(get_wrapper_name, wrappers))
        raise InputError(
            f"{reason}, so it cannot apply the scenario's wrappers ({names}). {advice}"
        )
