"""Collect PPO rollouts in compiled code, with the shaped reward that `train` learns from."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gym_bincover.core import get_level_table
from gym_bincover.envs import reward_shaping
from gym_bincover.envs.dynamics import offer_item, place_item
from gym_bincover.envs.state import SimulatorState, create_state
from gym_bincover.scenarios.mixture import TrainingEpisode
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray
from gym_bincover.utils.jit.decorators import (
    SpecializedKernel,
    jit_inline,
    jit_internal,
    jit_no_alloc,
    to_int64,
)

from ..features.basic import write_fields
from ..features.extended import N_MOVE_FEATURES, N_STATE_FEATURES, compute_features
from ..features.memory import (
    AgentMemory,
    AgentPlan,
    get_observation,
    make_empty_plan,
    make_memory,
    record_move,
    replan,
    update_memory,
    uses_plan,
)
from ..inference import MLP, score_moves

_UNKNOWN_HORIZON_CREDIT_LOSS = 0.03
# With an unknown horizon, each step is charged the expected loss from ending there, which reduces
# the variance.
_HAZARD, _MIN_HAZARD_LENGTH = 1.0, 25
# With max_open_bins, an action affects only a few bins, so the discount is gamma to this power.
_BOUNDED_SPACE_DISCOUNT_POWER = 2


class TrainingReward(NamedTuple):
    """The fields of `ShapingParameters`, followed by the trainer's additions.

    With a nonzero `hazard`, the credit does not decay: each step is charged the open bins' credit
    times `get_end_probability` instead.
    """

    prices: FloatArray
    credits: FloatArray
    mean_size: float
    max_open_bins: int
    scale: float
    hazard: float  # the probability that the episode ends now, times the items placed; or 0
    discount: float
    is_plan_exact: bool  # whether the prediction is exact and open bins are unlimited
    group: int  # equal for episodes with a similar reward variance


@jit_inline
def get_credit_fraction(reward: TrainingReward, n_remaining: int, n_open: int) -> float:
    """Return the fraction of their credit that `n_open` bins keep, with `n_remaining` items."""
    if reward.hazard:
        return 1.0
    return reward_shaping.compute_credit_decay(
        reward.mean_size, reward.max_open_bins, n_remaining, n_open
    )


@jit_inline
def get_end_probability(reward: TrainingReward, placed: int) -> float:
    """Return the modeled probability that the episode ends after `placed` items."""
    return reward.hazard / max(placed, _MIN_HAZARD_LENGTH)


def make_training_reward(episode: TrainingEpisode, credit: float, gamma: float) -> TrainingReward:
    max_open_bins = episode.rules.max_open_bins
    hazard = _HAZARD if episode.is_random_order and not episode.horizon_known else 0.0
    if not episode.horizon_known and not hazard:
        credit -= _UNKNOWN_HORIZON_CREDIT_LOSS
    parameters = reward_shaping.compute_shaping_parameters(
        episode.problem, max_open_bins, episode.probabilities, credit
    )
    group = episode.horizon_known + 2 * episode.is_random_order
    if parameters.max_open_bins:
        return TrainingReward(
            *parameters, hazard, gamma**_BOUNDED_SPACE_DISCOUNT_POWER, False, group + 4
        )
    counts = np.bincount(episode.items, minlength=len(episode.probabilities))
    prediction = episode.prediction
    is_exact = prediction is not None and np.allclose(prediction * len(episode.items), counts)
    return TrainingReward(*parameters, hazard, gamma, is_exact and max_open_bins is None, group)


# The policy samples from its best `TOP_K` moves, which bounds the cost of an update on any problem.
TOP_K = 6
_MAX_SCORE_GAP = 7.0  # a move this far below the best is too unlikely to record
# Deviating from an exact plan costs bins only at the episode's end, so it is penalized at once.
_OFF_PLAN_PENALTY = 0.15


class PrivilegedFeatures(NamedTuple):
    """The critic's extra inputs, which the agent never sees."""

    remaining: float
    credit_decay: float
    open_credit: float
    open_credit_lost: float
    scale: float
    is_bounded: float
    is_plan_exact: float


# The critic reads the state, the best move, a weighted sum of moves, and `PrivilegedFeatures`.
_PRIVILEGED_OFFSET = N_STATE_FEATURES + 2 * N_MOVE_FEATURES
N_CRITIC_FEATURES = _PRIVILEGED_OFFSET + len(PrivilegedFeatures._fields)

