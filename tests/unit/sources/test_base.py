import numpy as np
import pytest

from gym_bincover.scenarios import build_task
from gym_bincover.scenarios.presets import SCENARIOS


@pytest.mark.parametrize("name", SCENARIOS)
def test_chunks_and_sample_match_the_episode(name):
    task = build_task(name, n_items=300)
    stream = task.sample_episode(5).items
    indices = stream.to_array().tolist()
    assert np.concatenate(list(stream.iter_chunks(7))).tolist() == indices
    assert task.source.sample(task.problem, 5) == [task.problem.sizes[index] for index in indices]
