"""`Batched` in a pickled `Packer`."""

import pickle

from gym_bincover import Batched, Packer
from gym_bincover.packing import pickling


def select_by_observation(observations, masks):
    return (observations.sum(axis=1) * 64).astype(int) % masks.sum(axis=1)


def test_packer_with_batched_unpickles_in_another_release(monkeypatch):
    packer = Packer(Batched(select_by_observation, view="moves", n_moves=4), "Grader350")
    packer.place(100)
    stored = pickle.dumps(packer)
    monkeypatch.setattr(pickling, "_get_release", lambda: "another")
    weights = range(60, 140)
    assert list(map(pickle.loads(stored).place, weights)) == list(map(packer.place, weights))