_STEP_DTYPE = np.dtype(
    [(name, np.float32) for name in ("log_probability", "reward", "scale", "discount")]
    + [(name, np.int32) for name in ("n_moves", "action_rank", "group")]
)


class RolloutBuffer(NamedTuple):
    """The recorded steps. The leading axes are the environment, in a batch, and the step."""

    moves: Array  # [..., rank among the best moves, feature]
    critic_inputs: Array  # begin with the state's features
    records: Array  # of `_STEP_DTYPE`. The discount is 0 at the end of an episode


class _EpisodeBuffers(NamedTuple):
    items: IndexArray
    horizon_known: bool
    open_credit: FloatArray  # one element: the open bins' credit, before decay
    scores: Array
    scratch: FloatArray


def make_rollout_buffer(n_envs: int, n_steps: int) -> RolloutBuffer:
    return RolloutBuffer(
        np.zeros((n_envs, n_steps, TOP_K, N_MOVE_FEATURES), np.float32),
        np.zeros((n_envs, n_steps, N_CRITIC_FEATURES), np.float32),
        np.zeros((n_envs, n_steps), _STEP_DTYPE),
    )


@jit_internal
def _sample_move(
    memory: AgentMemory,
    scores: Array,
    scratch: FloatArray,
    uniform: float,
    rollout: RolloutBuffer,
    step: int,
) -> int:
    """Record the best moves, and return the index of the one that `uniform` samples."""
    record = rollout.records[step]
    n_moves = min(len(scores), TOP_K)
    move_indices = scratch[0]
    weights = scratch[1]
    max_score = scores[scores.argmax()]
    total = 0.0
    for rank in range(n_moves):
        move_index = scores.argmax()
        if scores[move_index] < max_score - _MAX_SCORE_GAP:
            n_moves = rank
            break
        move_indices[rank], weights[rank], scores[move_index] = (
            move_index,
            np.exp(scores[move_index] - max_score),
            -np.inf,
        )
        total += weights[rank]
        for i in range(N_MOVE_FEATURES):
            rollout.moves[step, rank, i] = memory.moves[move_index, i]
    rank = 0
    cumulative_weight = weights[0]
    while rank + 1 < n_moves and cumulative_weight < uniform * total:
        rank += 1
        cumulative_weight += weights[rank]
    record["n_moves"] = n_moves
    record["action_rank"] = rank
    record["log_probability"] = np.log(weights[rank] / total)
    return to_int64(move_indices[rank])


@jit_internal
def _write_critic_inputs(
    memory: AgentMemory, state: SimulatorState, n_allowed: int, best_move: Array, out: Array
) -> None:
    for i in range(N_STATE_FEATURES):
        out[i] = memory.state[i]
    sums = out[N_STATE_FEATURES + N_MOVE_FEATURES : _PRIVILEGED_OFFSET]
    for i in range(N_MOVE_FEATURES):
        out[N_STATE_FEATURES + i] = best_move[i]
        sums[i] = 0
    per_bin = 1 / (
        4 + state.rule_state[0]["n_open"] / 2 + 2 * np.sqrt(state.rule_state[0]["n_open"])
    )
    for move_index in range(n_allowed):
        weight = np.float32(per_bin * state.open_bins[0, memory.allowed[move_index]])
        for i in range(N_MOVE_FEATURES):
            sums[i] += weight * memory.moves[move_index, i]


