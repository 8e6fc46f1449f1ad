"""Curricula in the single environment, the vector environment and `make_vec_env`."""

import copy
import dataclasses
import gc
import pickle
import weakref
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from support.envs import get_env_id, make_env

from gym_bincover import Adversary, Curriculum, InputError, evaluate
from gym_bincover.agents import make_vec_env


class RecordingCurriculum:
    """Record all calls. An input has `count` items of size 10, then `count` pairs of size 5."""

    def __init__(self):
        self.calls = []

    def ask(self, rng):
        count = int(rng.integers(1, 4))
        self.calls.append(("ask", count))
        return SimpleNamespace(
            items=[10] * count + [5, 5] * count, prediction=np.eye(10)[count], index=len(self.calls)
        )

    def tell(self, curriculum_input, ratio):
        self.calls.append(("tell", curriculum_input.index, ratio))


ENV_ID = get_env_id("HostileMix10")


def test_tell_receives_the_ratio_of_terminated_episodes_only():
    env = gymnasium.make(ENV_ID, items=(curriculum := RecordingCurriculum()), observation="dict")
    env.reset(seed=0)
    env.step(0)
    obs, _ = env.reset(seed=1)
    (_, count) = curriculum.calls[1]
    assert isinstance(curriculum, Curriculum)
    assert obs["prediction"].argmax() == count
    *_, info = [env.step(0) for _ in range(3 * count)][-1]
    assert curriculum.calls[2:] == [("tell", 2, 0.5)]
    assert info.keys() == {"covered", "opt", "opt_exact", "ratio"}


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "arguments", [{}, {"max_episode_steps": 6}, {"view": "moves", "reward": "shaped"}]
)
def test_vector_env_calls_ask_and_tell_in_sync_vector_env_order(mode, arguments):
    actual, expected = RecordingCurriculum(), RecordingCurriculum()
    native = gymnasium.make_vec(ENV_ID, 5, autoreset_mode=mode, items=actual, **arguments)
    sync = gymnasium.vector.SyncVectorEnv(
        [lambda: gymnasium.make(ENV_ID, items=expected, **arguments)] * 5, autoreset_mode=mode
    )
    for envs in (native, sync):
        envs.reset(seed=3)
        for actions in np.random.default_rng(0).integers(6, size=(40, 5)):
            _, _, terminated, truncated, _ = envs.step(actions)
            if mode is AutoresetMode.DISABLED and (is_done := terminated | truncated).any():
                envs.reset(options={"reset_mask": is_done})
    assert actual.calls == expected.calls
    assert sum(call[0] == "tell" for call in actual.calls) > 10


VALID_INPUT = SimpleNamespace(items=[1, 9], prediction=[0.1] * 10)


@pytest.mark.parametrize(
    ("curriculum_input", "message"),
    [
        (SimpleNamespace(items=[11], prediction=[0.1] * 10), "ask returned.*11"),
        (SimpleNamespace(items=[], prediction=[0.1] * 10), "ask returned.*(empty|no items)"),
        (None, "with items"),
        ({"items": [1]}, "dict"),
        (SimpleNamespace(items=[1]), "with prediction"),
        (SimpleNamespace(items=[1], prediction=[1]), "ask returned.*prediction"),
        (Adversary("Hostile20").ask(np.random.default_rng(0)), "the environment has"),
    ],
)
@pytest.mark.parametrize("num_envs", [None, 3])
def test_invalid_curriculum_input_raises_and_allows_another_reset(
    curriculum_input, message, num_envs
):
    inputs = [VALID_INPUT]
    curriculum = SimpleNamespace(ask=lambda rng: inputs[0], tell=lambda *_: None)
    env = (
        gymnasium.make_vec(ENV_ID, num_envs, items=curriculum)
        if num_envs
        else gymnasium.make(ENV_ID, items=curriculum)
    )
    env.reset(seed=0)  # Gymnasium's own checker fails at the first step if the first reset raised
    inputs[0] = curriculum_input
    with pytest.raises(InputError, match=message):
        env.reset(seed=0)
    inputs[0] = VALID_INPUT
    env.reset(seed=0)
    assert not np.any(env.step(np.zeros(num_envs, int) if num_envs else 0)[2])


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Hostile10", {"items": RecordingCurriculum(), "reward": "count"}, "never solves"),
        ("Hostile10", {"items": RecordingCurriculum}, "an object of that class"),
        ("Hostile20", {"items": Adversary("Hostile10")}, "same scenario"),
        ("HostilePair10", {"items": Adversary("HostileMix10")}, "the adversary has the prediction"),
        ("HostilePair10", {"items": Adversary("HostilePair10", robustness=0.6)}, "robustness"),
    ],
)
def test_incompatible_curriculum_is_rejected(name, arguments, message):
    with pytest.raises(InputError, match=message):
        make_env(name, **arguments)


