"""Restoring a `Packer` from a pickle of another release, or with another solver."""

import io
import pickle

import numpy as np
import pytest
from helpers import ROOT
from support.packing import UNBOUNDED, create_packer, sample_weights, serialize_state, start_packer

from gym_bincover import Packer
from gym_bincover.baselines import group_covering
from gym_bincover.packing import pickling

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("policy", ["gc", "hybrid", "popc:sample_size=20", "shield:policy=agent"])
def test_another_release_continues_a_pickle_exactly(policy, monkeypatch):
    weights = np.random.default_rng(0).normal(125, 20, 200).round(1).tolist()
    packer = Packer(policy, ROOT / "examples/weights.csv", threshold=500, resolution=10)
    for weight in weights[:70]:
        packer.place(weight)
    pickled = pickle.dumps(packer)
    monkeypatch.setattr(pickling, "_get_release", lambda: "another")
    restored = pickle.loads(pickled)
    assert restored.max_weight == packer.max_weight
    assert list(map(restored.place, weights[70:])) == list(map(packer.place, weights[70:]))


def test_gc_continues_its_stored_covering_if_the_solver_returns_another(monkeypatch):
    weights = sample_weights(200)
    packer = create_packer("gc:profile_size=40", weights[:50])
    monkeypatch.setattr(
        group_covering, "find_covering", lambda *_: group_covering.Covering(0, 0, ())
    )
    restored = Packer("gc:profile_size=40", "Uniform10", state=serialize_state(packer))
    assert list(map(restored.place, weights[50:])) == list(map(packer.place, weights[50:]))


@pytest.mark.parametrize("policy", ["agent", "hybrid:trust=1/3,trusted=ss", "shield:policy=index"])
def test_later_release_loads_a_pickle_without_internal_classes(policy, monkeypatch):
    class OnlyPublic(pickle.Unpickler):
        def find_class(self, module, name):
            assert "bincover" not in module or name == "Packer"
            return super().find_class(module, name)

    packer = start_packer(policy, **UNBOUNDED)
    pickled = pickle.dumps(packer)
    monkeypatch.setattr(pickling, "_get_release", lambda: "another")
    later = OnlyPublic(io.BytesIO(pickled)).load()
    assert later.state() == packer.state()
    assert later._options == packer._options
    np.testing.assert_equal(
        *(pickling.build_recipe(value._policy, []) for value in (later, packer))
    )
    assert later.place(100).total >= 100
