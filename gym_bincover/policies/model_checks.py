"""Check that an SB3 model gets the observations that it was trained on.

The wrappers of its training environment are inspected, and never run. Known harmless wrappers pass,
`VecNormalize` and `FlattenObservation` are reproduced, and any other is rejected unless the user
ignores it or the scenario applies it. Classes match exactly, since a subclass may change anything.

Without that environment, two saved attributes remain: `_last_obs`, the last observation that the
model received, and `_last_original_obs`, the same before normalization. `load(env=...)` and
`set_env` clear only the first.
"""

import re
import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import gymnasium
import numpy as np

from gym_bincover.envs.observations.base import View
from gym_bincover.errors import InputError, format_value

# These change neither observations, actions nor masks.
_HARMLESS_WRAPPERS = frozenset(
    {
        *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
        *("NormalizeReward", "TransformReward", "ClipReward", "RecordVideo", "RenderCollection"),
        *("HumanRendering", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
        *("ScenarioWrapper", "MixtureWrapper"),  # the wrappers inside these are checked separately
    }
)
VEC_NORMALIZE = "VecNormalize"
EXPERT_SHIELD = "ExpertShield"
_SUPPORTED_WRAPPERS = _HARMLESS_WRAPPERS | {"FlattenObservation", VEC_NORMALIZE, EXPERT_SHIELD}
_LIBRARIES = ("gymnasium", "stable_baselines3", "gym_bincover")
# Where the supported wrappers of a single environment are exported.
_WRAPPER_MODULES = (
    *("gymnasium.wrappers", "stable_baselines3.common.monitor", "gym_bincover"),
    *("gym_bincover.envs.scenario_wrapper", "gym_bincover.envs.mixture_env"),
)
WRAPPER_WORKAROUND = (
    "Evaluate a Batched, a Policy or a function obs -> action that does the wrapper's work and "
    "then calls model.predict."
)


def parse_ignored_wrappers(classes: object) -> tuple[type, ...]:
    """Validate the argument `ignore_wrappers`."""
    if isinstance(classes, Iterable) and not isinstance(classes, str):
        parsed = tuple(classes)
        if all(isinstance(entry, type) and hasattr(entry, "step") for entry in parsed):
            return parsed
    raise InputError(
        f"ignore_wrappers must be a list of wrapper classes, not {format_value(classes)}."
    )


def classify_wrappers(model: Any, ignored: Collection[type]) -> tuple[set[str], tuple[str, ...]]:
    """Inspect the wrappers of the model's environment that are not `ignored`.

    Returns:
        The names of the supported classes, and the import paths of the others, which a scenario
        must apply. A class that only a worker process knows has just its name as the path.
    """
    supported_names, required_paths = set(), []
    for name, wrapper_class in _list_wrapper_classes(getattr(model, "env", None), ignored):
        if wrapper_class in ignored:
            continue
        if wrapper_class is None:
            required_paths.append(name)
        elif is_library_wrapper(wrapper_class, _SUPPORTED_WRAPPERS):
            supported_names.add(name)
        else:
            required_paths.append(get_class_path(wrapper_class))
    return supported_names, tuple(required_paths)


def get_class_path(wrapper_class: type) -> str:
    return f"{wrapper_class.__module__}.{wrapper_class.__name__}"


def build_missing_wrapper_error(class_path: str) -> InputError:
    name = class_path.rpartition(".")[2]
    return InputError(
        f"the model was trained behind the wrapper {name}, which is not applied here. To apply a "
        "Gymnasium wrapper, add it to the scenario's wrappers. If it changes neither observations, "
        f"actions nor masks, pass Model(model, ignore_wrappers=[{name}]). Otherwise: "
        f"{WRAPPER_WORKAROUND}"
    )


def is_library_wrapper(wrapper_class: type, names: Collection[str] = _HARMLESS_WRAPPERS) -> bool:
    """Return whether it is a library's class with one of `names`, and not a user's class."""
    library = wrapper_class.__module__.partition(".")[0]
    return library in _LIBRARIES and wrapper_class.__name__ in names


def find_normalizer(model: Any) -> Any:
    """Return the model's attached `VecNormalize`, preferring one with `norm_obs`, or None."""
    wrappers = iterate_wrappers(getattr(model, "env", None))
    normalizers = [
        wrapper
        for wrapper in wrappers
        if any(is_library_wrapper(base, [VEC_NORMALIZE]) for base in type(wrapper).__mro__)
    ]
    active = [normalizer for normalizer in normalizers if normalizer.norm_obs]
    if len(active) > 1:
        raise InputError(
            f"the model was trained behind {len(active)} VecNormalize that each change its "
            f"observations, and only one can be applied here. {WRAPPER_WORKAROUND}"
        )
    return next(iter(active + normalizers), None)


def iterate_wrappers(env: Any) -> Iterator[Any]:
    """Yield the wrappers in this process, outermost first, those of sub-environments included."""
    while isinstance(env, gymnasium.Wrapper) or "venv" in _get_attributes(env):
        yield env
        env = env.env if isinstance(env, gymnasium.Wrapper) else env.venv
    for sub_environment in _get_attributes(env).get("envs", ()):
        yield from iterate_wrappers(sub_environment)


def has_exited_workers(env: Any) -> bool:
    """Return whether `env` is a closed `SubprocVecEnv`, whose wrappers cannot be listed."""
    attributes = _get_attributes(getattr(env, "unwrapped", None))
    return "remotes" in attributes and bool(attributes["closed"])


def _get_attributes(env: Any) -> dict[str, Any]:
    """`VecEnvWrapper` forwards `getattr` to what it wraps, so read the instance's `__dict__`."""
    return getattr(env, "__dict__", {})


def _list_wrapper_classes(env: Any, ignored: Collection[type]) -> list[tuple[str, type | None]]:
    """Return each wrapper's name and class. The class is None if only a worker process knows it."""
    classes = dict.fromkeys(map(type, iterate_wrappers(env)))
    wrappers: list[tuple[str, type | None]] = [(cls.__name__, cls) for cls in classes]
    base = getattr(env, "unwrapped", None)
    if "remotes" in _get_attributes(base) and not has_exited_workers(base):
        wrappers += _list_remote_wrapper_classes(base, ignored)
    return wrappers


def _list_remote_wrapper_classes(
    vec_env: Any, ignored: Collection[type]
) -> Iterator[tuple[str, type | None]]:
    """Read the names from each worker's `str(env)`, such as `<Monitor<BinCoverEnv<id>>>`."""
    ignored_by_name = {cls.__name__: cls for cls in ignored}
    descriptions = vec_env.env_method("__str__")
    for description, index in {text: index for index, text in enumerate(descriptions)}.items():
        without_base = re.sub(r"<\w+<[^<>\s]*>>", "<>", description)
        for name in re.findall(r"<(\w+)(?=[<,])", without_base):
            if name in ignored_by_name:
                yield name, ignored_by_name[name]
                continue
            candidate = _find_supported_class(name)
            is_confirmed = candidate and vec_env.env_is_wrapped(candidate, indices=index)[0]
            yield name, candidate if is_confirmed else None


def _find_supported_class(name: str) -> type | None:
    modules = map(sys.modules.get, _WRAPPER_MODULES) if name in _SUPPORTED_WRAPPERS else ()
    return next((getattr(module, name) for module in modules if hasattr(module, name)), None)


_STATISTICS_HINT = (
    "Pass the saved statistics as Model(model, vec_normalize=path), or as "
    "model:file=...,vec_normalize=... in a name."
)
_MISSING_NORMALIZER_MESSAGE = (
    "the model was trained under VecNormalize, and its statistics are not attached. "
    f"{_STATISTICS_HINT} If it had norm_obs=False, pass ignore_wrappers=[VecNormalize]."
)


def check_normalizer(model: Any, attached: Any, ignored: Collection[type]) -> None:
    """Raise if the model has lost its `VecNormalize`, or `attached` has other statistics."""
    if _ignores_normalizer(ignored) or not getattr(model, "num_timesteps", 0):
        return
    last_obs = getattr(model, "_last_obs", None)
    if attached is None:
        # With `last_obs`, `check_last_observation` can tell whether `norm_obs` was set.
        if last_obs is None and _had_normalizer(model):
            raise InputError(_MISSING_NORMALIZER_MESSAGE)
    elif last_obs is None and attached.norm_obs:
        statistics = attached.obs_rms
        running_stats = statistics.values() if isinstance(statistics, dict) else [statistics]
        count = min((stats.count for stats in running_stats), default=np.inf)
        # Frozen statistics may be from a short warm-up. Any others have counted each timestep.
        if count < (model.num_timesteps / 2 if attached.training else 1):
            raise InputError(
                f"the model was trained for {model.num_timesteps:,} timesteps, but the attached "
                f"VecNormalize has counted {int(count):,} observations, so its statistics are not "
                f"those of the training. {_STATISTICS_HINT}"
            )


def ignores_observation_changes(model: Any, ignored: Collection[type]) -> bool:
    """Return whether an `ignored` wrapper can explain an invalid last observation."""
    attached = set(map(type, iterate_wrappers(getattr(model, "env", None))))
    if _ignores_normalizer(ignored):
        return True
    if _had_normalizer(model) and not attached:
        return False
    return any(cls in attached or issubclass(cls, gymnasium.ObservationWrapper) for cls in ignored)


def check_last_observation(model: Any, view: View) -> None:
    """Raise unless the last observation of training is one that `view` can produce."""
    last_obs = getattr(model, "_last_obs", None)
    if last_obs is None:
        return
    if isinstance(last_obs, dict):
        # `VecNormalize` casts each key that it normalizes to float32, which no key is.
        is_cast = any(rows.dtype == np.float32 for rows in last_obs.values())
        first_obs = {key: last_obs[key][0] for key in last_obs}
        is_valid = not is_cast and view.is_valid_observation(first_obs)
    else:
        is_valid = view.is_valid_observation(last_obs[0])
    if is_valid:
        return
    if _had_normalizer(model):
        raise InputError(_MISSING_NORMALIZER_MESSAGE)
    raise InputError(
        "the last observation that the model was trained on is not valid for this problem, so "
        "a wrapper such as VecNormalize or TransformObservation must have changed it. "
        f"Pass the statistics as Model(model, vec_normalize=...). For another wrapper: "
        f"{WRAPPER_WORKAROUND}"
    )


def check_wrapped_observation(model: Any, view: View | None) -> None:
    """Raise if the model shows a lost `VecNormalize`. `view` is None if wrappers replace its space.

    An invalid last observation alone is no evidence, since the scenario's wrappers may cause it.
    """
    timestep_count = getattr(model, "num_timesteps", 0)
    if timestep_count and _had_normalizer(model):
        if view is None:
            raise InputError(_MISSING_NORMALIZER_MESSAGE)
        check_last_observation(model, view)


def list_unchecked_notes(model: Any) -> list[str]:
    """Return a note for the report if the training environment cannot be inspected."""
    env = getattr(model, "env", None)
    is_attached = env is not None and not has_exited_workers(env)
    has_last_obs = getattr(model, "_last_obs", None) is not None
    if getattr(model, "num_timesteps", None) == 0 or (is_attached and has_last_obs):
        return []
    unknown = (
        "A wrapper of actions, such as RepeatAction,"
        if has_last_obs
        else "A wrapper such as VecNormalize or RepeatAction"
    )
    return [
        "The model came without the environment that it was trained in, so its wrappers could not "
        f"be checked. {unknown} would make this score wrong, and needs a Batched or a Policy."
    ]


def get_training_seeds(model: Any) -> range:
    """Return the seeds of the training environments, which count up from the model's `seed`."""
    seed = getattr(model, "seed", None)
    if not isinstance(seed, int | np.integer) or not getattr(model, "num_timesteps", 0):
        return range(0)
    return range(seed, seed + (getattr(model, "n_envs", None) or 1))


def _ignores_normalizer(ignored: Collection[type]) -> bool:
    return any(is_library_wrapper(cls, [VEC_NORMALIZE]) for cls in ignored)


def _had_normalizer(model: Any) -> bool:
    """Off-policy algorithms store an original observation with or without `VecNormalize`."""
    has_original = getattr(model, "_last_original_obs", None) is not None
    return has_original and not hasattr(model, "replay_buffer")
