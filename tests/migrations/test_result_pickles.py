"""Pickled problems, reports and other results load."""

import pickle
from fractions import Fraction

import pytest
from helpers import SAMPLES
from support.stored_data import assert_contains, assert_contains_with_notes, read_pickles

import gym_bincover
from gym_bincover import Problem, optimum

FOURTH_RELEASE = read_pickles("pickles-fourth-release")
RESULTS_0_5_0 = read_pickles("results-0.5.0")


def test_pickled_problem_loads():
    stored = pickle.loads((SAMPLES / "problem-1.pickle").read_bytes())
    fresh = Problem([0.58, 0.31, 0.52, "1/4"], 0.95, 0.05)
    assert stored == fresh
    assert hash(stored) == hash(fresh)
    assert stored.resolution == Fraction(1, 20)
    assert stored.levels == fresh.levels
    assert stored.tau == fresh.tau
    assert stored.tau_max == fresh.tau_max
    assert stored.count([0.58, 0.55, 0.31]).tolist() == [2, 1, 0, 0]
    assert optimum(stored, [2, 0, 1, 2]).covered == 2


def test_pickled_worst_case_loads():
    content, _, data = FOURTH_RELEASE["worst case"]
    worst = pickle.loads(content)
    assert_contains_with_notes(worst.to_dict(), data)
    assert "10/19" in str(worst)


def test_frontier_pickled_by_release_0_4_prints_and_saves(tmp_path):
    frontier = read_pickles("frontier-1")
    assert frontier.shortfall("ss") == max([0.8, 0.5] - frontier.scores("ss")[0])
    frontier.save(tmp_path)
    assert str(gym_bincover.Frontier.load(tmp_path)) == str(frontier)


@pytest.mark.parametrize(
    ("name", "get_value"),
    [
        ("Optimum", lambda optimum: optimum.covered),
        ("Instance", lambda instance: list(instance.items)),
        ("Problem", lambda problem: list(problem.levels)),
        ("Placement", tuple),
        ("Hyperparameters", lambda hyperparameters: hyperparameters.n_envs),
        ("InputError", str),
        ("CompetitiveBounds", lambda bounds: bounds.to_dict()),
    ],
)
def test_pickled_result_keeps_its_value(unpickle, name, get_value):
    content, expected = RESULTS_0_5_0[name]
    assert get_value(unpickle(content)) == expected


@pytest.mark.parametrize("name", ["Report", "WorstCase", "Frontier"])
def test_pickled_report_keeps_its_data_and_prints(unpickle, name):
    content, expected = RESULTS_0_5_0[name]
    restored = unpickle(content)
    assert_contains(restored.to_dict(), expected)
    assert "dnf" in str(restored)
