import runpy

import gymnasium
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances

PATH = ROOT / "examples" / "plain_env.py"


PlainBinCover = runpy.run_path(str(PATH))["PlainBinCover"]


@given(instances(), st.none() | st.integers(1, 4), st.randoms(use_true_random=True))
def test_plain_environment_matches_the_real_one(instance, max_open_bins, random):
    problem, items = instance
    arguments = {
        "sizes": problem.sizes,
        "threshold": problem.threshold,
        "max_open_bins": max_open_bins,
    }
    envs = (
        PlainBinCover(**arguments),
        gymnasium.make("gym_bincover/BinCover-v0", reward="count", **arguments),
    )
    assert envs[0].action_space == envs[1].action_space
    assert data_equivalence(*(env.reset(options={"items": items}) for env in envs), exact=True)
    for _ in items:
        action = random.randrange(len(problem.levels))
        assert data_equivalence(*(env.step(action) for env in envs), exact=True)


def test_plain_environment_is_short_and_passes_the_env_checker():
    check_env(PlainBinCover([2, 3], 5, n_items=9), skip_render_check=True)
    assert len(PATH.read_text().splitlines()) < 100
