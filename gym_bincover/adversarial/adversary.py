"""`Adversary`: the curriculum that replays and mutates a policy's worst inputs.

It follows Parker-Holder et al., "Evolving Curricula with Regret-Based Environment Design". Such
methods estimate the regret, which is exact here.
"""

import math
import numbers
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.envs.rewards import compute_target_ratios, parse_target_robustness
from gym_bincover.errors import InputError, format_value, warn
from gym_bincover.evaluation.cases import PredictionArgument, ScenarioOrFile
from gym_bincover.scenarios import SCENARIO_DEFAULT
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.competitive import lower_bounds
from gym_bincover.sources.adversarial_input import AdversarialInput
from gym_bincover.sources.hostile import RandomSource
from gym_bincover.sources.predictions import compute_l1_error
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import jit_no_alloc
from gym_bincover.utils.jit.interpreter import interpretable
from gym_bincover.utils.parsing import (
    NumberLike,
    format_rational,
    is_sequence,
    parse_integer,
    parse_positive,
)

from .input_generator import MAX_STRETCH, ExtendedInputGenerator, LengthDistribution, PredictionMode
from .task import resolve_adversarial_task

PICKLE_FORMAT = 1
_DEFAULT_LENGTHS = (100, 700)
_MIN_VOLUME = 36  # in bins, so that OPT is about 30 or more
_NEW_INPUT_PROBABILITY = 0.35
_UNIFORM_REPLAY_PROBABILITY = 0.1
_FRESH_PROBABILITY = 4 / 7  # among new inputs. The others are mutations
_RATIO_STEP_SIZE = 0.7  # of the exponential moving average of an input's ratio
_GENERATION_BATCH_SIZE = 32
_MAX_PRECOMPUTED_LENGTH = 10_000  # longer inputs are expanded on first use, to save memory
_MAX_EVICTION_NOISE = 0.04  # added to an input's margin when one is chosen for eviction
_MIN_TEMPERATURE = 0.002  # below this, the sampling weights would overflow


@jit_no_alloc
@interpretable()
def _find_quantile_index(weights: FloatArray, fraction: float) -> int:
    """Return the first index at which the cumulative sum reaches `fraction` of the total."""
    total = cumulative = 0.0
    for weight in weights:
        total += weight
    for index in range(len(weights)):
        cumulative += weights[index]
        if cumulative >= fraction * total:
            break
    return index


class ReplayBuffer:
    """Holds the inputs with the lowest margins, and samples them by `exp(−margin / temperature)`.

    Attributes:
        inputs: The stored inputs. There are at most `capacity`.
        margins: Their ratios minus their targets, padded with infinity to the length `capacity`.
    """

    def __init__(self, capacity: int, temperature: float) -> None:
        self.inputs: list[AdversarialInput] = []
        self.margins = np.full(capacity, np.inf)
        self._noisy_margins = self.margins.copy()
        self._indices: dict[AdversarialInput, int] = {}
        self._inputs_by_hash: dict[int, AdversarialInput] = {}
        self.set_temperature(temperature)

    def set_temperature(self, value: float) -> None:
        if (temperature := float(parse_positive(value, "temperature"))) < _MIN_TEMPERATURE:
            raise InputError(f"temperature must be at least {_MIN_TEMPERATURE}, not {value}.")
        self.temperature = temperature
        self._weights = np.array([math.exp(-x / temperature) for x in self.margins.tolist()])

    def sample_input(self, rng: np.random.Generator) -> AdversarialInput:
        return self.inputs[_find_quantile_index(self._weights, rng.random())]

    def generate_input(
        self, generator: ExtendedInputGenerator, rng: RandomSource, fresh_probability: float
    ) -> tuple[AdversarialInput, int | None]:
        """Return a fresh input and None, or a mutation and the index of its parent."""
        if rng.random() < fresh_probability or not self.inputs:
            return generator.sample(rng), None
        index = _find_quantile_index(self._weights, rng.random())
        return generator.mutate(self.inputs[index], rng), index

    def find_duplicate(self, entry: AdversarialInput) -> AdversarialInput | None:
        """Return a stored input with the same items and prediction, unless `entry` is stored."""
        return None if entry in self._indices else self._inputs_by_hash.get(entry.content_hash)

    def record_ratio(
        self, entry: AdversarialInput, ratio: float, target: float, index: int | None = None
    ) -> None:
        """Update the moving average `entry.ratio`, and then call `store`."""
        previous = ratio if entry.ratio is None else entry.ratio
        entry.ratio = previous + _RATIO_STEP_SIZE * (ratio - previous)
        self.store(entry, entry.ratio - target, index)

    def store(self, entry: AdversarialInput, margin: float, index: int | None = None) -> None:
        """Update the margin of a stored input, or insert a new one.

        A new input takes a free slot, or evicts the input at `index` (by default the one with the
        highest margin) if its margin is lower.
        """
        if index is None and (index := self._indices.get(entry)) is None:
            index = int(self._noisy_margins.argmax())
        if index == len(self.inputs):
            self.inputs.append(entry)
        elif (evicted := self.inputs[index]) is not entry:
            if margin + entry.noise >= self._noisy_margins[index]:
                return
            self._indices.pop(evicted, None)  # absent if Ctrl-C interrupted an earlier call
            self._inputs_by_hash.pop(evicted.content_hash, None)
            self.inputs[index] = entry
        self._indices[entry] = index
        self._inputs_by_hash[entry.content_hash] = entry
        self.margins[index] = margin
        self._noisy_margins[index] = margin + entry.noise
        self._weights[index] = math.exp(-margin / self.temperature)

    def get_sorted_inputs(self) -> list[AdversarialInput]:
        """Return the stored inputs by ascending margin."""
        order = self.margins[: len(self.inputs)].argsort(kind="stable")
        return [self.inputs[index] for index in order]


