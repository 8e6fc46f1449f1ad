"""Policies that were pickled in mid-episode load and keep their scores."""

import copy
import pickle

import pytest
from helpers import SAMPLES, get_covered, get_results
from support.stored_data import read_json, read_pickles

from gym_bincover import Packer, evaluate
from gym_bincover.evaluation import identity
from gym_bincover.migrations.import_hook import Placeholder

pytestmark = pytest.mark.filterwarnings("ignore:the stored .* policy has version=1")
FOURTH_RELEASE = read_pickles("pickles-fourth-release")
IDENTITIES = read_json("identities-0.5.0.json")
PACKERS_0_5_0 = read_pickles("packers-0.5.0")
POLICIES_0_5_0 = read_pickles("policies-0.5.0")


@pytest.mark.parametrize("name", FOURTH_RELEASE["policies"])
def test_policy_pickled_by_the_fourth_release_keeps_its_scores(name):
    content, scores = FOURTH_RELEASE["policies"][name]
    report = evaluate({name: pickle.loads(content)}, "Uniform10", n_items=100, episodes=3, seed=0)
    assert get_covered(get_results(report)[name]) == scores


@pytest.mark.parametrize("name", POLICIES_0_5_0)
def test_policy_pickled_in_mid_episode_keeps_its_scores(unpickle, name):
    content, arguments, expected = POLICIES_0_5_0[name]
    policy = unpickle(content)
    if name in ("index:version=1", "resolve:version=1"):
        assert identity.hash_policy(policy) == IDENTITIES["policies"][name.partition(":")[0]]
    elif name == "robust-agent":  # its shipped weights were replaced
        assert identity.is_earlier_revision(policy, IDENTITIES["policies"][name])
    else:
        report = evaluate({name: policy}, "BinCover", episodes=2, seed=0, **arguments)
        assert get_covered(get_results(report)[name]) == expected


@pytest.mark.parametrize(
    "content", [POLICIES_0_5_0["index:version=1"][0], PACKERS_0_5_0["index:version=1"][0]]
)
def test_unpickling_a_removed_version_warns(content):
    with pytest.warns(UserWarning, match="Index policy has version=1, which was removed"):
        pickle.loads(content)


def test_pickled_level_scoring_policy_rebuilds_its_tables():
    """Earlier releases pickled the tables as `_geometry`, whose class is now a placeholder."""
    from sb3_contrib import MaskablePPO

    model = MaskablePPO.load(SAMPLES / "level-scorer-1.zip")
    expected = Packer(model, "Uniform10")
    restored = copy.deepcopy(model)
    del restored.policy._problem_tables
    restored.policy._geometry = Placeholder()
    restored.policy = pickle.loads(pickle.dumps(restored.policy))
    actual = Packer(restored, "Uniform10")
    weights = [3, 4, 9, 2, 7, 5]
    assert list(map(actual.place, weights)) == list(map(expected.place, weights))
