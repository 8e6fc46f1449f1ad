"""A heuristic as one function, in the form that program search uses. Not from the paper."""

import contextlib
import functools
import hashlib
import os
import sys
import tokenize
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gym_bincover.errors import InputError, format_value
from gym_bincover.policies.actor import Actor, EpisodeContext, SparseObservationBatch
from gym_bincover.policies.base import BuiltinPolicy, Capabilities
from gym_bincover.policies.user_code import GlobalRandomState
from gym_bincover.utils.arrays import FloatArray, IntArray, Observation
from gym_bincover.utils.introspection import resolve_module_imports, set_module

_DIRECTORY_KEY = "_folder"  # the attribute's name in stored pickles


@set_module("gym_bincover.baselines")
class Priority(BuiltinPolicy):
    """Select the bin that a custom function scores highest, and the first bin on a tie.

    The function is `priority(item, gaps)`, and returns a score for each gap. `gaps` has what each
    allowed open bin still needs, fullest first. Last comes the threshold, for a new bin, if one is
    allowed. Both are floats in the problem's unit. `-inf` is a valid score, and NaN is not.

    Args:
        priority: The function.
        file: Alternatively, a Python file that defines `priority`. It is executed again for each
            episode, and can import the modules in its directory.

    Raises:
        InputError: The file cannot be executed or has no such function. During an episode: a score
            is NaN, or the scores have the wrong shape.

    Examples:
        >>> from gym_bincover import evaluate
        >>> def exact_or_fullest(item, gaps):
        ...     return 100 * (gaps == item) - 50 * (gaps < item) - gaps
        >>> report = evaluate(Priority(exact_or_fullest), episodes=2, seed=0)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.91
    """

    type_id = "Priority"
    memoryless = True  # `worst_case` tests whether the function really is
    capabilities = Capabilities(runs_user_code=True, reads_prediction=False)

    def __init__(
        self,
        priority: Callable[[float, FloatArray], Any] | None = None,
        file: str | os.PathLike[str] | None = None,
    ) -> None:
        if (priority is None) == (file is None):
            raise InputError(
                "give a function, or a file as in priority:file=mine.py, but not both."
            )
        if not isinstance(file, str | os.PathLike | None):
            raise InputError(f"file must be the path of a Python file, not {format_value(file)}.")
        self.file = None if file is None else os.fspath(file)
        self.source = None if self.file is None else _read_source(self.file)
        self.priority: Any = priority
        self._validate_file()
        if not callable(self.priority):
            raise InputError(f"priority must be a function, not {format_value(self.priority)}.")

    def _validate_file(self) -> None:
        """Execute the file once. Episodes never call this copy, so its globals never change."""
        if self.source is not None:
            directory = os.path.dirname(os.path.abspath(str(self.file)))
            vars(self).setdefault(_DIRECTORY_KEY, directory)
            with GlobalRandomState([0]):
                self.priority = self.load_module().function

    def load_module(self) -> PriorityModule:
        return PriorityModule(str(self.source), str(self.file), vars(self)[_DIRECTORY_KEY])

    def make_actor(self, context: EpisodeContext) -> Actor:
        return PriorityActor(context, self)

    def get_identity_arguments(self) -> object:
        return [self.priority, self.source]

    def get_config(self) -> dict[str, Any]:
        """Store a file's function as its source, since the file may be missing at load time."""
        priority = self.priority if self.source is None else None
        return {"priority": priority, "file": self.file, "source": self.source}

    def set_config(self, config: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in config.items() if name != "_checked"})
        self._validate_file()

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | self.get_config()
        return {name: value for name, value in state.items() if name != "_checked"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.set_config(state)


class PriorityActor(Actor):
    def __init__(self, context: EpisodeContext, policy: Priority) -> None:
        super().__init__(context)
        problem = context.problem
        self._policy = policy
        self._sizes = list(map(float, problem.sizes))
        self._gaps = np.array([problem.threshold - level for level in problem.levels], dtype=float)

    @functools.cached_property
    def _function(self) -> Any:
        return self._policy.priority if self._policy.source is None else self._policy.load_module()

    def __getstate__(self) -> dict[str, Any]:
        """A `PriorityModule` cannot be pickled, so it is loaded again after unpickling."""
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def select_action(self, obs: Observation) -> int:
        allowed = np.flatnonzero(obs["action_mask"])[::-1]
        levels = np.repeat(allowed, np.maximum(obs["open_bins"][allowed], 1))
        return self._select_level(obs["item"], levels)

    def select_actions(self, batch: SparseObservationBatch) -> list[int]:
        choices = batch.iterate_choices()
        return [self._select_level(item, np.array(levels)) for item, levels in choices]

    def _select_level(self, item: int, levels: IntArray) -> int:
        result = self._function(self._sizes[item], self._gaps[levels])
        scores = np.asarray(result)
        if scores.shape != levels.shape or scores.dtype.kind not in "biuf":
            raise InputError(
                f"priority must return a number for each gap, in the shape {levels.shape}, not "
                f"{format_value(result)}."
            )
        best = scores.argmax()  # the first NaN, if there is one
        if np.isnan(scores[best]):
            raise _build_nan_error(self._sizes[item], self._gaps[levels], int(best))
        return int(levels[best])


def _build_nan_error(item: float, gaps: FloatArray, index: int) -> InputError:
    message = f"priority returned NaN for the gap {gaps[index]:g} and the item {item:g}."
    if (gaps < item).any():
        message += (
            " Unlike in bin packing, a gap may be smaller than the item, which then covers the "
            "bin. So gaps - item may be negative: score those gaps separately."
        )
    return InputError(message)


def _read_source(file: str) -> str:
    try:
        with tokenize.open(file) as text:  # as Python reads it, with or without a byte-order mark
            return text.read()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}.") from None
    except (SyntaxError, ValueError) as error:
        raise InputError(f"cannot read {file} as Python: {error}. Save it as UTF-8.") from None