@set_module("gym_bincover")
class Adversary:
    """A `Curriculum` that stores the inputs on which a policy is furthest below its target.

    An input's *margin* is the policy's ratio on it, minus its target under `reward="target"`. `ask`
    returns a fresh input (20 %), a mutation of a stored one (15 %), a uniformly sampled stored one
    (10 %), or else a stored one with a low margin. Inputs with equal items and predictions are
    stored once. It never reads a suite, uses bounded memory, and can be pickled. Not from the
    paper.

    Args:
        scenario: A scenario's name, a `Scenario`, a file or an `Instance`. It defines the problem.
        sizes: Overrides the scenario's sizes.
        threshold: Overrides the scenario's threshold.
        resolution: Round the sizes down, and the threshold up, to multiples of this.
        prediction: None; a fixed one: `"distribution"`, a vector or a file; or `"any"`, to let the
            adversary choose it. The default is the scenario's. A noisy, sampled or function one
            becomes the distribution, with a warning.
        robustness: The target ratio if the prediction is wrong. The default is the scenario's, or
            0.5.
        lengths: The minimum and the maximum input length. The default is (100, 700), or more if a
            bin can hold over ten items. An input of small sizes is lengthened, up to five times, to
            a volume of 36 bins. That volume grows in proportion to the minimum length.
        capacity: The maximum number of stored inputs. Beyond it, the easiest is evicted.
        temperature: A stored input is sampled with a probability proportional to
            `exp(−margin / temperature)`. It is also an attribute, which can be annealed.

    Raises:
        InputError: An argument is invalid.

    Examples:
        >>> import numpy as np
        >>> adversary = Adversary("Hostile10")
        >>> asked = adversary.ask(np.random.default_rng(0))
        >>> adversary.tell(asked, 0.6)
        >>> adversary.worst(1) == [asked], asked.ratio
        (True, 0.6)
    """

    def __init__(
        self,
        scenario: ScenarioOrFile = "BinCover",
        *,
        sizes: Iterable[NumberLike] | None = None,
        threshold: NumberLike | None = None,
        resolution: NumberLike | None = None,
        prediction: PredictionArgument = SCENARIO_DEFAULT,
        robustness: NumberLike | None = None,
        lengths: tuple[int, int] | None = None,
        capacity: int = 400,
        temperature: float = 0.02,
    ) -> None:
        overrides = {"sizes": sizes, "threshold": threshold, "resolution": resolution}
        # The inputs are valid under any lookahead and wrappers, which the environment applies.
        case, task, mode, _, notes = resolve_adversarial_task(
            scenario, prediction, overrides | {"lookahead": 0}, Adversary
        )
        for note in notes:
            warn(note)
        assert case.scenario is not None
        robustness = case.scenario.robustness if robustness is None else robustness
        lengths = _parse_lengths(lengths, task.problem)
        self._configure(task.problem, mode, parse_target_robustness(robustness), lengths)
        capacity = parse_integer(capacity, "capacity")
        limits.check_episode_length(capacity, "capacity")
        self._buffer = ReplayBuffer(capacity, temperature)
        self._pending_inputs: list[AdversarialInput] = []

    def _configure(
        self,
        problem: Problem,
        prediction_mode: PredictionMode,
        robustness: Fraction,
        lengths: tuple[int, int],
    ) -> None:
        self._problem = problem
        self._prediction_mode = prediction_mode
        self._robustness = robustness
        self._lengths = lengths
        min_volume = max(lengths[0] / _get_default_lengths(problem)[0], 1) * _MIN_VOLUME
        length_distribution = LengthDistribution(*lengths, min_volume)
        self._input_generator = ExtendedInputGenerator(
            problem, prediction_mode, length_distribution
        )
        table = get_level_table(problem)
        if prediction_mode is None:  # all inputs have the same target, so its value is arbitrary
            self._targets = (0.5, 0.5)
        elif lower_bounds.is_within_limits(table):
            self._targets = compute_target_ratios(table, robustness)
        else:  # the guarantees of the paper's Hybrid, which hold on any problem
            self._targets = (float(robustness), float(1 - robustness))

    @property
    def temperature(self) -> float:
        return self._buffer.temperature

    @temperature.setter
    def temperature(self, value: float) -> None:
        self._buffer.set_temperature(value)

    def ask(self, rng: np.random.Generator) -> AdversarialInput:
        """Choose the next input.

        Args:
            rng: The source of all randomness.

        Returns:
            An object with `items`, `prediction` and `ratio`, which prints as one short line.

        Raises:
            InputError: `rng` is not a generator.
        """
        if not hasattr(rng, "random"):
            raise InputError(f"rng must be a numpy.random.Generator, not {format_value(rng)}.")
        variate = rng.random()
        if variate < _NEW_INPUT_PROBABILITY or not self._buffer.inputs:
            if not self._pending_inputs:
                self._pending_inputs = self._generate_batch(RandomSource(rng))
            return self._pending_inputs.pop()
        if variate < _NEW_INPUT_PROBABILITY + _UNIFORM_REPLAY_PROBABILITY:
            return RandomSource(rng).choice(self._buffer.inputs)
        return self._buffer.sample_input(rng)

    def _generate_batch(self, rng: RandomSource) -> list[AdversarialInput]:
        """Generate new inputs in a batch, which keeps the code in the CPU cache and is faster."""
        batch = [
            self._buffer.generate_input(self._input_generator, rng, _FRESH_PROBABILITY)[0]
            for _ in range(_GENERATION_BATCH_SIZE)
        ]
        for entry in batch:
            entry.noise = _MAX_EVICTION_NOISE * rng.random()
            if self._lengths[1] <= _MAX_PRECOMPUTED_LENGTH:
                entry.indices_and_counts, entry.content_hash  # noqa: B018  (fills both caches)
        return batch

    def tell(self, asked: AdversarialInput, ratio: float) -> None:
        """Record the ratio to OPT that a policy reached on an input.

        Args:
            asked: The input, as `ask` returned it.
            ratio: A number from 0 to 1.

        Raises:
            InputError: `asked` is not an input on this problem, or `ratio` is out of range.
        """
        if not isinstance(asked, AdversarialInput) or asked.problem != self._problem:
            raise InputError(
                f"asked must be an input that ask returned, not {format_value(asked)}."
            )
        if not (type(ratio) is float or isinstance(ratio, numbers.Real)) or not 0 <= ratio <= 1:
            raise InputError(f"ratio must be a number from 0 to 1, not {format_value(ratio)}.")
        entry = self._buffer.find_duplicate(asked) or asked
        self._buffer.record_ratio(entry, float(ratio), self._targets[entry.is_predicted])
        asked.ratio = entry.ratio

    def worst(self, n: int = 1) -> list[AdversarialInput]:
        """List the stored inputs with the lowest margins.

        Args:
            n: The maximum number of inputs.

        Returns:
            The inputs, worst first. Their `ratio` is the moving average of what `tell` recorded.

        Raises:
            InputError: `tell` was never called on this object.
        """
        if not self._buffer.inputs:
            raise InputError(
                "tell() was never called on this Adversary, so it has no worst inputs. Either its "
                "environments run in worker processes, which have copies of it (use make_vec_env, "
                "or make_vec without vectorization_mode='async'), or no episode has terminated: "
                "tell() is not called after a truncation, as by max_episode_steps."
            )
        return self._buffer.get_sorted_inputs()[: parse_integer(n, "n", minimum=0)]

    def check_environment(self, task: Task, robustness: Fraction | None) -> None:
        """Raise if `task`, or the `robustness` of its reward, differs from the adversary's."""
        if task.problem != self._problem:
            raise InputError(
                f"the adversary is for {self._problem}, and the environment has {task.problem}. "
                "Pass both the same scenario, or the same sizes and threshold."
            )
        mode, vector = self._prediction_mode, task.fixed_prediction
        if task.prediction_label == "source":
            is_compatible = mode is not None
        elif isinstance(mode, np.ndarray):
            is_compatible = vector is not None and not compute_l1_error(mode, vector)
        else:
            is_compatible = mode is None and task.predictor is None
        if not is_compatible:
            label = mode.tolist() if isinstance(mode, np.ndarray) else mode or "none"
            hint = "" if mode is None else ", or pass the environment prediction='source'"
            shared = "the same scenario or prediction"
            if task.reveals_counts and task.prediction_label != "source":
                shared = "the result of scenario.to_adversarial()"
            raise InputError(
                f"the adversary has the prediction {label}, and the environment shows "
                f"{task.prediction_label}. Pass both {shared}{hint}."
            )
        if robustness is not None and robustness != self._robustness:
            raise InputError(
                f"the adversary has robustness {format_rational(self._robustness)}, and the "
                f"environment's reward has {format_rational(robustness)}. Pass both the same "
                "robustness."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Return plain data in a versioned format. "others" has a subclass's attributes."""
        mode, buffer = self._prediction_mode, self._buffer
        base_attributes = Adversary.__static_attributes__  # type: ignore[attr-defined]
        return {
            "format": PICKLE_FORMAT,
            "problem": self._problem,
            "predictions": mode.tolist() if isinstance(mode, np.ndarray) else mode,
            "robustness": self._robustness,
            "lengths": self._lengths,
            "capacity": len(buffer.margins),
            "temperature": buffer.temperature,
            "kept": list(zip(buffer.inputs, buffer.margins.tolist(), strict=False)),
            "made": self._pending_inputs,
            "others": {k: v for k, v in vars(self).items() if k not in base_attributes},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > PICKLE_FORMAT:
            raise InputError("this adversary was pickled by a later release. Upgrade gym-bincover.")
        mode = state["predictions"]
        mode = np.array(mode) if isinstance(mode, list) else mode
        self._configure(state["problem"], mode, state["robustness"], state["lengths"])
        self._buffer = ReplayBuffer(state["capacity"], state["temperature"])
        for entry, margin in state["kept"]:
            self._buffer.store(entry, margin)
        self._pending_inputs = state.get("made", [])
        vars(self).update(state["others"])


def _get_default_lengths(problem: Problem) -> tuple[int, int]:
    factor = min(max(problem.tau_max / 10, 1), 5)  # more items per bin need longer inputs
    return round(factor * _DEFAULT_LENGTHS[0]), round(factor * _DEFAULT_LENGTHS[1])


def _parse_lengths(lengths: Any, problem: Problem) -> tuple[int, int]:
    if lengths is None:
        return _get_default_lengths(problem)
    if not is_sequence(lengths) or len(lengths) != 2:
        raise InputError(
            f"lengths must be two numbers, such as (100, 700), not {format_value(lengths)}."
        )
    min_length = parse_integer(lengths[0], "lengths[0]")
    max_length = parse_integer(lengths[1], "lengths[1]", minimum=min_length)
    limits.check_episode_length(MAX_STRETCH * max_length, "lengths: an input of small sizes")
    return min_length, max_length
