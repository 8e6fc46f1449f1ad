"""Training avoids the evaluation seeds, and leaves the caller's global generators unchanged."""

import random
from unittest import mock

import numpy as np
import pytest
import torch
from models import make_untrained_model

from gym_bincover import Model
from gym_bincover.agents import train


def get_generator_states():
    numpy_state = np.random.get_state()  # noqa: NPY002
    return random.getstate(), numpy_state[1].tolist(), torch.get_rng_state().tolist()


@pytest.fixture
def seed_cuda(monkeypatch):
    """A mock of the function through which `torch.manual_seed` reseeds every GPU."""
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seed_all := mock.Mock())
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
    seed_all.assert_called_once()
    return seed_all


def test_loading_a_model_reseeds_nothing(seed_cuda, tmp_path):
    make_untrained_model().save(tmp_path / "model.zip")
    seed_cuda.reset_mock()
    expected = get_generator_states()
    loaded = Model(tmp_path / "model.zip")
    seed_cuda.assert_not_called()
    assert get_generator_states() == expected
    assert loaded.model.seed == 1


def test_training_reseeds_nothing(seed_cuda, tmp_path):
    seed_cuda.reset_mock()
    expected = get_generator_states()
    options = {"n_envs": 2, "validation_episodes": 1}
    train("Narrow", tmp_path, steps=9, n_items=20, hyperparameters=options)
    seed_cuda.assert_not_called()
    assert get_generator_states() == expected
