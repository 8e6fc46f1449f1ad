"""A Stable-Baselines3 model as a policy. Models are duck-typed, so SB3 is not imported."""

import hashlib
import importlib
import inspect
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from gymnasium import spaces

from gym_bincover.core.levels import LevelTable
from gym_bincover.envs.observations.base import EncodedObservation, View
from gym_bincover.envs.observations.fields import DEFAULT_REMAINING_NOTE, FIELDS
from gym_bincover.envs.observations.registry import iterate_views
from gym_bincover.errors import (
    TRAINING_LIBRARIES,
    InputError,
    format_value,
    parse_choice,
    require_extra,
)
from gym_bincover.migrations.policy import migrate_policy_state
from gym_bincover.scenarios.presets import GENERIC_NAME
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import parse_boolean

from . import model_checks
from .actor import Actor, EpisodeContext
from .base import Capabilities, map_subpolicies, replace_attributes, walk_policies
from .batched import Batched, VectorizedPolicy
from .observation_checks import build_missing_field_error

_NEEDS_SHIELD_MESSAGE = (
    "the model was trained inside ExpertShield, which overrules its actions. After ExpertShield, "
    "pass it as Shield(model, expert=...), with the expert, ratio and slack of its training. To "
    "run it unshielded, pass Model(model, ignore_wrappers=[ExpertShield])."
)


@runtime_checkable
class SupportsPredict(Protocol):
    observation_space: Any

    def predict(self, *args: Any, **kwargs: Any) -> Any: ...


