"""The `Curriculum` protocol, its adapter to a source, and its passage through an `EnvSpec`."""

import copy
import functools
import inspect
from collections.abc import Mapping
from typing import Any, Protocol, Self, runtime_checkable

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from gym_bincover.core import Problem, get_size_index
from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.introspection import set_module

from .adversarial_input import AdversarialInput
from .base import ItemStream, Sampler, Source, build_stream
from .prng import make_generator


@set_module("gym_bincover")
@runtime_checkable
class Curriculum(Protocol):
    """An object that chooses an environment's episodes. Pass one as `items`.

    The environment calls the object itself, also from a registered id or a spec. Only a worker
    process, as in `AsyncVectorEnv`, has a copy. The reward can be any but `"count"`.

    Examples:
        >>> import gymnasium
        >>> from types import SimpleNamespace
        >>> class OnesThenNines:
        ...     def ask(self, rng):
        ...         return SimpleNamespace(items=[1, 9])
        ...
        ...     def tell(self, asked, ratio):
        ...         print(asked.items, ratio)
        >>> env = gymnasium.make("gym_bincover/Hostile10-v0", items=OnesThenNines())
        >>> _ = env.reset(seed=0), env.step(0), env.step(1)
        [1, 9] 1.0
    """

    def ask(self, rng: np.random.Generator) -> Any:
        """Choose the input of the next episode.

        Args:
            rng: That episode's generator. Use only this one, so that a seed reproduces a run.

        Returns:
            Any object with `items`, a sequence of sizes. If the environment has
            `prediction="source"`, it also needs `prediction`, a frequency per size.
        """

    def tell(self, asked: Any, ratio: float) -> None:
        """Receive an episode's result. It is not called for truncated or reset episodes.

        Args:
            asked: The object that `ask` returned.
            ratio: The policy's ratio to OPT on it.
        """


def wrap_curriculum(items: Any, requires_prediction: bool) -> Any:
    """Return a curriculum as a `CurriculumSource`, and any other `items` unchanged."""
    has_method = [callable(getattr(items, name, None)) for name in ("ask", "tell")]
    if isinstance(items, type) and all(has_method):
        raise InputError(f"items is the class {items.__name__}. Give an object of that class.")
    if any(has_method) and not all(has_method) and not callable(items):
        raise InputError("items has only one of the methods ask and tell: a curriculum needs both.")
    if not all(has_method):
        return items
    return CurriculumSource(_find_original_curriculum(items), requires_prediction)


class CurriculumSource(Source):
    """A curriculum as a source. A stream's `curriculum_input` is the object that `ask` returned."""

    type_id = "FromCurriculum"

    def __init__(self, curriculum: Curriculum, requires_prediction: bool) -> None:
        self._curriculum = curriculum
        self._requires_prediction = requires_prediction

    def _build_sampler(self, problem: Problem) -> Sampler:
        return Sampler(
            type(self),
            None,
            functools.partial(self._draw, problem),
            calls_user_code=True,
            prediction=_raise_missing_prediction,
            curriculum=self._curriculum,
        )

    def _draw(self, problem: Problem, key: int) -> ItemStream:
        result = self._curriculum.ask(make_generator(key))
        if type(result) is AdversarialInput and result.problem == problem:
            # Caching the stream on `result` would create a reference cycle.
            items, counts = result.indices_and_counts
            stream = ItemStream.from_array(len(counts), items)
            stream.counts, stream.prediction = counts, result.prediction
        else:
            stream = self._parse_input(problem, result)
        if self._requires_prediction and stream.prediction is None:
            raise InputError(
                "ask must return an object with prediction, which this environment shows, since "
                f"it has prediction='source'. It returned {format_value(result)}."
            )
        stream.curriculum_input = result
        return stream

    def _parse_input(self, problem: Problem, result: object) -> ItemStream:
        if isinstance(result, Mapping):
            raise InputError(
                "ask returned a dict. It must return an object with the attribute items, such as "
                "types.SimpleNamespace(items=[1, 9])."
            )
        if isinstance(result, AdversarialInput):
            raise InputError(
                f"ask returned an adversary's input for {result.problem}, and the environment has "
                f"{problem}."
            )
        if (items := getattr(result, "items", None)) is None:
            raise InputError(
                f"ask must return an object with items. It returned {format_value(result)}."
            )
        try:
            stream = build_stream(problem, items)
            vector = getattr(result, "prediction", None) if self._requires_prediction else None
            if vector is not None:
                stream.prediction = get_size_index(problem).parse_frequencies(vector, "prediction")
        except InputError as error:
            raise type(error)(f"in what ask returned, {error}") from None
        return stream


def _raise_missing_prediction(key: int) -> FloatArray:
    raise InputError(
        "this environment shows its curriculum's prediction, so the reset option items needs the "
        "option prediction too."
    )


# Gymnasium deep-copies a spec's `kwargs` in `make`, `make_vec` and each wrapper's `spec`. A copied
# curriculum would receive the `tell` calls that are meant for the user's object, so the code below
# passes it by reference.


def _find_original_curriculum(curriculum: Any) -> Any:
    """Return the spec's object, if an enclosing `make` or `make_vec` copied it to `curriculum`.

    The copy is made before the entry point runs, and a user's class has no `__deepcopy__` to
    prevent it. So only the frames of those calls still link the copy to its original.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code not in (gymnasium.make.__code__, gymnasium.make_vec.__code__):
            continue
        spec, overrides = frame.f_locals["id"], frame.f_locals["kwargs"]
        if isinstance(spec, str):
            spec = gymnasium.spec(frame.f_locals["env_spec"].id)
        copied_kwargs = frame.f_locals.get("env_spec_kwargs", {})
        for name in spec.kwargs.keys() - overrides.keys():
            if copied_kwargs.get(name) is curriculum:
                # The new environment's spec is built from `copied_kwargs`.
                curriculum = copied_kwargs[name] = spec.kwargs[name]
    return curriculum


class _CurriculumKwargs(dict[str, Any]):
    """A spec's `kwargs`, whose deep copies share the curriculum in `items`."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(
            (name, memo.get(id(value), value) if name == "items" else copy.deepcopy(value, memo))
            for name, value in self.items()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain dict, so that no stored spec names this class."""
        return dict, (dict(self),)


class EnvSpecDescriptor:
    """An environment's `spec` attribute. Copies of the assigned spec share its curriculum."""

    def __get__(self, env: object, owner: type | None = None) -> EnvSpec | None:
        return None if env is None else vars(env).get("spec")

    def __set__(self, env: object, spec: EnvSpec | None) -> None:
        if spec is not None and callable(getattr(spec.kwargs.get("items"), "tell", None)):
            spec.kwargs = _CurriculumKwargs(spec.kwargs)
        vars(env)["spec"] = spec
