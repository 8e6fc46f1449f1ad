"""The population of the adversarial search."""

import numpy as np
from support.adversarial import run_ask_tell_loop

from gym_bincover import Problem
from gym_bincover.adversarial.input_generator import ExtendedInputGenerator
from gym_bincover.adversarial.search import SearchBudget, SearchPopulation


def test_mutation_replaces_only_its_parent():
    budget = SearchBudget.for_tradeoff(400, 100)
    generator = ExtendedInputGenerator(Problem(range(1, 11), 10), None, budget.lengths)
    population = SearchPopulation(generator, budget.capacity, is_stochastic=False)
    population.anneal(1)
    run_ask_tell_loop(population, np.random.default_rng(0), 2000)
    ratios = [entry.ratio for entry in population.buffer.get_sorted_inputs()]
    assert ratios[0] == 0
    assert sum(ratio < 0.1 for ratio in ratios) < 10  # and not 100 near-copies of one input