@set_module("gym_bincover")
class Model(VectorizedPolicy):
    """A Stable-Baselines3 model as a policy, with options such as sampling its actions.

    It acts as the bare model does, with one more difference. On a problem without `max_open_bins`,
    a model for the bins view limits itself to its number of bins, so it can be a shield's expert.

    Args:
        model_or_path: The model, or the zip file that its `save` wrote. Loading a file executes
            the code in it, so load only files that you trust.
        deterministic: True takes the most probable action. False samples one, and a DQN then takes
            a random action with probability `exploration_rate`. By default `tradeoff` samples
            every model except a DQN, and all other calls are greedy.
        vec_normalize: For a model that was trained under `VecNormalize`, the file that
            `VecNormalize.save` wrote. It is a pickle, so it too must be trusted.
        ignore_wrappers: Wrapper classes of the training environment that change neither
            observations, actions nor masks. The model runs without them. Subclasses do not match.

    Raises:
        InputError: `model_or_path` is not a model, a file cannot be loaded, or the `VecNormalize`
            statistics are missing or mismatched. When it runs: its training environment has an
            unsupported wrapper that is neither ignored nor in the scenario's `wrappers`.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> from gym_bincover import evaluate
        >>> model = PPO("MlpPolicy", "gym_bincover/Hostile10-v0", device="cpu")
        >>> untrained = Model(model, deterministic=False)
        >>> evaluate({"mine": untrained}, "Hostile10", episodes=3).scores("mine").shape
        (1, 1)
    """

    # The names of all instance attributes are pickled keys.
    type_id = "Model"
    deterministic = True
    is_deterministic_explicit = False  # whether the user passed `deterministic`
    is_bare = False  # whether the user passed the model without `Model`
    file_hashes: Mapping[str, str] = frozendict()
    saved_exploration_rate: float | None = None  # a pickle has only the network, which lacks it
    required_wrappers: tuple[str, ...] = ()  # the class paths that a scenario must apply
    _view: View | None = None  # a cache, for the most recent problem
    _max_open_bins: int | None = None
    _needs_shield = False
    _skips_observation_check = False

    def __init__(
        self,
        model_or_path: Any,
        deterministic: bool | None = None,
        vec_normalize: str | os.PathLike[str] | None = None,
        *,
        ignore_wrappers: Iterable[type] = (),
    ) -> None:
        ignored = model_checks.parse_ignored_wrappers(ignore_wrappers)
        if deterministic is not None:
            self.deterministic = parse_boolean(deterministic, "deterministic")
            self.is_deterministic_explicit = True
        model, model_path, statistics_path = model_or_path, None, None
        if isinstance(model, str | os.PathLike):
            model_path = _import_loading().resolve_model_path(Path(model))
            model = _import_loading().load_model(model_path)
        if not isinstance(model, SupportsPredict) or isinstance(model, type):
            raise InputError(
                "model_or_path must be a Stable-Baselines3 model or its file, not "
                f"{format_value(model)}."
            )
        if vec_normalize is not None:
            if not isinstance(vec_normalize, str | os.PathLike):
                raise InputError(
                    f"vec_normalize must be a file, not {format_value(vec_normalize)}."
                )
            statistics_path = Path(vec_normalize)
        paths = [path for path in (model_path, statistics_path) if path is not None]
        normalizer = None
        if paths:
            normalizer = _import_loading().load_normalizer(model, model_path, statistics_path)
        self.file_hashes = {
            path.name: hashlib.sha256(path.read_bytes()).hexdigest()
            for path in paths
            if path.exists()  # statistics embedded in the zip replace a missing file
        }
        self._set_model(model, normalizer, ignored)

    @classmethod
    def from_bare_model(cls, model: Any, normalizer: Any = None) -> Self:
        """Adapt a model that was passed without `Model`."""
        policy = cls.__new__(cls)
        policy.is_bare = True
        policy._set_model(model, normalizer, ())  # noqa: SLF001
        return policy

    def _set_model(self, model: Any, normalizer: Any, ignored: Collection[type]) -> None:
        """Validate the model's training environment, and record what is known of its training."""
        wrapper_names, self.required_wrappers = model_checks.classify_wrappers(model, ignored)
        if normalizer is None:
            attached = model_checks.find_normalizer(model)
            normalizer = attached or getattr(model, "_vec_normalize_env", None)
            model_checks.check_normalizer(model, normalizer, ignored)
        self.model = model
        self.normaliser = normalizer
        self._needs_shield = model_checks.EXPERT_SHIELD in wrapper_names
        self._skips_observation_check = model_checks.ignores_observation_changes(model, ignored)
        self._doubts = model_checks.list_unchecked_notes(model)
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._training_seeds = model_checks.get_training_seeds(model)

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return Capabilities(runs_user_code=True, max_open_bins=self._max_open_bins)

    @property
    def user_object(self) -> object:
        return self.model

    @property
    def network(self) -> Any:
        """The model's SB3 policy, which has no reference to an environment or a log file."""
        return getattr(self.model, "policy", self.model)

    @property
    def exploration_rate(self) -> float | None:
        """The probability of a random action, for a non-deterministic value-based model."""
        rate = getattr(self.model, "exploration_rate", self.saved_exploration_rate)
        return None if self.deterministic or rate is None else float(rate)

    @property
    def training_seeds(self) -> range:
        """The episode seeds that the model is known to have been trained on."""
        return self._training_seeds

    def _get_training_view(self, table: LevelTable) -> View:
        """Return the view that the model was trained on."""
        if self._view is None or self._view.table is not table:
            view = _infer_view(self.model, table)
            truncated = None if self.is_bare else view.with_bin_truncation()
            self._max_open_bins = truncated.max_open_bins if truncated else None
            view = truncated or view
            if not (self._skips_observation_check or getattr(self.normaliser, "norm_obs", False)):
                model_checks.check_last_observation(self.model, view)
            self._view = view
        return self._view

    def build_view(
        self, table: LevelTable, field_lengths: dict[str, int], max_open_bins: int | None
    ) -> View:
        view = self._get_training_view(table)
        for name, length in view.field_lengths.items():
            if field_lengths.get(name, 0) < length and FIELDS[name].default is None:
                raise build_missing_field_error(name, "the model")
        if view.accepts_any_fields:
            return view.with_fields(field_lengths, max_open_bins or 0)
        return view

    def check_training_wrappers(self, is_shielded: bool) -> None:
        """Raise if a wrapper of the training environment is missing."""
        if self.required_wrappers:
            raise model_checks.build_missing_wrapper_error(self.required_wrappers[0])
        if self._needs_shield and not is_shielded:
            raise InputError(_NEEDS_SHIELD_MESSAGE)

    def infer_task_view(self, task: Task) -> View:
        """Return the view with the model's spaces. A wrapper may change the values in it."""
        model = replace_attributes(self, _skips_observation_check=True, _view=None)
        model.prepare_task(task)
        return model.build_task_view(task)

    def check_wrapped_view(self, view: View | None) -> None:
        """Raise if the model has lost its `VecNormalize`. `view` has its spaces, or is None."""
        if self.normaliser is None and not self._skips_observation_check:
            model_checks.check_wrapped_observation(self.model, view)

    def prepare_task(self, task: Task) -> None:
        self.check_training_wrappers(task.rules.has_expert)
        view = self.build_task_view(task)
        expected, actual = view.max_open_bins, task.rules.max_open_bins
        if view.needs_max_open_bins and expected != (actual or self._max_open_bins or 0):
            raise InputError(
                f"the model was trained on {view.title} of {format_count(expected, 'bin')}, so it "
                f"needs max_open_bins={expected}, not {actual}. With max_open_bins=None, pass it "
                "as Model(model)."
            )

    def make_actor(self, context: EpisodeContext) -> Actor:
        self.check_training_wrappers("margin" in context.obs)  # a user's loop skips `prepare_task`
        return super().make_actor(context)

    def predict_actions(
        self, encoded: EncodedObservation, is_active: Array | None, state: Any
    ) -> tuple[Array, Any]:
        obs = encoded.obs if self.normaliser is None else self.normaliser.normalize_obs(encoded.obs)
        kwargs = {"action_masks": encoded.masks} if self._takes_masks else {}
        if state is not None:
            kwargs["state"] = state
        epsilon = self.exploration_rate
        is_greedy = self.deterministic or epsilon is not None
        actions, state = self.model.predict(obs, deterministic=is_greedy, **kwargs)
        actions = np.asarray(actions)
        if not isinstance(getattr(self.model, "action_space", None), spaces.Box):  # from a wrapper
            actions = actions.astype(np.int64, casting="safe")
        if epsilon:
            actions = _apply_epsilon_greedy(actions, epsilon, encoded.masks.shape[-1])
        return actions, state

    def explain_history_dependence(self, task: Task) -> str:
        if not self.deterministic:
            return "the policy draws random numbers"
        if reason := super().explain_history_dependence(task):
            return reason
        zero_obs = np.zeros((1, self.build_task_view(task).flat_size), np.float32)
        _, state = self.model.predict(zero_obs, deterministic=True)
        return "" if state is None else "the model is recurrent"

    def get_report_notes(self, task: Task) -> list[str]:
        return self.get_view_notes(self._get_training_view(task.table), task)

    def get_view_notes(self, view: View, task: Task) -> list[str]:
        """Return the notes for a report in which the model observes `view`."""
        if "remaining" in view.field_lengths and not task.horizon_known:
            return [DEFAULT_REMAINING_NOTE, *self._doubts]
        return [*view.get_report_notes(task), *self._doubts]

    # Serialization.

    def get_identity_arguments(self) -> object:
        rate = [] if self.exploration_rate is None else [self.exploration_rate]
        return self.network if self.deterministic else [self.network, "sampled", *rate]

    def get_fingerprint_source(self) -> object:
        """Return everything that determines the actions, without what `predict` caches."""
        network = self.network
        normalization = None
        if self.normaliser is not None:
            names = ("obs_rms", "norm_obs", "norm_obs_keys", "clip_obs", "epsilon")
            normalization = [getattr(self.normaliser, name, None) for name in names]
        if not hasattr(network, "state_dict"):
            return self.model, normalization
        classes = [type(layer) for layer in network.modules()]
        architecture = [repr(network), getattr(network, "_problem", None)]
        return classes, architecture, dict(network.state_dict()), normalization

    def get_recipe(self) -> tuple[object, list[object]]:
        _make_picklable(self.normaliser)
        recipe = {"name": "model", "model": self.network, "normaliser": self.normaliser}
        if not self.is_bare:
            recipe |= {
                "deterministic": self.deterministic,
                "exploration_rate": self.exploration_rate,
            }
        return recipe, [*filter(None, [self.normaliser]), self.network]

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Rebuild the policy from the recipe of `get_recipe`."""
        if "deterministic" not in config:
            return cls.from_bare_model(config["model"], config["normaliser"])
        policy = cls(config["model"], config["deterministic"])
        policy.normaliser = config["normaliser"]
        policy.saved_exploration_rate = config.get("exploration_rate")
        return policy

    def __getstate__(self) -> dict[str, Any]:
        _make_picklable(self.normaliser)
        state = {
            name: value for name, value in vars(self).items() if name not in ("_checked", "_view")
        }
        return state | {
            "model": self.network,
            "saved_exploration_rate": self.exploration_rate,
            "is_bare": self.is_bare,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrate_policy_state(self.type_id, state, keep_private=True))


def accept_wrappers[P](policy: P, applied: Collection[type]) -> P:
    """Return `policy` with each model in it no longer requiring the wrapper classes `applied`."""
    if not isinstance(policy, Model):
        return map_subpolicies(policy, lambda _, subpolicy: accept_wrappers(subpolicy, applied))
    paths = {*map(model_checks.get_class_path, applied), *(cls.__name__ for cls in applied)}
    missing = tuple(path for path in policy.required_wrappers if path not in paths)
    changes: dict[str, object] = {"required_wrappers": missing}
    if any(model_checks.is_library_wrapper(cls, [model_checks.EXPERT_SHIELD]) for cls in applied):
        changes["_needs_shield"] = False
    return replace_attributes(policy, **changes)


def load_model_policy(
    file: str, deterministic: str | None = None, vec_normalize: str | None = None
) -> Model:
    """Build the policy of a name such as `model:file=ppo.zip,deterministic=false`."""
    if deterministic is None:
        return Model(file, None, vec_normalize)
    choice = parse_choice("deterministic", deterministic.lower(), ("true", "false"))
    return Model(file, choice == "true", vec_normalize)


def _import_loading() -> Any:
    require_extra("train", "loading a model", *TRAINING_LIBRARIES)
    return importlib.import_module("gym_bincover.agents.sb3.loading")


def _infer_view(model: Any, table: LevelTable) -> View:
    """Return the view of this problem that has the model's observation and action spaces."""
    space = model.observation_space
    n_actions = int(getattr(getattr(model, "action_space", None), "n", table.n_levels))
    flat_size = spaces.flatdim(space)
    for view in iterate_views(table, n_actions):
        if view.flat_size == flat_size and view.build_space() == space:
            return view
    raise InputError(
        f"the model was not trained on a problem with {table.n_sizes} sizes and {table.n_levels} "
        "levels, or else behind a wrapper that changes its spaces, as a frame stack does: it takes "
        f"{space}, and has {n_actions} actions. For a wrapper: {model_checks.WRAPPER_WORKAROUND}"
    )


