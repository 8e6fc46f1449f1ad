"""Where a module comes from, and the introspection that pickling needs."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, LazyImportType, ModuleType
from typing import Any
lazy import importlib.metadata

_STANDARD_LIBRARY = Path(os.__file__).parent
_LIBRARY_DIRECTORIES = ("site-packages", "dist-packages")


def get_top_level_package(module_name: str | None) -> str:
    return (module_name or "").partition(".")[0]


def is_package_module(module_name: str | None) -> bool:
    """Return whether the module belongs to gym_bincover."""
    return get_top_level_package(module_name) == "gym_bincover"


def is_user_module(module_name: str | None) -> bool:
    """Return whether an imported module is Python source outside any installed distribution."""
    package = get_top_level_package(module_name)
    if package == "__main__":
        return True
    file = getattr(sys.modules.get(module_name or ""), "__dict__", {}).get("__file__")
    if is_package_module(package) or not isinstance(file, str) or not file.endswith(".py"):
        return False
    path = Path(file).absolute()
    if path.is_relative_to(_STANDARD_LIBRARY):
        return False
    depth = str(module_name).count(".") + (1 if path.name == "__init__.py" else 0)
    if depth >= len(path.parents):
        return False
    root = path.parents[depth]  # any directory on PYTHONPATH
    return root.name not in _LIBRARY_DIRECTORIES and package not in _list_installed_packages(root)


@functools.cache
def _list_installed_packages(root: Path) -> set[str]:
    """Return the top-level names of the distributions that are installed in `root`."""
    return {
        path.parts[0].removesuffix(".py")
        for distribution in importlib.metadata.distributions(path=[str(root)])
        if distribution.read_text("RECORD")  # the egg-info in a source tree has none
        for path in distribution.files or ()
    }


def set_module[T: type](module_name: str) -> Callable[[T], T]:
    """Return a class decorator that sets `__module__`, which pickles and tracebacks then name.

    The module must export the class.
    """

    def decorate(cls: T) -> T:
        # doctest skips a class whose `__module__` is another module, unless `__test__` lists it.
        vars(sys.modules[cls.__module__]).setdefault("__test__", {})[cls.__name__] = cls
        cls.__module__ = module_name
        return cls

    return decorate


class DropCachesOnPickleMixin:
    """Omits every `cached_property` from pickles and copies, which then recompute it.

    A cached value may be an unpicklable function, or an array view that pickling would copy.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }


def resolve_function_imports(function: FunctionType) -> None:
    """Resolve the lazy imports that `function` references, since proxies cannot be pickled.

    An import that fails stays lazy, so it still raises only when it is used.
    """
    names = list(dict.fromkeys(_iterate_names(function.__code__)))
    namespace = function.__globals__
    _resolve_names(namespace, names)
    for name in names:
        if isinstance(namespace.get(name), ModuleType):
            _resolve_submodules(namespace[name], names)


def resolve_module_imports(module: ModuleType) -> None:
    """Like `resolve_function_imports`, for all lazy globals and submodules of `module`."""
    _resolve_names(vars(module), list(vars(module)))
    prefix = module.__name__.split(".")
    paths = [name.split(".") for name in sorted(sys.lazy_modules)]
    names = [name for path in paths if path[: len(prefix)] == prefix for name in path]
    _resolve_submodules(module, names)


def _iterate_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _iterate_names(constant)


def _resolve_names(namespace: dict[str, Any], names: Iterable[str]) -> None:
    for name in names:
        if isinstance(proxy := namespace.get(name), LazyImportType):
            with contextlib.suppress(Exception):  # a user's module can raise anything
                namespace[name] = proxy.resolve()


def _resolve_submodules(package: ModuleType, names: list[str]) -> None:
    """Import the submodules among `names`: `lazy import a.b` imports `b` on attribute access."""
    for name in dict.fromkeys(names) if "__path__" in vars(package) else ():
        full_name = f"{package.__name__}.{name}"
        if any(f"{pending}.".startswith(f"{full_name}.") for pending in list(sys.lazy_modules)):
            with contextlib.suppress(Exception):
                getattr(package, name)
        if (submodule := sys.modules.get(full_name)) is not None:
            _resolve_submodules(submodule, names)
