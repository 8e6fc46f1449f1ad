"""Build policies from names. The baselines and the agents are imported only through this table."""

import ast
import importlib
import inspect
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

from gym_bincover.errors import InputError, format_unknown_name, format_value


class RegistryEntry(NamedTuple):
    target: str  # module:attribute
    from_paper: bool
    summary: str


def _make_entry(class_name: str, summary: str) -> RegistryEntry:
    from_paper = class_name in ("DualNextFit", "GroupCovering", "Hybrid", "POPC")
    return RegistryEntry(f"gym_bincover.baselines:{class_name}", from_paper, summary)


POLICIES = {
    "dnf": _make_entry("DualNextFit", "Dual Next Fit: one bin at a time"),
    "gc": _make_entry("GroupCovering", "Group Covering: plans for the prediction"),
    "hybrid": _make_entry("Hybrid", "shares items between GC and a fallback"),
    "popc": _make_entry("POPC", "samples with DNF, then runs GC"),
    "ss": _make_entry("SumOfSquares", "our own variant of Sum of Squares"),
    "harmonic": _make_entry("DualHarmonic", "next fit within size classes"),
    "index": _make_entry("Index", "the least rise in expected giveaway"),
    "beam": _make_entry("Beam", "searches over the lookahead, under a cap"),
    "minimax": _make_entry("Minimax", "the highest proven ratio with few bins"),
    "quota": _make_entry("Quota", "the highest proven ratio, with any bins"),
    "priority": _make_entry("Priority", "your heuristic, from file=PATH"),
    "shield": _make_entry("Shield", "a proof for policy=NAME, or expert=NAME's"),
    "resolve": _make_entry("Resolve", "solves the LP again at each item"),
    "first-move": _make_entry("FirstMove", "row 0 of the moves view"),
    "random": _make_entry("Random", "uniform over the mask"),
    "online-optimal": _make_entry("OnlineOptimal", "the best online policy (small)"),
    "model": RegistryEntry(
        "gym_bincover.policies.model:load_model_policy", False, "an SB3 model, from file=PATH"
    ),
    "agent": RegistryEntry(
        "gym_bincover.agents:Agent", False, "the shipped agent, or one at path=DIR"
    ),
    "robust-agent": RegistryEntry(
        "gym_bincover.agents:RobustAgent", False, "learned for the worst case, or one at path=DIR"
    ),
}
POLICIES_SUPPORTING_RULES = ("dnf", "ss", "index", "resolve", "random", "agent")


def get_policy_class(name: str) -> Any:
    """Return the class of the built-in policy `name`. For "model", it is a factory function."""
    return pkgutil.resolve_name(POLICIES[name].target)


def get_policy_name(policy: object) -> str:
    """Return the registry name of a built-in policy."""
    suffix = f":{type(policy).__name__}"
    return next(name for name, entry in POLICIES.items() if entry.target.endswith(suffix))


def make_policy(spec: str) -> Any:
    """Build the policy of `spec`, which is `name` or `name:key=value,...`.

    `name` is a key of `POLICIES`, or an import path such as `module.Class` or `module:Class`.
    """
    spec = spec.strip()
    if spec.startswith("(") and spec.endswith(")"):
        return make_policy(spec[1:-1])
    name, _, suffix = spec.partition(":")
    if name not in POLICIES and suffix.partition(":")[0].isidentifier() and suffix[:1].isupper():
        class_name, _, suffix = suffix.partition(":")
        name = f"{name}.{class_name}"
    options = _parse_options(spec, suffix)
    if name in POLICIES:
        factory = get_policy_class(name)
    else:
        factory = _import_object(name)
        if not inspect.isclass(factory):
            if options:
                raise InputError(f"policy {spec!r} has options, but {name} is not a class.")
            return factory
        options = {key: _parse_literal(value) for key, value in options.items()}
    signature = inspect.signature(factory)
    try:
        signature.bind(**options)
    except TypeError as error:
        message = f"policy {spec!r}: {error}."
        if unknown_keys := [key for key in options if key not in signature.parameters]:
            message = format_unknown_name(f"{name} option", unknown_keys[0], signature.parameters)
        raise InputError(message) from None
    return instantiate_policy(factory, **options)


def instantiate_policy(factory: Callable[..., Any], /, **options: Any) -> Any:
    try:
        return factory(**options)
    except SystemExit as error:
        raise InputError(
            f"cannot make the policy {factory.__name__}: it called sys.exit."
        ) from error


def _import_object(path: str) -> Any:
    module, _, attribute = path.rpartition(".")
    if not module or not all(map(str.isidentifier, path.split("."))):
        raise InputError(format_unknown_name("policy", path, POLICIES))
    try:
        return getattr(importlib.import_module(module), attribute)
    except (Exception, SystemExit) as error:  # a user's module can raise anything
        raise InputError(f"cannot import the policy {path!r}: {error!r}.") from error


def _parse_options(spec: str, text: str) -> dict[str, Any]:
    """Parse `key=value,...`. A comma inside parentheses is part of a value."""
    assignments = [""]
    depth = 0
    for character in text:
        depth += {"(": 1, ")": -1}.get(character, 0)
        if depth < 0:
            break
        if character == "," and depth == 0:
            assignments.append("")
        else:
            assignments[-1] += character
    if depth:
        raise InputError(f"policy {spec!r} has unbalanced parentheses.")
    options: dict[str, Any] = {}
    for assignment in assignments if text else ():
        key, equals, value = map(str.strip, assignment.partition("="))
        if not (key and equals and value):
            raise InputError(
                f"policy {spec!r}: write each option as key=value, not {format_value(assignment)}."
            )
        if key in options:
            raise InputError(f"policy {spec!r} sets {key} twice.")
        options[key] = value[1:-1] if value[0] == "(" and value[-1] == ")" else value
    return options


def _parse_literal(value: str) -> Any:
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    except ValueError, SyntaxError:
        return value
