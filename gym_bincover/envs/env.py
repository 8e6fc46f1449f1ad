"""`BinCoverEnv`, the environment that `gymnasium.make` returns."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from gym_bincover.core import Problem
from gym_bincover.errors import InputError, format_value
from gym_bincover.scenarios import RENDER_MODES, Scenario, ScenarioLike, resolve_scenario
from gym_bincover.scenarios.presets import GENERIC_NAME
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import specialize

from .batch_simulator import BatchSimulator
from .dynamics import step_single
from .observations.base import parse_action
from .scenario_wrapper import check_no_wrappers
from .spec import ScenarioSpecDescriptor

RENDER_FPS = 8
_ENV_INDICES = np.zeros(1, dtype=np.int64)  # the simulator is a batch of one


@set_module("gym_bincover")
class BinCoverEnv(gymnasium.Env[Any, Any]):
    """Online bin covering.

    Items arrive one at a time, and every placement is final. A bin is covered, and is removed, once
    its items sum to the threshold. The objective is to maximize the number of covered bins.

    Bins with the same total are interchangeable, so the state counts the open bins per *level*: a
    total in `problem.levels`. Below, L is the number of levels and k is the number of sizes.

    ## Actions

    `Discrete(L)`. Action `a` puts the item into the fullest open bin at or below
    `problem.levels[a]`, or into a new bin if there is none. So 0 opens a bin, and L − 1 is Dual
    Next Fit. Every action is valid; the mask removes the duplicates, and what a rule forbids.

    ## Rules

    With `max_open_bins` open, an action that would open another bin uses the emptiest instead.
    Under a `shield`, an action that would risk the guarantee uses the fullest bin instead, so that
    ALG ≥ shield · OPT − shield − shield_slack on every prefix of every input, for any actions.

    ## Observations

    | Key           | Shape | dtype   | Content                                                    |
    |---------------|-------|---------|------------------------------------------------------------|
    | `item`        | ()    | int64   | The item to place, as an index into the sizes; k when none |
    | `open_bins`   | (L,)  | int32   | The open bins at each level                                |
    | `action_mask` | (L,)  | int8    | 1 for a new bin and each open level, if the rules allow it |
    | `seen`        | (k,)  | int32   | The items placed so far, by size                           |
    | `remaining`   | (1,)  | int32   | The items left, this one included. If `horizon_known`      |
    | `prediction`  | (k,)  | float64 | The predicted frequencies. If there is a `prediction`      |
    | `margin`      | (1,)  | float64 | The shield's unused budget, in bins. If `shield`           |
    | `upcoming`    | (d,)  | int64   | The next d items, as `item` is. If `lookahead` is d        |

    With `view="bins"` and `max_open_bins=K`, the action is an index into the K bins, fullest first
    and empty ones last. The observation is one float32 vector, in fractions of the threshold: the
    item; the K totals; the K totals after the item, or 0 where it covers; K flags for whether it
    covers; the K fractions of the item that would be excess; and the time left, the margin, the
    prediction and the upcoming items (−1 past the end), where the levels view has them.

    With `view="moves"`, the action is a row of a ranked shortlist of moves, and the observation is
    one float32 vector with 24 columns for each row. Its spaces are the same on every problem.

    With `observation="shares"`, the actions are levels, and the observation is one float32 vector.
    With n the items so far, this one included, it has: the item, one-hot; the mask;
    `4·open_bins/n`; `2·seen/n`, with this item; any `2·prediction`; and `1/√min(n, 9)`.

    ## Rewards

    By default 1/OPT for each covered bin, where OPT is the maximum that the episode's items can
    cover. The return is then the ratio to OPT. If OPT is 0, the terminal reward is 1. With
    `horizon_known=False`, 1/OPT would reveal the future. The reward per covered bin is then
    `threshold / (1000 · mean(sizes))`, at most 1, and the last step adds the rest of the ratio.

    For training, `reward="shaped"` penalizes a move's waste immediately. The return is
    factor · (covered − constant), where no action changes the positive factor or the constant.
    This identity holds only for a terminated episode. The return of a truncated episode includes
    the potential of its open bins, so set `n_items` instead of a time limit.

    `reward="target"` is `−(8·min(ratio − target − 0.05, 0))²` at the end. With ρ the lower bound
    of `competitive_bounds` and R the `robustness`, the target is ρ without a prediction,
    `1 − R·(1 − ρ)/ρ` where the prediction equals the episode's frequencies, and R otherwise.

    ## Starting state and episode end

    No bin is open at the start. A seed fixes the items, whatever the prediction, reward or actions.
    The last item terminates the episode. That step's `info` has `covered` and, unless the reward is
    `"count"`, `opt`, `opt_exact` and `ratio`.

    Args:
        scenario: A `Scenario`, its name or its TOML file, which the other arguments override. The
            id sets it.
        sizes: The sizes that items can have, as for `Problem`.
        threshold: The total that covers a bin.
        resolution: Round the sizes down, and the threshold up, to multiples of this.
        n_items: The length of an episode: 1000 by default.
        probabilities: The probability of each size, for independent draws.
        items: Replaces `n_items` and `probabilities`: a sequence of sizes, a source from
            `gym_bincover.sources`, a function `rng -> sequence`, or a `Curriculum`.
        prediction: The predicted frequencies of the sizes, for the observation. None;
            `"exact"`, this episode's; `"distribution"`, the mean over all episodes; `"noisy:0.2"`,
            at that L1 distance from exact; `"sampled:200"`, counted from that many draws;
            `"source"`, that of a `Hostile` or a `Curriculum`; a vector; or a function
            `(exact frequencies, rng) -> vector`.
        horizon_known: Whether the observation has `remaining`.
        max_open_bins: The maximum number of open bins. None removes a scenario's limit.
        shield: The fraction of OPT to guarantee. 0.5 is possible on every problem.
        shield_slack: The guarantee's additive loss in bins, for more freedom at the start.
        lookahead: The number of upcoming items in the observation, up to 64.
        view: `"levels"`; `"moves"`, recommended for an MLP policy; or `"bins"`, which needs
            `max_open_bins`. The last two are always one vector.
        n_moves: The rows of the moves view: 8 by default, and from 2 to 256.
        reward: `"normalized"`; `"terminal"`, the same total at the last step; `"count"`, 1 per
            bin, for which OPT is never solved; `"shaped"`; or `"target"`.
        robustness: The target of `reward="target"` where the prediction is wrong: 0.5 by default.
        observation: `"dict"`; `"flat"`, one float32 vector of the keys in order, with items
            one-hot and counts as `log1p`; or `"shares"`, which suits any length of episode.
        strict: Whether a masked action raises.
        render_mode: None, `"rgb_array"`, `"ansi"` or `"human"`.
        wrappers: Callables from an environment to an environment, innermost first, in place of the
            scenario's. `gymnasium.make` applies them. Calling this class with any is an error.

    Attributes:
        problem: The `Problem`, with the sizes and the levels.

    Raises:
        InputError: An argument is invalid.
        TypeError: An argument is unknown.

    Examples:
        >>> arguments = {"sizes": [2, 3], "threshold": 5, "items": [2, 3]}
        >>> env = gymnasium.make("gym_bincover/BinCover-v0", **arguments)
        >>> obs, info = env.reset(seed=0)
        >>> obs, reward, terminated, truncated, info = env.step(0)  # 2 opens a bin
        >>> env.unwrapped.problem.levels, obs["open_bins"].tolist()
        ((0, 2, 3, 4), [0, 1, 0, 0])
        >>> env.step(1)[1:]  # 3 joins the bin at level 2, and covers it
        (1.0, True, False, {'covered': 1, 'opt': 1, 'opt_exact': True, 'ratio': 1.0})
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012
    spec = ScenarioSpecDescriptor()

    @limits.convert_memory_error
    def __init__(self, *, scenario: ScenarioLike = GENERIC_NAME, **overrides: Any) -> None:
        scenario = resolve_scenario(scenario, overrides, caller=BinCoverEnv)
        check_no_wrappers(scenario.wrappers, "BinCoverEnv() is unwrapped", "Use gymnasium.make.")
        self._configure(scenario)

    def _configure(self, scenario: Scenario) -> None:
        self._scenario = scenario
        simulator = BatchSimulator.from_scenario(1, scenario)
        self.observation_space = simulator.view.build_space()
        self.action_space = gymnasium.spaces.Discrete(simulator.n_actions)
        self._set_simulator(simulator)

    @limits.convert_memory_error
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: Determines the items of this episode and of the later ones.
            options: For this episode only: `items`, `prediction`, or `start`. `start` is a dict
                observation of the same problem to begin from. The later items are sampled anew.

        Returns:
            The first observation, and an empty `info`.
        """
        super().reset(seed=seed)
        simulator = self._simulator
        simulator.reset(_ENV_INDICES, [self.np_random], parse_reset_options(options))
        self._remaining = int(simulator.state.progress["remaining"][0])
        self._bin_reward = float(simulator.reward.per_bin[0])
        if self.render_mode == "human":
            self.render()
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Place the current item.

        Args:
            action: An integer in the action space.

        Returns:
            The observation, the reward, `terminated` (after the last item), False, and `info`.

        Raises:
            InputError: `action` is outside the space, or masked under `strict`. Nothing changes.
            ResetNeeded: The episode has terminated, or has not started.
        """
        simulator = self._simulator
        if not self._remaining:
            raise ResetNeeded("step() was called after the episode's end, or before reset().")
        if type(action) is not int or not 0 <= action < self._n_actions:
            action = parse_action(action, self._n_actions)
        if self._fast_path is None:
            reward = simulator.step(np.array([action], dtype=np.int64))[0].item()
        else:  # the same step without batch arrays, which is three times as fast
            step_kernel, decode_action, write_step_rewards, update_observer = self._fast_path
            level = decode_action(action) if decode_action else action
            reward = step_kernel(simulator.state, simulator.items, level, self._bin_reward)
            if write_step_rewards:
                write_step_rewards(simulator.state, simulator.items, self._reward_buffer)
                reward = self._reward_buffer.item()
            if update_observer:
                update_observer()
        self._remaining -= 1
        if self.render_mode == "human":
            self.render()
        if self._remaining:
            return self._observe(), reward, False, False, {}
        final_reward, batch_info = simulator.reward.finish_episodes(simulator.state, _ENV_INDICES)
        info = {key: values.item() for key, values in batch_info.items()}
        simulator.feedback_queue.enqueue(_ENV_INDICES, batch_info)
        simulator.feedback_queue.flush()
        return self._observe(), reward + final_reward.item(), True, False, info

    def get_observation(self) -> Observation:
        """Return a copy of the current dict observation, whatever `view` and `observation` are."""
        if not self._simulator.reset_count:
            raise ResetNeeded("get_observation() was called before reset().")
        return self._simulator.get_observation(0)

    def action_masks(self) -> Array:
        """Return the action mask as booleans, as sb3-contrib expects."""
        return np.asarray(self._simulator.observer.get_action_masks()[0])

    def render(self) -> Any:
        """Return an RGB array or text, or draw in a window, according to `render_mode`."""
        if not self.render_mode:
            gymnasium.logger.warn("render() needs an environment made with a render_mode.")
            return None
        return self._simulator.viewers[0].render(RENDER_FPS)

    def close(self) -> None:
        """Close the window, if there is one."""
        for viewer in self._simulator.viewers:
            viewer.close()

    def _set_simulator(self, simulator: BatchSimulator) -> None:
        self._simulator = simulator
        self.problem: Problem = simulator.task.problem
        self.render_mode = simulator.render_mode
        self._n_actions = simulator.n_actions
        self._remaining = 0
        self._bin_reward = 0.0
        self._reward_buffer = np.zeros(1)
        self._bind_step_functions()

    def _bind_step_functions(self) -> None:
        """Cache the functions that `step` calls, to avoid attribute lookups."""
        simulator = self._simulator
        hooks = simulator.observer.build_single_env_hooks()
        self._observe = hooks.observe if hooks else lambda: simulator.observer.observe()[0]
        self._fast_path = None
        if hooks and not (self.render_mode or simulator.strict or simulator.task.rules.lookahead):
            kernel = specialize(step_single, simulator.state, simulator.items, 0, 0.0)
            write_step_rewards = simulator.reward.write_step_rewards
            self._fast_path = (kernel, hooks.decode_action, write_step_rewards, hooks.update)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fast_path": None, "_observe": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind_step_functions()


def create_base_env(scenario: Scenario) -> BinCoverEnv:
    """Create the environment of `scenario`, whose wrappers the caller must apply."""
    env = BinCoverEnv.__new__(BinCoverEnv)
    env._configure(scenario)  # noqa: SLF001
    return env


def get_simulator(env: Any) -> BatchSimulator:
    """Return the simulator of an unwrapped `BinCoverEnv`."""
    return env._simulator  # type: ignore[no-any-return]  # noqa: SLF001


def parse_reset_options(options: object) -> dict[str, Any]:
    """Return a copy of the `options` of `reset`, so that the caller's dict never changes."""
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict or None, not {format_value(options)}.")
    return dict(options or {})
