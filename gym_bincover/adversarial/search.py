"""Find a fixed policy's worst inputs: first on a suite, and then by an evolutionary search."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.evaluation.runner import PolicyRunner
from gym_bincover.scenarios import get_scenario
from gym_bincover.scenarios.presets import ADVERSARIAL_SCENARIOS
from gym_bincover.solvers.competitive.upper_bounds import get_noncovering_sizes
from gym_bincover.sources.adversarial_input import (
    AdversarialInput,
    Phase,
    Phases,
    motifs_to_phases,
    runs_to_phases,
)
from gym_bincover.sources.hostile import RandomSource
from gym_bincover.utils.arrays import FloatArray

from .adversary import ReplayBuffer
from .input_generator import ExtendedInputGenerator, LengthDistribution, PredictionMode
from .suites import VALIDATION_SUITE, SuiteName, find_next_fit_worst_inputs
from .trials import (
    Trial,
    detect_randomness,
    estimate_mean_ratios,
    get_ratio,
    prepare_trials,
    run_single_trial,
    run_trials,
)

# Trials by ascending ratio. The key is `is_predicted`: whether the prediction error is zero.
type RankedTrials = dict[bool, list[Trial]]
type ProgressCallback = Callable[[float], object]  # receives the fraction of the work just done

DEFAULT_SEARCH_STEPS = 400
_N_INITIAL_SUITE_INPUTS = 12
# The values at the start and at the end of the search.
_TEMPERATURES = (0.03, 0.004)
_FRESH_PROBABILITIES = (0.55, 0.05)
# Successive halving for a stochastic policy, as (inputs, rollouts per input). Every round has new
# rollouts, so the noise that selected an input does not bias its score.
_HALVING_ROUNDS = ((40, 6), (6, 30), (1, 100))
_VALIDATION_HALVING_ROUNDS = ((10, 16),)
_N_CANDIDATES = _HALVING_ROUNDS[0][0]
_N_RANDOMNESS_CHECKS = 8
_N_TREE_ROLLOUTS = 64


class SearchBudget(NamedTuple):
    """The work that `search_steps` allows, for consistency and for robustness separately.

    Attributes:
        lengths: The distribution of input lengths.
        n_episodes: The total number of episodes. 0 disables the search.
        batch_size: The number of episodes per generation.
        capacity: The population size.
    """

    lengths: LengthDistribution
    n_episodes: int
    batch_size: int
    capacity: int

    @classmethod
    def for_tradeoff(cls, steps: int, n_items: int, min_opt: int = 0) -> Self:
        """Return a budget that is equal for all policies, with OPT about as in the suite."""
        lengths = LengthDistribution(n_items, 4 * n_items, n_items / 2, 4 * n_items, min_opt)
        return cls(lengths, 8 * steps, 200, 100)

    @classmethod
    def for_worst_case(cls, steps: int, n_items: int, is_batched: bool, min_opt: int = 0) -> Self:
        """Return a budget with more episodes if `is_batched`, since a batch costs about one."""
        lengths = LengthDistribution(n_items, n_items, 0, n_items, min_opt)
        if is_batched:
            return cls(lengths, 8 * steps, 80, 40)
        return cls(lengths, 5 * steps // 4, 2, 12)


class SearchPlan(NamedTuple):
    """The inputs to score a policy on, and the search that follows.

    Attributes:
        suite: The inputs of the suite `suite_name`, with their optima.
        tree: The inputs that prove the upper bound, with their optima.
        measures_consistency: Whether inputs with zero prediction error get a separate search,
            and every ratio is recorded. If False, an episode stops once it cannot be the worst.
    """

    suite_name: SuiteName
    prediction_mode: PredictionMode
    suite: Sequence[Trial]
    budget: SearchBudget
    tree: Sequence[Trial] = ()
    measures_consistency: bool = True


class SearchResult(NamedTuple):
    """The outcome of `find_worst_trials`.

    Attributes:
        consistency: The worst trial with zero prediction error. Without one, `robustness`.
        robustness: The worst trial of all.
        trials: The latest trial of every suite input, tree input and finalist of the search.
    """

    consistency: Trial
    robustness: Trial
    trials: list[Trial]


def find_worst_trials(
    runner: PolicyRunner, plan: SearchPlan, on_progress: ProgressCallback = lambda fraction: None
) -> SearchResult:
    """Run the suite, the tree and the search of `plan`, and return the worst trials."""
    is_validation = plan.suite_name == VALIDATION_SUITE
    suite_weight = 0.3 if plan.budget.n_episodes else 1
    trials = _run_suite(runner, plan, lambda fraction: on_progress(suite_weight * fraction))
    candidates = sorted(trials, key=get_ratio)[
        : None if plan.measures_consistency else _N_CANDIDATES
    ]
    ranked = {
        is_predicted: group[:_N_CANDIDATES]
        for is_predicted in (True, False)
        if (group := [trial for trial in candidates if trial.input.is_predicted is is_predicted])
    }
    if is_validation:  # it runs during training, so only the shortest inputs are repeated
        by_length = sorted(trials, key=lambda trial: trial.input.length)
        detect_randomness(runner, by_length[:_N_RANDOMNESS_CHECKS])
    else:
        for group in ranked.values():
            detect_randomness(runner, group[:: -(-len(group) // _N_RANDOMNESS_CHECKS)])
    rounds = _VALIDATION_HALVING_ROUNDS if is_validation else _HALVING_ROUNDS
    ranked = _rank_by_mean(runner, ranked, rounds)
    finalists = [group[0] for group in ranked.values()]
    finalists += [_run_tree_trial(runner, trial) for trial in plan.tree]
    trials += itertools.chain(*ranked.values())
    if plan.budget.n_episodes:
        initial = (
            ranked if plan.measures_consistency else {False: ranked.get(False) or ranked[True]}
        )
        ranked = _run_search(
            runner, plan, initial, lambda fraction: on_progress((1 - suite_weight) * fraction)
        )
        finalists += [group[0] for group in _rank_by_mean(runner, ranked, _HALVING_ROUNDS).values()]

    worst = min(finalists, key=get_ratio)
    predicted = (trial for trial in finalists if trial.input.is_predicted)
    worst_predicted = min(predicted, key=get_ratio, default=worst)
    consistency = robustness = _replay_trial(runner, worst)
    if plan.measures_consistency and worst_predicted is not worst:
        consistency = _replay_trial(runner, worst_predicted)
    latest = {
        (trial.input.phases, id(trial.input.prediction)): trial for trial in trials + finalists
    }
    return SearchResult(consistency, robustness, list(latest.values()))


def _run_suite(
    runner: PolicyRunner, plan: SearchPlan, on_progress: ProgressCallback
) -> list[Trial]:
    reads_prediction = runner.policy.capabilities.reads_prediction or bool(runner.task.wrappers)

    def get_key(trial: Trial) -> int:
        """Inputs with the same items are run once, unless the prediction may be read."""
        return id(trial if reads_prediction else trial.input.phases)

    distinct = list({get_key(trial): trial for trial in plan.suite}.values())
    n_items = sum(trial.input.length for trial in distinct)

    def run_group(group: list[Trial], n_lowest: int | None) -> list[Trial]:
        return run_trials(runner, group, lambda length: on_progress(length / n_items), n_lowest)

    if not plan.measures_consistency:
        return run_group(distinct, _N_CANDIDATES)
    results = zip(distinct, run_group(distinct, None), strict=True)
    covered = {get_key(trial): result.covered for trial, result in results}
    return [trial._replace(covered=covered[get_key(trial)]) for trial in plan.suite]


def _rank_by_mean(
    runner: PolicyRunner, ranked: RankedTrials, rounds: Sequence[tuple[int, int]]
) -> RankedTrials:
    """If the policy is stochastic, rank the worst trials again by their mean ratios."""
    for n_inputs, n_rollouts in rounds if runner.is_random else ():
        selected = [trial for group in ranked.values() for trial in group[:n_inputs]]
        means = iter(estimate_mean_ratios(runner, selected, n_rollouts))
        ranked = {
            key: sorted((next(means) for _ in group[:n_inputs]), key=get_ratio) + group[n_inputs:]
            for key, group in ranked.items()
        }
    return ranked


def _run_tree_trial(runner: PolicyRunner, trial: Trial) -> Trial:
    """Run an input of the upper bound's tree, in a batch that has only copies of it.

    The tree's inputs then have common prefixes even for a policy that reads the whole batch.
    """
    if runner.is_random:
        return estimate_mean_ratios(runner, [trial], _N_TREE_ROLLOUTS)[0]
    results = run_trials(runner, [trial] * (_N_TREE_ROLLOUTS if runner.is_batched else 1))
    if len({result.covered for result in results}) == 1:
        return results[0]
    return results[0]._replace(mean=float(np.mean([result.ratio for result in results])))


def _replay_trial(runner: PolicyRunner, trial: Trial) -> Trial:
    """Run the episode that a saved file replays. If its score differs, `mean` is the old one."""
    replay = run_single_trial(runner, trial)
    is_reproduced = trial.mean is None and replay.covered == trial.covered
    return replay if is_reproduced else replay._replace(mean=trial.ratio)


class SearchPopulation:
    """The inputs of an evolutionary search against a fixed policy, ranked by their ratios.

    A mutation can replace only its parent. Otherwise near-copies of one hard input would fill the
    buffer, and evict the inputs that are a few mutations away from a lower ratio.

    Args:
        generator: Samples and mutates the inputs.
        capacity: The population size.
        is_stochastic: Whether the policy is. Only then is a stored input worth running again.
    """

    def __init__(
        self, generator: ExtendedInputGenerator, capacity: int, is_stochastic: bool
    ) -> None:
        self.buffer = ReplayBuffer(capacity, _TEMPERATURES[0])
        self._generator = generator
        self._new_input_probability = 0.9 if is_stochastic else 1
        self._parent_indices: dict[AdversarialInput, int | None] = {}
        self.anneal(0)

    def anneal(self, progress: float) -> None:
        """Lower the temperature and the rate of fresh inputs. `progress` runs from 0 to 1."""
        start, end = _TEMPERATURES
        self.buffer.set_temperature(start ** (1 - progress) * end**progress)
        start, end = _FRESH_PROBABILITIES
        self._fresh_probability = start * (1 - progress) + end * progress

    def ask(self, rng: np.random.Generator) -> AdversarialInput:
        if rng.random() >= self._new_input_probability and self.buffer.inputs:
            return self.buffer.sample_input(rng)
        child, parent_index = self.buffer.generate_input(
            self._generator, RandomSource(rng), self._fresh_probability
        )
        self._parent_indices[child] = parent_index
        return child

    def tell(self, candidate: AdversarialInput, ratio: float) -> None:
        self.buffer.record_ratio(candidate, ratio, 0.0, self._parent_indices.pop(candidate, None))

    def get_ratio_cutoff(self, candidate: AdversarialInput) -> float:
        """Return the ratio at or above which `candidate` would not change the population."""
        if candidate.ratio is not None:
            return 1
        index, margins = self._parent_indices.get(candidate), self.buffer.margins
        return float(margins.max() if index is None else margins[index])


def _run_search(
    runner: PolicyRunner, plan: SearchPlan, initial: RankedTrials, on_progress: ProgressCallback
) -> RankedTrials:
    """Evolve one population for every key of `initial`, and return their final trials.

    The population under the key True has only inputs with zero prediction error. The populations
    share their batches.
    """
    problem, budget, mode = runner.task.problem, plan.budget, plan.prediction_mode
    is_validation = plan.suite_name == VALIDATION_SUITE
    rng = np.random.default_rng([runner.seed, 5, is_validation])
    lengths = budget.lengths
    seeds = [
        (trial.input.phases, trial.input.prediction)
        for group in initial.values()
        for trial in group[:_N_INITIAL_SUITE_INPUTS]
    ]
    if not is_validation:
        seeds += _generate_known_inputs(problem)
        if isinstance(mode, str):
            seeds.append(_build_misleading_input(problem))
        elif mode is None and _is_benchmark_problem(problem):
            # Published scores depend on these inputs. On Hostile50, a few have just under 50 bins.
            lengths = lengths._replace(min_opt=0)

    populations, queues, seed_rng = {}, {}, RandomSource(rng)
    for key in initial:
        generator = ExtendedInputGenerator(problem, mode, lengths, only_predicted=key)
        populations[key] = SearchPopulation(generator, budget.capacity, runner.is_random)
        queues[key] = iter([generator.adapt(*seed, seed_rng) for seed in seeds])
    n_episodes = max(budget.n_episodes, len(seeds))  # every seed input is run at least once
    latest: dict[AdversarialInput, Trial] = {}
    for n_done in range(0, n_episodes, budget.batch_size):
        for population in populations.values():
            population.anneal(n_done / n_episodes)
        batch_size = min(budget.batch_size, n_episodes - n_done)
        batch = [
            (population, next(queues[key], None) or population.ask(rng))
            for key, population in populations.items()
            for _ in range(batch_size)
        ]
        cutoffs = [population.get_ratio_cutoff(candidate) for population, candidate in batch]
        trials = prepare_trials(runner.task, [candidate for _, candidate in batch])
        trials = run_trials(runner, trials, ratio_cutoffs=cutoffs)
        for (population, candidate), trial in zip(batch, trials, strict=True):
            population.tell(candidate, trial.ratio)
            latest[candidate] = trial
        ranked = {
            key: [latest[entry] for entry in population.buffer.get_sorted_inputs()]
            for key, population in populations.items()
        }
        latest = {trial.input: trial for group in ranked.values() for trial in group}
        on_progress(batch_size / n_episodes)
    if runner.is_random:  # the buffer's moving averages are less noisy than the latest ratios
        return ranked
    return {key: sorted(group, key=get_ratio) for key, group in ranked.items()}


def _is_benchmark_problem(problem: Problem) -> bool:
    return any(problem == get_scenario(name).problem for name in ADVERSARIAL_SCENARIOS)


def _generate_known_inputs(problem: Problem) -> Iterator[tuple[Phases, FloatArray]]:
    """Yield hard inputs that the suites lack, with predictions that may mislead a policy."""
    table = get_level_table(problem)
    ascending, sizes = table.ascending.tolist(), get_noncovering_sizes(table)
    smallest, second, large, largest = sizes[0], (sizes * 2)[1], sizes[-1], ascending[-1]
    pair, other_pair = (
        np.bincount(motif, minlength=table.n_sizes) / 2
        for motif in ([smallest, large], [second, largest])
    )
    # The hard pair, where the largest size follows every large item and wastes its bin.
    wasteful = (Phase.from_motif((large, largest), 100), Phase.from_motif((smallest,), 100))
    yield from ((wasteful, prediction) for prediction in (pair, other_pair))
    # Small items that look i.i.d., and only then the large items that complete their bins.
    yield motifs_to_phases([((second, *[smallest] * 21), 22), ((large,), 21)], 1000), pair
    for order in (ascending, ascending[::-1]):  # sorted items, without and with a mixed prefix
        prefix = Phase(tuple((size, 30) for size in order), 1, "interleaved")
        runs = runs_to_phases((size, 70) for size in order)
        yield from ((runs, pair), ((prefix, *runs), pair))
    # Dual Next Fit's worst inputs, also with repeated items to match Hybrid's round robin.
    for motifs, repeats in itertools.product(find_next_fit_worst_inputs(table), (1, 2, 3, 4)):
        repeated = [(np.repeat(motif, repeats).tolist(), weight) for motif, weight in motifs]
        yield from (
            (motifs_to_phases(repeated, 1000), prediction) for prediction in (pair, other_pair)
        )


def _build_misleading_input(problem: Problem) -> tuple[Phases, FloatArray]:
    """Return the hard pair, with a prediction that reserves its small items for another size."""
    table = get_level_table(problem)
    sizes = get_noncovering_sizes(table)
    smallest, other, large = sizes[0], (sizes[:1] + sizes)[-2], sizes[-1]
    n_small = -(-(table.capacity - table.weights[other]) // table.weights[smallest])
    amounts = np.bincount([smallest, other, large], [n_small, 1.1, 0.02], table.n_sizes)
    return runs_to_phases([(smallest, 100), (large, 100)]), amounts / amounts.sum()