class PriorityModule:
    """One execution of a file's source, with new globals.

    The file can import the modules in `directory`. Those that it imports first are private to it,
    so their globals are also new, and two directories may have modules with the same name.
    """

    def __init__(self, source: str, file: str, directory: str) -> None:
        self._directory = directory
        self._local_modules: dict[str, types.ModuleType] = {}
        name = f"priority_{hashlib.sha256(source.encode()).hexdigest()[:12]}"
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = file
        try:
            with self._enable_local_imports():
                exec(_compile_source(source, file), vars(module))
            self._resolve_lazy_imports(module)
        except (Exception, SystemExit) as error:  # a user's file can fail in any way
            raise InputError(f"cannot run {file}: {type(error).__name__}: {error}.") from error
        if not hasattr(module, "priority"):
            raise InputError(f"{file} must define a function priority(item, gaps).")
        self.function: Any = module.priority

    def __call__(self, *arguments: object) -> Any:
        with self._enable_local_imports():  # a function may import as it runs
            return self.function(*arguments)

    def _resolve_lazy_imports(self, module: types.ModuleType) -> None:
        """Resolve them now: the modules beside the file are importable only inside the context."""
        resolved: set[types.ModuleType] = set()
        while pending := [m for m in (module, *self._local_modules.values()) if m not in resolved]:
            with self._enable_local_imports():
                for pending_module in pending:
                    resolve_module_imports(pending_module)
            resolved.update(pending)

    @contextlib.contextmanager
    def _enable_local_imports(self) -> Iterator[None]:
        writes_bytecode, sys.dont_write_bytecode = not sys.dont_write_bytecode, True
        sys.path.insert(0, self._directory)
        shadowed = {name: sys.modules[name] for name in self._local_modules if name in sys.modules}
        sys.modules.update(self._local_modules)
        n_before = len(sys.modules)
        try:
            yield
        finally:
            if len(sys.modules) > n_before:  # a dict keeps its order, so the new ones are last
                self._record_local_modules(list(sys.modules)[n_before:])
            for name in self._local_modules:
                sys.modules.pop(name, None)
            sys.modules.update(shadowed)
            with contextlib.suppress(ValueError):
                sys.path.remove(self._directory)
            sys.dont_write_bytecode = not writes_bytecode

    def _record_local_modules(self, imported: list[str]) -> None:
        top_level_names = {
            name for name in imported if "." not in name and self._is_in_directory(name)
        }
        top_level_names |= self._local_modules.keys()
        self._local_modules |= {
            n: sys.modules[n] for n in imported if n.partition(".")[0] in top_level_names
        }

    def _is_in_directory(self, name: str) -> bool:
        names = getattr(sys.modules[name], "__dict__", {})
        base = os.path.join(self._directory, name)
        return names.get("__file__") == f"{base}.py" or base in names.get("__path__", ())


@functools.lru_cache(maxsize=16)
def _compile_source(source: str, file: str) -> types.CodeType:
    return compile(source, file, "exec", dont_inherit=True)