def test_curriculum_input_is_freed_without_garbage_collection():
    inputs = [Adversary("Hostile10").ask(np.random.default_rng(seed)) for seed in range(2)]
    reference = weakref.ref(inputs[-1])
    curriculum = SimpleNamespace(
        ask=lambda rng: inputs.pop(), tell=lambda curriculum_input, ratio: None
    )
    env = make_env("Hostile10", items=curriculum)
    gc.collect()
    gc.disable()
    try:
        env.reset(seed=0)
        env.reset()
        assert reference() is None
    finally:
        gc.enable()


def register_id(monkeypatch, **changes):
    spec = dataclasses.replace(gymnasium.spec(ENV_ID), id="lab/Hard-v0", **changes)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    return spec.id


FACTORIES = {
    "make": gymnasium.make,
    "native": lambda spec: gymnasium.make_vec(spec, 2),
    "sync": lambda spec: gymnasium.make_vec(spec, 2, vectorization_mode="sync"),
}


@pytest.mark.parametrize("make", FACTORIES.values(), ids=FACTORIES)
@pytest.mark.parametrize("route", ["id", "module:id", "spec", "env.spec", "env.spec twice"])
def test_curriculum_in_a_spec_is_not_copied(make, route, monkeypatch):
    curriculum = RecordingCurriculum()
    spec_id = register_id(monkeypatch, kwargs={"scenario": "HostileMix10", "items": curriculum})
    routes = {
        "id": lambda: spec_id,
        "module:id": lambda: f"gym_bincover:{spec_id}",
        "spec": lambda: gymnasium.spec(spec_id),
        "env.spec": lambda: gymnasium.make(ENV_ID, items=curriculum).spec,
        "env.spec twice": lambda: make(make(spec_id).spec).spec,
    }
    env = make(routes[route]())
    env.reset(seed=0)
    assert len(curriculum.calls) == getattr(env, "num_envs", 1)


def test_curriculum_reaches_a_users_entry_point_uncopied(monkeypatch):
    curriculum = RecordingCurriculum()
    spec_id = register_id(
        monkeypatch,
        entry_point=lambda teacher: gymnasium.make(ENV_ID, items=teacher),
        kwargs={"teacher": curriculum},
        additional_wrappers=(),
    )
    gymnasium.make(spec_id).reset(seed=0)
    assert len(curriculum.calls) == 1


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_items_argument_overrides_a_registered_curriculum(make, monkeypatch):
    registered, override = RecordingCurriculum(), RecordingCurriculum()
    spec_id = register_id(monkeypatch, kwargs={"scenario": "HostileMix10", "items": registered})
    make(spec_id, items=override).reset(seed=0)
    assert not registered.calls
    assert len(override.calls) == 1


def test_deep_copy_of_an_environment_leaves_the_curriculum_unchanged():
    env = gymnasium.make(ENV_ID, items=(curriculum := RecordingCurriculum()))
    copy.deepcopy(env).reset(seed=0)
    assert not curriculum.calls


def test_pickled_spec_has_plain_kwargs():
    spec = gymnasium.make(ENV_ID, items=RecordingCurriculum()).spec
    assert type(pickle.loads(pickle.dumps(spec)).kwargs) is dict


def test_make_vec_env_calls_the_original_curriculum():
    envs = make_vec_env("Hostile10", 4, seed=0, items=(curriculum := RecordingCurriculum()))
    envs.reset()
    n_terminated = sum(envs.step(np.zeros(4, int))[2].sum() for _ in range(9))
    assert sum(call[0] == "tell" for call in curriculum.calls) == n_terminated >= 4


def test_evaluate_rejects_a_curriculum():
    with pytest.raises(InputError, match="curriculum"):
        evaluate("dnf", items=RecordingCurriculum())
