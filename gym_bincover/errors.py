"""The package's exceptions and warnings, and the helpers that format their messages."""

import difflib
import importlib.util
import os
import reprlib
import warnings
from collections.abc import Collection

TRAINING_LIBRARIES = ("torch", "stable_baselines3", "sb3_contrib", "tensorboard")
# In a checkout, baselines/ and agents/ are siblings of the package.
_SOURCE_DIRECTORIES = tuple(
    os.path.normpath(os.path.join(os.path.dirname(__file__), name)) + os.sep
    for name in (".", "../baselines", "../agents")
)


class BinCoverError(Exception):
    """An error that the user can fix. The command line prints it without a traceback."""


class InputError(BinCoverError, ValueError):
    """An argument or a file is invalid. The message names it.

    >>> from gym_bincover import Problem
    >>> Problem([0.5], threshold=0)
    Traceback (most recent call last):
    gym_bincover.InputError: threshold must be positive, not 0.
    """


class LimitError(InputError):
    """The request exceeds a documented limit. The message names the limit and a workaround."""


class PolicyFailure(InputError):
    """A policy raised an exception during adversarial search. A command then exits with 1."""


class MissingExtraError(BinCoverError, ImportError):
    """An optional dependency is not installed."""


# The equivalent of `utils.introspection.set_module`, since `utils` depends on this module.
BinCoverError.__module__ = InputError.__module__ = LimitError.__module__ = "gym_bincover"
__test__ = {"InputError": InputError}


def warn(message: str) -> None:
    """Issue a warning that is attributed to the first stack frame outside the package."""
    warnings.warn(message, skip_file_prefixes=_SOURCE_DIRECTORIES)


def format_exception(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def format_value(value: object) -> str:
    """Return the `repr` of a user's `value` for a message, truncated if it is long."""
    is_huge = isinstance(value, int) and value.bit_length() > 10_000  # reprlib prints its address
    return "a huge number" if is_huge else reprlib.repr(value)


def format_suggestion(name: object, choices: Collection[str]) -> str:
    """Return sentences that suggest the closest match to `name`, and list all `choices`."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lowercase[matches[0]]!r}?" if matches else ""
    return f"{hint} Known: {', '.join(choices) or 'none'}."


def format_unknown_name(kind: str, name: object, choices: Collection[str]) -> str:
    return f"unknown {kind} {name!r}.{format_suggestion(name, choices)}"


def parse_choice(argument: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, or raise an `InputError` that names `argument`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(format_unknown_name(argument, value, choices))
    return value


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Raise `MissingExtraError`, with the install command, unless all `modules` are installed."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f"{purpose} needs {module}, from the extra gym-bincover[{extra}]. "
                f'Install it in a clone of the project with: pip install ".[{extra}]"'
            )
