"""Suite selection, and the minimum OPT of the inputs."""

import numpy as np
import pytest

from gym_bincover import InputError, tradeoff, worst_case

RARE_SMALLEST = np.array([0.001] + [0.111] * 9)


def test_suite_1_is_rejected():
    with pytest.raises(InputError, match="suite must be 2 or 'validation', not 1"):
        tradeoff("dnf", "Hostile10", suite=1)


@pytest.mark.slow
def test_rare_size_does_not_zero_the_robustness_of_quota():
    label = "quota:robustness=0.5"
    frontier = tradeoff(label, "Hostile10", prediction=RARE_SMALLEST, search_steps=0)
    assert frontier.scores(label)[0, 1] == pytest.approx(0.5, abs=0.03)
    assert "few bins" not in str(frontier)


def test_explicit_n_items_is_obeyed_with_a_note_on_few_bins():
    frontier = tradeoff("dnf", sizes=[1, 700], threshold=1000, n_items=100, search_steps=0)
    assert max(trial["n_items"] for trial in frontier.trials("dnf")) <= 20 * 100
    assert "dnf: The score is based on few bins" in " ".join(frontier.to_dict()["notes"])


@pytest.mark.parametrize("policy", ["dnf", "ss"])  # with a proof, and by search
def test_worst_case_has_50_bins_by_default(policy):
    worst = worst_case(policy, sizes=[1, 140], threshold=200, search_steps=8)
    assert worst.opt >= 50
    assert "few bins" not in str(worst)


def test_worst_case_with_explicit_n_items_has_a_note_on_few_bins():
    worst = worst_case("ss", sizes=[1, 140], threshold=200, search_steps=8, n_items=100)
    assert f"is based on few bins: OPT is {worst.opt} bin" in " ".join(worst.notes)
