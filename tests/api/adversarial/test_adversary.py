"""`Adversary`, driven through `ask` and `tell`."""

import contextlib
import itertools
import pickle
import sys

import gymnasium
import numpy as np
import pytest
from helpers import with_examples
from hypothesis import given
from hypothesis import strategies as st
from strategies import problems
from support.adversarial import run_ask_tell_loop

from gym_bincover import Adversary, InputError, Scenario


def test_adversary_concentrates_on_a_weakness():
    adversary, rng = Adversary("Hostile10"), np.random.default_rng(0)
    run_ask_tell_loop(adversary, rng, 600)
    worst = adversary.worst(3)
    assert [set(entry.items) for entry in worst] == [{3}] * 3
    assert str(worst[0]) == f"{len(worst[0].items)} × 3"
    assert sum(set(adversary.ask(rng).items) == {3} for _ in range(100)) > 40


@pytest.mark.parametrize("name", ["Hostile10", "HostilePair10", "HostileMix10"])
def test_seeded_run_is_reproducible_across_pickling(name):
    uninterrupted = run_ask_tell_loop(Adversary(name, capacity=30), np.random.default_rng(1), 300)
    adversary, rng = Adversary(name, capacity=30), np.random.default_rng(1)
    first = run_ask_tell_loop(adversary, rng, 150)
    assert (
        first + run_ask_tell_loop(pickle.loads(pickle.dumps(adversary)), rng, 150) == uninterrupted
    )


@with_examples(60)
@given(problems(), st.sampled_from([None, "distribution", "any"]), st.integers(0, 99))
def test_inputs_are_valid_on_any_problem(problem, prediction, seed):
    sizes = {"sizes": problem.sizes, "threshold": problem.threshold}
    adversary, rng = Adversary(prediction=prediction, **sizes), np.random.default_rng(seed)
    for _ in range(40):
        adversary.tell(asked := adversary.ask(rng), rng.random())
        counts = problem.count(asked.items)
        assert counts.sum() > 0
        assert len(str(asked)) < 100
        assert (asked.prediction is None) == (prediction is None)
        if asked.is_predicted:
            assert counts / counts.sum() == pytest.approx(asked.prediction)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Adversary("Hostile10").tell([1, 9], 0.5), "an input that ask returned"),
        (
            lambda: (adversary := Adversary()).tell(adversary.ask(np.random.default_rng()), 2),
            "from 0 to 1",
        ),
        (lambda: Adversary("HostilePair10", robustness=0.9), "above 25/36"),
        (lambda: Adversary(prediction="noisy:0.1"), "resampled"),
        (lambda: Adversary(lengths=5), "two numbers"),
        (lambda: Adversary().ask(0), "rng must be"),
    ],
)
def test_invalid_argument_raises_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_min_volume_scales_with_min_length():
    adversary, rng = Adversary("Hostile10", lengths=(300, 2000)), np.random.default_rng(0)
    volumes = [sum(adversary.ask(rng).items) / 10 for _ in range(300)]
    assert np.quantile(volumes, 0.05) == pytest.approx(3 * 36, rel=0.05)


def test_predicted_pair_is_also_sampled_in_blocks():
    adversary, rng = Adversary("HostilePair10"), np.random.default_rng(0)
    predicted = [asked for _ in range(600) if (asked := adversary.ask(rng)).is_predicted]
    runs = [
        [len(list(group)) for _, group in itertools.groupby(entry.items)] for entry in predicted
    ]
    assert any(len(lengths) > 5 and np.median(lengths) > 20 for lengths in runs)


@pytest.mark.parametrize("name", ["Hostile10", "HostilePair10", "HostileMix10"])
def test_input_length_is_bounded(name):
    adversary, rng = Adversary(name, lengths=(20, 40)), np.random.default_rng(0)
    assert max(len(adversary.ask(rng).items) for _ in range(2000)) <= 1.2 * 5 * 40


@pytest.mark.parametrize("name", ["Hostile10", "HostilePair10", "HostileMix10"])
def test_equal_inputs_are_stored_once(name):
    adversary = Adversary(name, lengths=(20, 40))
    run_ask_tell_loop(adversary, np.random.default_rng(0), 3000)
    stored = adversary.worst(400)
    assert len(stored) == 400
    assert len({(tuple(entry.items), str(entry.prediction)) for entry in stored}) == 400


def test_worst_raises_if_every_episode_was_truncated():
    adversary = Adversary("Hostile10")
    envs = gymnasium.make_vec("gym_bincover/Hostile10-v0", 2, items=adversary, max_episode_steps=5)
    envs.reset(seed=0)
    for _ in range(20):
        envs.step(np.zeros(2, int))
    with pytest.raises(InputError, match=r"never called.*worker processes.*truncation"):
        adversary.worst()


def test_temperature_accepts_a_fraction_string():
    assert Adversary("Hostile10", temperature="1/50").temperature == 0.02


def test_scenario_object_defines_the_problem_and_the_robustness():
    scenario = Scenario("Mine", sizes=[1, 9], threshold=10, reward="target", robustness=0.4)
    arguments = {"sizes": [1, 9], "threshold": 10, "robustness": 0.4}
    expected = Adversary(prediction="any", **arguments)
    assert Adversary(scenario, prediction="any").__getstate__() == expected.__getstate__()


class TaggedAdversary(Adversary):
    def __init__(self):
        super().__init__("Hostile10")
        self.tag = "mine"


def test_pickle_adds_only_the_attributes_of_a_subclass():
    assert TaggedAdversary().__getstate__()["others"] == {"tag": "mine"}
    assert pickle.loads(pickle.dumps(TaggedAdversary())).tag == "mine"


@pytest.mark.parametrize("line_count", range(1, 60))
def test_adversary_is_usable_after_an_interrupt_at_any_line(line_count):
    adversary, rng = Adversary("Hostile10", capacity=2), np.random.default_rng(0)
    inputs = [adversary.ask(rng) for _ in range(8)]
    adversary.tell(inputs[0], 1.0)
    line_numbers = itertools.count(1)

    def interrupt(frame, event, argument):
        if event == "line" and next(line_numbers) == line_count:
            raise KeyboardInterrupt
        return interrupt if frame.f_globals["__name__"].endswith("adversary") else None

    previous_trace = sys.gettrace()
    sys.settrace(interrupt)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            adversary.tell(inputs[1], 0.9)  # fills the buffer
            adversary.tell(inputs[2], 0.8)  # evicts an input
    finally:
        sys.settrace(previous_trace)
    for entry, ratio in zip(inputs[3:], (0.5, 0.4, 0.3, 0.2, 0.1), strict=True):
        adversary.tell(entry, ratio)
    assert adversary.worst(2) == [inputs[7], inputs[6]]