@jit_internal
def _compute_privileged_features(
    state: SimulatorState, reward: TrainingReward, n_remaining: int, open_credit: float
) -> PrivilegedFeatures:
    n_open = state.rule_state[0]["n_open"]
    return PrivilegedFeatures(
        np.log(n_remaining) / 2 - 2.5,
        2 * np.sqrt(1 - get_credit_fraction(reward, n_remaining, n_open)),
        np.log1p(abs(open_credit)),
        min(
            2 * abs(open_credit) * (1 - get_credit_fraction(reward, n_remaining // 2, n_open)), 5.0
        ),
        np.log(reward.scale) / 2 + 1,
        1.0 * (state.rule_state[0]["max_open_bins"] > 0),
        1.0 * reward.is_plan_exact,
    )


@jit_internal
def _compute_off_plan_penalty(memory: AgentMemory, n_allowed: int, level: int) -> float:
    max_demand = 0.0
    for allowed_level in memory.allowed[: n_allowed * uses_plan(memory)]:
        max_demand = max(max_demand, min(memory.demand[allowed_level], 1.0))
    return float(_OFF_PLAN_PENALTY * max(max_demand - memory.demand[level], 0.0))


@jit_no_alloc
def _collect_steps(
    network: MLP,
    memory: AgentMemory,
    plan: AgentPlan,
    state: SimulatorState,
    reward: TrainingReward,
    buffers: _EpisodeBuffers,
    uniforms: FloatArray,
    rollout: RolloutBuffer,
    first_step: int,
) -> int:
    """Run until `rollout` is full, the episode ends or a plan is due. Return the next step."""
    items, horizon_known, open_credit, scores, scratch = buffers
    progress = state.progress[0]
    rule_state = state.rule_state[0]
    for step in range(first_step, len(uniforms)):
        n_remaining = len(items) - progress["placed"]
        if n_remaining == 0:
            return step
        offer_item(state, 0, to_int64(items[len(items) - n_remaining]))
        obs = get_observation(state, n_remaining * horizon_known)
        if update_memory(memory, plan, obs):
            return step
        n_allowed = compute_features(memory, plan, obs)
        record = rollout.records[step]
        previous_credit = open_credit[0]
        score_moves(network, memory.state, memory.moves[:n_allowed], scores)
        move_index = _sample_move(
            memory, scores[:n_allowed], scratch, uniforms[step], rollout, step
        )
        level = memory.allowed[move_index]
        critic_inputs = rollout.critic_inputs[step]
        _write_critic_inputs(memory, state, n_allowed, rollout.moves[step, 0], critic_inputs)
        write_fields(
            _compute_privileged_features(state, reward, n_remaining, previous_credit),
            critic_inputs,
            _PRIVILEGED_OFFSET,
        )
        previous_potential = previous_credit * get_credit_fraction(
            reward, n_remaining, rule_state["n_open"]
        )
        penalty = (
            _compute_off_plan_penalty(memory, n_allowed, level) if reward.is_plan_exact else 0.0
        )

        covered = place_item(state, 0, level)[1] == 0
        record_move(memory, plan, obs.item, level)
        open_credit[0] += reward.credits[rule_state["last_to"]] - reward.credits[level]
        gain = (
            open_credit[0] * get_credit_fraction(reward, n_remaining - 1, rule_state["n_open"])
            - previous_potential
        )
        penalty += open_credit[0] * get_end_probability(reward, progress["placed"])
        record["reward"] = covered - reward.prices[obs.item] + gain - penalty
        record["group"] = reward.group
        record["scale"] = reward.scale
        record["discount"] = reward.discount * (n_remaining > 1)
    return len(uniforms)


class RolloutWorker:
    """Runs the consecutive episodes of one environment."""

    def __init__(
        self,
        episodes: Iterator[TrainingEpisode],
        make_reward: Callable[[TrainingEpisode], TrainingReward],
        version: int,
    ) -> None:
        self._version = version
        self._episodes = episodes
        self._make_reward = make_reward
        self._kernel = SpecializedKernel(_collect_steps)
        self._start_episode()

    def _start_episode(self) -> None:
        self._episode = episode = next(self._episodes)
        table = get_level_table(episode.problem)
        known_length = len(episode.items) * episode.horizon_known
        widths = (N_STATE_FEATURES, N_MOVE_FEATURES)
        self._memory = make_memory(
            episode.problem, episode.prediction, known_length, widths, self._version
        )
        self._plan, self._reward = make_empty_plan(), self._make_reward(episode)
        self._state = create_state(table, episode.rules)
        self._buffers = _EpisodeBuffers(
            np.array(episode.items, np.int32),
            bool(episode.horizon_known),
            np.zeros(1),
            np.zeros(table.n_levels, np.float32),
            np.zeros((2, TOP_K)),
        )

    def collect(self, network: MLP, uniforms: FloatArray, rollout: RolloutBuffer) -> None:
        """Fill `rollout`, sampling each move with one of `uniforms`."""
        n_steps = 0
        while n_steps < len(uniforms):
            agent = (network, self._memory, self._plan)
            arguments = (
                *agent,
                self._state,
                self._reward,
                self._buffers,
                uniforms,
                rollout,
                n_steps,
            )
            n_steps = self._kernel(*arguments)
            progress = self._state.progress[0]
            problem = self._episode.problem
            if progress["placed"] == len(self._episode.items):
                self._start_episode()
            elif n_steps < len(uniforms):
                bins = self._state.open_bins[0]
                self._plan = replan(problem, self._memory, self._plan, int(progress["item"]), bins)
