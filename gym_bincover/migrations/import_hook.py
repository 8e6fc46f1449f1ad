"""Resolve stored class paths through `CLASS_PATHS`.

Users, Gymnasium and Stable-Baselines3 look these paths up themselves, so only the import system can
intervene. A stored module that was removed is imported as an empty one. Every stored module gets a
`__getattr__` for its stored class names, and for no other name.
"""

import pkgutil
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

from .class_paths import CLASS_PATHS

_PREFIX = "gym_bincover."
_STORED_PACKAGES = frozenset(
    name[:index] for name in CLASS_PATHS for index, letter in enumerate(name) if letter == "."
)
_STORED_MODULES = frozenset(_PREFIX + name for name in (*CLASS_PATHS, *_STORED_PACKAGES))


class Placeholder:
    """An unpickled instance of a removed class: its attributes, or a named tuple's `fields`."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> Self:
        placeholder = super().__new__(cls)
        placeholder.fields = fields
        return placeholder

    def __setstate__(self, state: object) -> None:
        if isinstance(state, dict):
            vars(self).update(state)


def resolve_class_path(target: str | None) -> Any:
    """Return the class for a value of `CLASS_PATHS`."""
    return Placeholder if target is None else pkgutil.resolve_name(target)


def _add_stored_names(module: ModuleType) -> None:
    stored_name = module.__name__.removeprefix(_PREFIX)
    if stored_name in _STORED_PACKAGES:
        vars(module).setdefault("__path__", [])  # a former package may now be a plain module
    if stored_name not in CLASS_PATHS:
        return
    targets = CLASS_PATHS[stored_name]
    module_getattr = vars(module).get("__getattr__")

    def get_stored_class(name: str) -> Any:
        if name in targets and targets[name] != f"{module.__name__}:{name}":
            return resolve_class_path(targets[name])
        if module_getattr is not None:
            return module_getattr(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = get_stored_class


class _StoredModuleLoader:
    """Runs a module's own loader, if it has one, and then adds the stored names."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec = spec
        self._loader = spec.loader

    def create_module(self, spec: ModuleSpec) -> None:
        """Request the default module object."""

    def exec_module(self, module: ModuleType) -> None:
        if self._loader is not None:
            vars(module)["__loader__"] = self._spec.loader = self._loader
            self._loader.exec_module(module)
        _add_stored_names(module)


class _StoredModuleFinder:
    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _STORED_MODULES:
            return None
        specs = (
            finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self
        )
        spec = next(filter(None, specs), None) or ModuleSpec(name, None)
        spec.loader = _StoredModuleLoader(spec)  # type: ignore[assignment]
        return spec


def install() -> None:
    """Install the finder, and add the stored names to the modules that are already imported."""
    if not any(isinstance(finder, _StoredModuleFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _StoredModuleFinder())
        for name in _STORED_MODULES & sys.modules.keys():
            _add_stored_names(sys.modules[name])
