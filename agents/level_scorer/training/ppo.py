"""Proximal policy optimization of the scorer, on the best moves that the workers record."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from gym_bincover.policies.user_code import USER_CODE_LOCK
from gym_bincover.utils.arrays import Array

from .. import storage
from ..features.extended import N_ACTION_FEATURES, N_STATE_FEATURES
from ..hyperparameters import Hyperparameters
from ..inference import build_mlp
from .rollouts import N_CRITIC_FEATURES, TOP_K, RolloutBuffer, RolloutWorker, make_rollout_buffer

_CLIP_RANGE = 0.2
_MAX_GRADIENT_NORM = 0.5
_HUBER_DELTA = 5.0
_CRITIC_HIDDEN = (96, 48)


def build_layers(widths: Sequence[int], last_gain: float) -> nn.Sequential:
    """Return an orthogonally initialized ReLU network with these `widths` and one output."""
    layers: list[nn.Module] = []
    for n_inputs, n_outputs in itertools.pairwise(widths):
        layers += [_build_linear(n_inputs, n_outputs, gain=1.0), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers, _build_linear(widths[-1], 1, last_gain))


def _build_linear(n_inputs: int, n_outputs: int, gain: float) -> nn.Linear:
    linear = nn.Linear(n_inputs, n_outputs)
    nn.init.orthogonal_(linear.weight, gain=gain)
    nn.init.zeros_(linear.bias)
    return linear


class ActorCritic(nn.Module):
    def __init__(self, hidden: Sequence[int]) -> None:
        super().__init__()
        self.scorer = build_layers((N_ACTION_FEATURES, *hidden), last_gain=0.01)
        self.critic = build_layers((N_CRITIC_FEATURES, *_CRITIC_HIDDEN), last_gain=0.1)

    def compute_log_probabilities(self, inputs: Array, is_candidate: Array) -> Tensor:
        """Return the log-probabilities. `inputs` has a row per true `is_candidate[step, rank]`."""
        scores = self.scorer(torch.from_numpy(inputs))[:, 0]
        logits = torch.full(is_candidate.shape, -1e8)
        return logits.masked_scatter(torch.from_numpy(is_candidate), scores).log_softmax(1)


class PPOLearner:
    """The networks, their optimizer, and the rollout buffer."""

    def __init__(self, hyperparameters: Hyperparameters, rng: np.random.Generator) -> None:
        # `torch.manual_seed` would also reseed CUDA, which `fork_rng(devices=[])` does not restore.
        with USER_CODE_LOCK, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**32)))
            self.networks = ActorCritic(hyperparameters.hidden)
        self.optimizer = torch.optim.Adam(self.networks.parameters(), eps=1e-5, fused=True)
        self.steps = 0
        self._hyperparameters = hyperparameters
        self._rng = rng
        # The extra step gives the bootstrap value at the end of the rollout.
        self._rollout = make_rollout_buffer(hyperparameters.n_envs, hyperparameters.n_steps + 1)

    def get_weights(self) -> dict[str, Array]:
        return {name: array.numpy().copy() for name, array in self.networks.state_dict().items()}

    def run_iteration(self, workers: Sequence[RolloutWorker]) -> dict[str, float]:
        """Collect one rollout, train on it, and return the metrics to log."""
        hyperparameters = self._hyperparameters
        rollout = self._rollout
        network = build_mlp(storage.get_scorer_layers(self.get_weights()))
        for env_index, (worker, uniforms) in enumerate(
            zip(workers, self._rng.random(rollout.records.shape), strict=True)
        ):
            worker.collect(
                network, uniforms, RolloutBuffer(*(array[env_index] for array in rollout))
            )
        advantages, targets = self._compute_advantages()
        for group in self.optimizer.param_groups:
            group["lr"] = hyperparameters.learning_rate * max(
                1 - self.steps / hyperparameters.steps, 0.01
            )
        step_indices = (
            np.arange(rollout.records.size).reshape(rollout.records.shape)[:, :-1].ravel()
        )
        metrics = []
        for _ in range(hyperparameters.n_epochs):
            order = self._rng.permutation(step_indices)
            for indices in np.split(
                order, range(hyperparameters.batch_size, len(order), hyperparameters.batch_size)
            ):
                metrics.append(
                    self._apply_gradient_step(
                        indices, advantages.ravel()[indices], targets.ravel()[indices]
                    )
                )
        self.steps += len(step_indices)
        return dict(
            zip(("train/entropy", "train/value_loss"), np.mean(metrics, axis=0), strict=True)
        )

    def _compute_advantages(self) -> tuple[Array, Array]:
        """Return the normalized GAE advantages, and the critic's targets."""
        records = self._rollout.records
        with torch.no_grad():
            values = self.networks.critic(torch.from_numpy(self._rollout.critic_inputs))
        values = values.numpy()[..., 0] * records["scale"]
        advantages = np.zeros(records.shape, np.float32)
        for step in reversed(range(records.shape[1] - 1)):
            next_value = (
                values[:, step + 1] + self._hyperparameters.gae_lambda * advantages[:, step + 1]
            )
            advantages[:, step] = (
                records["reward"][:, step]
                + records["discount"][:, step] * next_value
                - values[:, step]
            )
        targets = (advantages + values) / records["scale"]
        advantages = advantages / records["scale"]
        for episode_group in np.unique(records["group"]):  # so that no group dominates the gradient
            in_group = records["group"] == episode_group
            advantages[in_group] /= np.sqrt(np.square(advantages[in_group]).mean() + 1e-12)
        return advantages, targets

    def _apply_gradient_step(
        self, indices: Array, advantages: Array, targets: Array
    ) -> tuple[float, float]:
        moves, critic_inputs, records = (
            array.reshape(-1, *array.shape[2:]) for array in self._rollout
        )
        values = self.networks.critic(torch.from_numpy(critic_inputs[indices]))[:, 0]
        value_loss = nn.functional.huber_loss(values, torch.from_numpy(targets), delta=_HUBER_DELTA)

        batch_size = len(indices)
        has_choice = records["n_moves"][indices] > 1
        indices = indices[has_choice]
        move_advantages = torch.from_numpy(advantages[has_choice])
        is_candidate = np.arange(TOP_K) < records["n_moves"][indices, None]
        steps, ranks = np.nonzero(is_candidate)
        inputs = np.hstack(
            [critic_inputs[indices[steps], :N_STATE_FEATURES], moves[indices[steps], ranks]]
        )
        log_probabilities = self.networks.compute_log_probabilities(inputs, is_candidate)
        log_probability = log_probabilities[
            np.arange(len(indices)), records["action_rank"][indices]
        ]
        ratio = (log_probability - torch.from_numpy(records["log_probability"][indices])).exp()
        objective = (
            torch.min(
                ratio * move_advantages,
                ratio.clamp(1 - _CLIP_RANGE, 1 + _CLIP_RANGE) * move_advantages,
            ).sum()
            / batch_size
        )
        entropy = -(log_probabilities.exp() * log_probabilities).sum() / batch_size
        self.optimizer.zero_grad()
        (value_loss - objective - self._hyperparameters.ent_coef * entropy).backward()
        for network in self.networks.children():
            nn.utils.clip_grad_norm_(network.parameters(), _MAX_GRADIENT_NORM)
        self.optimizer.step()
        return entropy.item(), value_loss.item()
