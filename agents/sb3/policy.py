"""`LevelScoringPolicy`: the level scorer as a policy for MaskablePPO."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.distributions import MaskableDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from gym_bincover.core import Problem
from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.arrays import Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import is_sequence, parse_integer

from ..level_scorer.features.basic import (
    N_ACTION_FEATURES,
    N_CRITIC_FEATURES,
    ProblemTables,
    compute_features,
)
from ..level_scorer.training.ppo import build_layers

_MASKED_LOGIT = -1e8


def _check_not_normalized(obs: Observation) -> None:
    """Reject a normalized `obs`, since the features need true counts and frequencies."""
    counts = [obs[key] for key in ("open_bins", "seen", "remaining") if key in obs]
    is_scaled = any(array.dtype.kind == "f" and (array != np.rint(array)).any() for array in counts)
    if is_scaled or any((values < 0).any() for values in obs.values()):
        raise InputError(
            "LevelScoringPolicy needs the environment's raw observation, but this one is "
            "normalized. Give VecNormalize norm_obs=False."
        )


@set_module("gym_bincover.agents")
class LevelScoringPolicy(MaskableActorCriticPolicy):
    """A policy for MaskablePPO in which one small network scores every unmasked action.

    Its weights therefore fit any size set. It needs the raw dict observation, so give
    `VecNormalize` `norm_obs=False`. MaskablePPO passes the first three arguments; the others go in
    its `policy_kwargs`.

    Args:
        observation_space: The environment's observation space.
        action_space: The environment's action space.
        lr_schedule: The learning rate, as a function of the remaining fraction of training.
        problem: The environment's `problem`.
        hidden: The widths of the hidden layers.
        **kwargs: As for sb3-contrib's `MaskableActorCriticPolicy`.

    Raises:
        InputError: `problem` is missing or wrong, or the observation is flat or normalized.

    Examples:
        >>> from sb3_contrib import MaskablePPO
        >>> from gym_bincover.agents import make_vec_env
        >>> env = make_vec_env("Uniform10", n_envs=4, reward="shaped")
        >>> options = {"policy_kwargs": {"problem": env.problem}, "device": "cpu"}
        >>> model = MaskablePPO(LevelScoringPolicy, env, **options)
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        problem: Problem | Sequence[Problem] | None = None,
        hidden: Sequence[int] = (64, 32),
        **kwargs: Any,
    ) -> None:
        if problem is None:
            raise InputError(
                "give LevelScoringPolicy policy_kwargs={'problem': the env's problem}."
            )
        if not isinstance(observation_space, spaces.Dict):
            raise InputError("LevelScoringPolicy needs an environment with observation='dict'.")
        problems: Any = problem if is_sequence(problem) else [problem]
        if not all(isinstance(entry, Problem) for entry in problems):
            raise InputError(
                f"problem must be the environment's Problem, not {format_value(problem)}."
            )
        if not is_sequence(hidden):
            raise InputError(f"hidden must be a list of layer widths, not {format_value(hidden)}.")
        self._problem = problem
        self._hidden = tuple(parse_integer(width, "each of hidden") for width in hidden)
        self._problem_tables = ProblemTables.from_problems(problem)
        shape = (observation_space["seen"].shape, observation_space["open_bins"].shape)
        if shape != tuple((length,) for length in self._problem_tables.tables.shape[1:]):
            raise InputError("problem in policy_kwargs is not the problem of this environment.")
        kwargs["features_extractor_class"] = _NoExtractor
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """Omit the derived tables, so that a pickle does not name their class."""
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        return state | {"_problem_tables": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._problem_tables = ProblemTables.from_problems(self._problem)

    def _build(self, lr_schedule: Schedule) -> None:
        self.scorer = build_layers((N_ACTION_FEATURES, *self._hidden), last_gain=0.01)
        self.critic = build_layers((N_CRITIC_FEATURES, 64, 64), last_gain=0.1)
        self.optimizer = self.optimizer_class(
            self.parameters(), **{"lr": lr_schedule(1), **self.optimizer_kwargs}
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        parameters = {"problem": self._problem, "hidden": self._hidden}
        return super()._get_constructor_parameters() | parameters

    def _compute_logits_and_values(
        self, obs: Any, action_masks: Any = None
    ) -> tuple[Tensor, Tensor]:
        arrays = {key: value.cpu().numpy() for key, value in obs.items()}
        _check_not_normalized(arrays)
        actions, action_indices, states = (
            torch.as_tensor(array, device=self.device)
            for array in compute_features(self._problem_tables, arrays)
        )
        logits = torch.full((obs["open_bins"].numel(),), _MASKED_LOGIT, device=self.device)
        logits = logits.index_put((action_indices,), self.scorer(actions)[:, 0]).view(
            len(states), -1
        )
        allowed = obs["action_mask"] if action_masks is None else action_masks
        allowed = torch.as_tensor(allowed, device=self.device).bool().view_as(logits)
        logits = logits.masked_fill(~allowed, _MASKED_LOGIT)
        if self.scorer[-1].get_parameter("bias").isnan().any():
            raise InputError(
                "training has turned the weights into NaN. MaskablePPO does that when its last "
                "minibatch has one step: choose n_envs × n_steps % batch_size other than 1."
            )
        return logits, self.critic(states)

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: np.ndarray | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        logits, values = self._compute_logits_and_values(obs, action_masks)
        log_probabilities = logits.log_softmax(dim=1)
        if deterministic:
            actions = logits.argmax(dim=1, keepdim=True)
        else:
            # Inverse CDF sampling is several times faster than torch.multinomial.
            cumulative = logits.softmax(dim=1).cumsum(dim=1)
            uniforms = torch.rand(len(logits), 1, device=self.device) * cumulative[:, -1:]
            actions = torch.searchsorted(cumulative, uniforms)
        return actions[:, 0], values, log_probabilities.gather(1, actions)[:, 0]

    def evaluate_actions(
        self, obs: Tensor, actions: Tensor, action_masks: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        logits, values = self._compute_logits_and_values(obs, action_masks)
        log_probabilities = logits.log_softmax(dim=1)
        entropy = -(logits.softmax(dim=1) * log_probabilities).sum(dim=1)
        return values, log_probabilities.gather(1, actions[:, None])[:, 0], entropy

    def get_distribution(
        self, obs: Any, action_masks: np.ndarray | None = None
    ) -> MaskableDistribution:
        return self.action_dist.proba_distribution(
            self._compute_logits_and_values(obs, action_masks)[0]
        )

    def predict_values(self, obs: Any) -> Tensor:
        return self._compute_logits_and_values(obs)[1]


class _NoExtractor(nn.Module):
    """A placeholder: SB3 requires a feature extractor, but `compute_features` does that work."""

    features_dim = N_CRITIC_FEATURES

    def __init__(self, observation_space: spaces.Space[Any]) -> None:
        super().__init__()