def _apply_epsilon_greedy(actions: Array, epsilon: float, n_actions: int) -> Array:
    """Replace each action with a random one with probability `epsilon`.

    `DQN.predict` decides once for the whole batch, and uses a generator that no episode seeds.
    """
    is_random = np.random.random(actions.shape) < epsilon  # noqa: NPY002
    return np.where(is_random, np.random.randint(n_actions, size=actions.shape), actions)  # noqa: NPY002


def _make_picklable(normalizer: Any) -> None:
    """Restore two attributes that `VecNormalize` omits from its pickle, but needs to be pickled."""
    if normalizer is not None:
        for name in ("class_attributes", "returns"):
            vars(normalizer).setdefault(name, {})


# The defaults of an entry point that depend on whether a policy contains a user's network.


class _OmittedScenario(str):
    """A scenario name that `require_problem` can distinguish from the same name from a user."""

    __slots__ = ()

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)  # stored data must not name this class


DEFAULT_SCENARIO: str = _OmittedScenario(GENERIC_NAME)


def require_problem(policies: object, scenario: object, arguments: Mapping[str, Any]) -> None:
    """Raise if a model or a `Batched` would run on the default problem by omission.

    Args:
        policies: A result of `as_builtin_policy`, or nested lists and dicts of them.
        scenario: The caller's argument. `DEFAULT_SCENARIO` and None mean that it was omitted.
        arguments: The environment's arguments, of which `sizes` and `items` specify a problem.
    """
    is_omitted = scenario is None or scenario is DEFAULT_SCENARIO
    if not is_omitted or any(arguments.get(name) is not None for name in ("sizes", "items")):
        return
    for policy in _iterate_policies(policies):
        if isinstance(policy, Model | Batched):
            kind = "model" if isinstance(policy, Model) else "Batched"
            raise InputError(
                f"a {kind} needs a scenario, sizes or items, and none was given. It does not "
                "record the problem that it was trained on, so name one, such as 'Uniform10'."
            )


def _iterate_policies(policies: object) -> Iterator[object]:
    if isinstance(policies, Mapping | list | tuple):
        for entry in policies.values() if isinstance(policies, Mapping) else policies:
            yield from _iterate_policies(entry)
    else:
        yield from walk_policies(policies)


def enable_default_sampling[P](policy: P) -> P:
    """Return `policy` with each SB3 model in it sampling, unless the user set `deterministic`.

    A value-based model, such as DQN, stays greedy. `policy` itself is not modified.
    """
    if not isinstance(policy, Model):
        return map_subpolicies(policy, lambda _, subpolicy: enable_default_sampling(subpolicy))
    is_value_based = any(hasattr(policy.network, name) for name in ("q_net", "quantile_net"))
    if policy.is_deterministic_explicit or is_value_based:
        return policy
    return replace_attributes(policy, deterministic=False)


def get_action_selection(policy: object) -> str | None:
    """Return "sampled" if an SB3 model in `policy` samples, else "greedy". None without a model."""
    models = [node for node in walk_policies(policy) if isinstance(node, Model)]
    if not models:
        return None
    return "greedy" if all(model.deterministic for model in models) else "sampled"
