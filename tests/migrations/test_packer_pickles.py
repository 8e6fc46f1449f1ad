"""Pickled packers and stored line states load and continue."""

import pickle
import shutil
from fractions import Fraction
from pathlib import Path

import pytest
from helpers import SAMPLES
from support.stored_data import read_json, read_pickles

from gym_bincover import Packer
from gym_bincover.packing import pickling, state_file

pytestmark = pytest.mark.filterwarnings("ignore:the stored .* policy has version=1")
PACKERS_1 = read_pickles("packers-1")
STATEFUL_POLICIES = {"gc", "hybrid", "popc", "harmonic", "random", "index beta", "two shields"}
STATEFUL_POLICIES |= {"agent", "trained agent"}
REMOVED_VERSIONS = {"index", "resolve 1"}
PACKERS_2 = read_pickles("packers-2")
PACKERS_0_5_0 = read_pickles("packers-0.5.0")
LINE_STATES_0_5_0 = read_json("line-states-0.5.0.json")


def count_covered(placements):
    """Accept stored placements too, which are plain tuples."""
    return sum(is_covered for _, is_covered, *_ in placements)


def compute_total_weight(packer, placements):
    covered_weight = sum(placement.total for placement in placements if placement.covered)
    return covered_weight + sum(packer.open_bins.values())


def test_packer_of_format_1_conserves_weight():
    packer, weights, placements = pickle.loads((SAMPLES / "packer-1.pickle").read_bytes())
    open_total, before = sum(packer.open_bins.values()), packer.covered
    actual = list(map(packer.place, weights))  # only the policy's state is reset
    added_weight = sum(Fraction(str(weight)) for weight in weights)
    assert compute_total_weight(packer, actual) == open_total + added_weight
    assert packer.covered - before == pytest.approx(count_covered(placements), abs=2)


@pytest.mark.parametrize("kind", PACKERS_1)
@pytest.mark.filterwarnings("ignore:the state does not hold the memory", "ignore:.*was removed")
def test_packer_of_format_1_restores_its_attributes(kind):
    pickled, attributes, weights, placements = PACKERS_1[kind]
    packer = pickle.loads(pickled)
    assert {name: getattr(packer, name) for name in attributes} == attributes
    assert type(packer) is Packer
    actual = list(map(pickle.loads(pickle.dumps(packer)).place, weights))
    if kind in STATEFUL_POLICIES | REMOVED_VERSIONS:
        assert count_covered(actual) >= count_covered(placements) - 4
    else:
        assert actual == placements


@pytest.mark.filterwarnings("error", "ignore:the state does not hold the memory of Hybrid")
@pytest.mark.parametrize("name", PACKERS_2)
def test_packer_of_format_2_loads_in_another_release(name, monkeypatch):
    monkeypatch.setattr(pickling, "_get_release", lambda: "another")
    pickled, attributes, weights, placements = PACKERS_2[name]
    packer = pickle.loads(pickled)
    assert {name: getattr(packer, name) for name in attributes} == attributes
    actual = list(map(packer.place, weights))
    if name.startswith(("hybrid", "beam", "agent")):
        assert count_covered(actual) >= count_covered(placements) - 3
    else:
        assert actual == placements


@pytest.mark.filterwarnings("error")
def test_line_state_of_format_1_keeps_its_expert_shield(tmp_path):
    path = Path(shutil.copy(SAMPLES / "line-state-1.json", tmp_path))
    with state_file.lock_state_file(path) as state:
        policy = "shield:policy=ss,expert=index"
        packer = Packer(policy, "Grader350", resolution=10, state=state)
    assert packer.placed == 50
    assert packer.covered == 9
    assert packer.open_bins[4] == Fraction("192.7")
    assert packer.state()["expert"]["open_bins"] == {"2": "290.4"}
    weights = (61.5, 80.2, 75, 102.3, 58.9, 91, 66.6, 73.4, 88, 95.1)
    assert [packer.place(weight)[0] for weight in weights] == [4, 5, 4, 5, 1, 5, 1, 5, 1, 1]
    assert packer.covered == 10
    assert packer.state()["expert"]["open_bins"] == {}


@pytest.mark.filterwarnings("ignore:.*follows a precomputed plan")
def test_packer_loads_if_its_policy_holds_a_baseline_in_mid_episode():
    """Such a pickle has the baseline's complete state, and so names its internal classes."""
    stored = read_pickles("packers-2-holding")
    assert len(stored) == 14
    for name, (content, open_bins) in stored.items():
        packer = pickle.loads(content)
        assert packer.placed == 20, name
        assert packer.open_bins == open_bins, name
        placements = list(map(packer.place, [3, 7, 5, 5, 9, 1, 4, 6] * 3))
        assert compute_total_weight(packer, placements) == sum(open_bins.values()) + 120, name
        min_covered = 12 if name in ("dnf", "ss", "index", "beam", "agent") else 8
        assert count_covered(placements) >= min_covered, name


@pytest.mark.parametrize("name", PACKERS_0_5_0)
@pytest.mark.filterwarnings("ignore:the state does not hold", "ignore:.*the shield")
def test_packer_keeps_its_open_packs(unpickle, name):
    content, state, weights, placements = PACKERS_0_5_0[name]
    packer = unpickle(content)
    for key in ("placed", "covered", "packed", "open_bins", "seen"):
        assert packer.state()[key] == state[key], key
    actual = list(map(packer.place, weights))
    if name in ("dnf", "quota", "agent:version=1", "shield:policy=ss,expert=quota"):
        assert actual == placements
    assert all(placement.total >= 10 for placement in actual if placement.covered)


@pytest.mark.parametrize("name", ["quota", "shield:policy=ss,expert=quota"])
@pytest.mark.filterwarnings("error")
def test_line_state_continues_with_the_same_placements(name):
    packer = Packer(name, "Uniform10", state=LINE_STATES_0_5_0[name])
    _, _, weights, placements = PACKERS_0_5_0[name]
    assert list(map(packer.place, weights)) == placements


@pytest.mark.parametrize("expert", ["index", "(index:version=1)"])
@pytest.mark.filterwarnings("ignore")
def test_line_state_with_any_version_of_its_expert_opens(expert):
    state = LINE_STATES_0_5_0[f"shield:policy=ss,expert={expert}"]
    packer = Packer("shield:policy=ss,expert=index", "Uniform10", state=state)
    assert packer.state()["open_bins"] == state["open_bins"]
