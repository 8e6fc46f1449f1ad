"""The replay buffer of `Adversary`."""

import pickle

import numpy as np
import pytest
from support.adversarial import run_ask_tell_loop

from gym_bincover import Adversary
from gym_bincover.scenarios import build_task
from gym_bincover.sources.adversarial_input import AdversarialInput, Phase


def test_buffer_size_is_bounded():
    adversary, rng = Adversary("HostileMix10", capacity=50), np.random.default_rng(0)
    run_ask_tell_loop(adversary, rng, 3000)
    assert len(adversary.worst(999)) == len(adversary._buffer._indices) == 50
    assert len(adversary._buffer._inputs_by_hash) == 50


def test_duplicate_updates_stored_input_after_unpickling():
    problem = build_task("Hostile10").problem
    adversary = Adversary("Hostile10")
    adversary.tell(AdversarialInput(problem, (Phase.from_motif([2], 40),)), 0.0)
    adversary = pickle.loads(pickle.dumps(adversary))
    adversary.tell(
        AdversarialInput(problem, (Phase.from_motif([2, 2], 10), Phase.from_motif([2], 20))), 1.0
    )
    (stored,) = adversary.worst(9)
    assert stored.ratio == pytest.approx(0.7)


def test_equal_items_with_different_predictions_are_both_stored():
    problem, adversary = build_task("HostileMix10").problem, Adversary("HostileMix10")
    for prediction in np.eye(10)[:2]:
        adversary.tell(AdversarialInput(problem, (Phase.from_motif([2], 40),), prediction), 0.5)
    assert len(adversary.worst(9)) == 2
