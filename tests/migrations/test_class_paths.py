"""Stored class paths resolve through one table, and new pickles name only public paths."""

import copy
import doctest
import importlib
import inspect
import io
import json
import pickle
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from helpers import SAMPLES, get_covered, get_results
from samples import choosers, holder, user_code
from support.stored_data import read_pickles

import gym_bincover
from gym_bincover import Batched, ExpertShield, InputError, Packer, agents, baselines, sources
from gym_bincover.envs.observations.registry import ViewSpec
from gym_bincover.migrations.class_paths import CLASS_PATHS
from gym_bincover.migrations.import_hook import Placeholder, resolve_class_path
from gym_bincover.policies import registry
from gym_bincover.policies.adapters import ViewOptions, as_builtin_policy

PUBLIC_MODULES = {module.__name__: module for module in (gym_bincover, agents, baselines, sources)}
STORED_PATHS = [f"{module}:{name}" for module, names in CLASS_PATHS.items() for name in names]
POLICY_NAMES = sorted(registry.POLICIES.keys() - {"model", "priority", "shield"})


def import_stored_path(path):
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(f"gym_bincover.{module}"), name)


def is_public_path(module, name):
    return module in PUBLIC_MODULES and name in PUBLIC_MODULES[module].__all__


def find_internal_paths(value):
    paths = set()

    class RecordingUnpickler(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("gym_bincover") and not is_public_path(module, name):
                paths.add(f"{module}:{name}")
            return super().find_class(module, name)

    RecordingUnpickler(io.BytesIO(pickle.dumps(value))).load()
    return paths


def start_episode(policy, step_count=6, **arguments):
    arguments = {"sizes": [2, 3, 4], "threshold": 7, "prediction": "exact", **arguments}
    env = gymnasium.make("gym_bincover/BinCover-v0", n_items=20, **arguments)
    obs, _ = env.reset(seed=1)
    policy.reset(env.unwrapped.problem, obs, rng=np.random.default_rng(0))
    for _ in range(step_count):
        obs = env.step(policy.act(obs))[0]
    return obs


def test_table_keeps_every_released_path():
    released_paths = json.loads((SAMPLES / "class-paths-0.5.0.json").read_text())
    assert set(released_paths) - set(STORED_PATHS) == set()


def test_every_stored_path_resolves_to_its_target():
    for path in STORED_PATHS:
        module, _, name = path.partition(":")
        target = CLASS_PATHS[module][name]
        resolved = import_stored_path(path)
        assert inspect.isclass(resolved), path
        if target is not None:
            assert resolved is resolve_class_path(target), path


def test_removed_module_has_only_its_stored_classes():
    module = importlib.import_module("gym_bincover.paper.worst")
    assert module.WorstCase is gym_bincover.WorstCase
    assert not hasattr(module, "worst_case")


def test_module_that_was_never_stored_is_not_importable():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("gym_bincover.paper.exploring")


def test_stored_module_that_became_a_package_resolves():
    assert import_stored_path("agents.features:Geometry") is Placeholder


def test_stored_package_that_became_a_module_resolves(tmp_path):
    (tmp_path / "paper.py").write_text("VALUE = 7\n")
    program = (
        f"import gym_bincover; gym_bincover.__path__.insert(0, {str(tmp_path)!r})\n"
        "from gym_bincover.paper.worst import WorstCase\n"
        "print(gym_bincover.paper.VALUE, WorstCase is gym_bincover.WorstCase)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "7 True\n"


def test_stored_module_keeps_its_own_loader():
    module = importlib.import_module(baselines.Index.make_actor.__module__)
    assert "class Index" in module.__loader__.get_source(module.__name__)


@pytest.mark.parametrize("module", PUBLIC_MODULES.values(), ids=PUBLIC_MODULES)
def test_public_classes_name_their_public_module(module):
    exports = {name: getattr(module, name) for name in module.__all__}
    classes = {name: value for name, value in exports.items() if inspect.isclass(value)}
    assert [name for name, value in classes.items() if value.__module__ != module.__name__] == []


def test_doctest_finds_the_examples_of_a_public_class():
    module = importlib.import_module(sources.Source.sample.__module__)
    names = [test.name for test in doctest.DocTestFinder().find(module) if test.examples]
    assert any(name.endswith(".Source.sample") for name in names)
    assert any(name.endswith(".Fixed") for name in names)


@pytest.mark.parametrize("name", POLICY_NAMES)
def test_pickled_policy_names_only_public_paths(name):
    assert find_internal_paths(registry.make_policy(name)) == set()


@pytest.mark.parametrize(
    "inner",
    ["ss", user_code.open_new_bin, holder.Holder(baselines.Random()), user_code.CustomSquares(3)],
    ids=["name", "function", "object", "subclass"],
)
def test_policy_pickled_in_mid_episode_names_only_public_paths(inner):
    policy = baselines.Shield(inner, expert="hybrid")
    start_episode(policy)
    assert find_internal_paths(policy) == set()


@pytest.mark.parametrize(
    "policy",
    [
        user_code.open_new_bin,
        baselines.Shield(user_code.open_new_bin, expert="dnf"),
        baselines.Shield(Batched(choosers.second_row, view="moves")),
        Batched(choosers.second_row, view="moves"),
    ],
    ids=["function", "shielded function", "shielded Batched", "Batched"],
)
def test_adapted_policy_keeps_its_scores_when_pickled_for_a_worker(policy):
    view_options = ViewOptions(
        ViewSpec.parse({"observation": "flat"}), strict=False, shielded=False
    )
    adapted = view_options.wrap_policy(as_builtin_policy(policy))
    policies = {"original": adapted, "restored": pickle.loads(pickle.dumps(adapted))}
    scores = get_results(gym_bincover.evaluate(policies, "Uniform10", n_items=30, episodes=2))
    assert get_covered(scores["restored"]) == get_covered(scores["original"])


def test_unpickled_policy_needs_a_reset():
    policy = baselines.Hybrid()
    obs = start_episode(policy)
    with pytest.raises(InputError, match=r"call reset\("):
        pickle.loads(pickle.dumps(policy)).act(obs)


def test_copied_policy_continues_its_episode():
    policy = baselines.Hybrid()
    obs = start_episode(policy)
    assert copy.deepcopy(policy).act(obs) == policy.act(obs)


def test_pickle_keeps_attributes_that_a_user_set():
    policy = user_code.CustomSquares(3)
    policy._history = [1]
    restored = pickle.loads(pickle.dumps(policy))
    assert vars(restored) == {"waste_cost": 30, "scale": 3, "_history": [1]}


@pytest.mark.parametrize(
    "source",
    [
        *(sources.Independent(9), sources.RandomMix(9), sources.Drift(9), sources.Fixed([1, 9])),
        *(sources.LowerBound(), sources.Tradeoff(), sources.OnlySmall(), sources.Planted(3)),
        *(sources.Hostile(20), sources.Sorted(user_code.draw_items, descending=True)),
        sources.Shuffled([1, 9, 4]),
    ],
    ids=lambda source: type(source).__name__,
)
def test_pickled_source_names_only_public_paths_and_keeps_its_items(source):
    problem = gym_bincover.Problem(range(1, 11), 10)
    assert find_internal_paths(source) == set()
    assert pickle.loads(pickle.dumps(source)).sample(problem, 4) == source.sample(problem, 4)


def test_specs_name_only_public_entry_points():
    specs = [spec for spec in gymnasium.registry.values() if spec.namespace == "gym_bincover"]
    wrapped = ExpertShield(gymnasium.make("gym_bincover/Uniform10-v0"), baselines.DualNextFit())
    entry_points = {
        *(spec.entry_point for spec in specs),
        *(spec.vector_entry_point for spec in specs),
        wrapped.spec.additional_wrappers[0].entry_point,
    }
    assert [path for path in entry_points if not is_public_path(*path.split(":"))] == []
    assert find_internal_paths(wrapped.spec) == set()


@pytest.mark.parametrize(
    "policy",
    ["hybrid", "shield:policy=ss,expert=dnf", Batched(choosers.second_row, view="moves")],
    ids=["hybrid", "shield", "Batched"],
)
def test_pickled_packer_names_only_public_paths(policy):
    packer = Packer(policy, "Uniform10")
    packer.place(3)
    unsealed_state = packer.__getstate__() | {"memory": None}
    assert find_internal_paths([Packer, unsealed_state]) == set()


@pytest.mark.parametrize(
    "create_policy",
    [lambda: holder.Holder(baselines.Hybrid()), lambda: holder.Holder(baselines.Random())],
    ids=["Hybrid", "Random"],
)
def test_pickled_packer_keeps_the_episode_of_a_baseline_in_a_users_policy(create_policy):
    weights = np.random.default_rng(0).integers(1, 10, 60).tolist()
    packer = Packer(create_policy(), "Uniform10")
    for weight in weights[:30]:
        packer.place(weight)
    restored = pickle.loads(pickle.dumps(packer))
    assert list(map(restored.place, weights[30:])) == list(map(packer.place, weights[30:]))


def test_every_internal_path_in_a_new_pickle_is_in_the_table():
    values = [pickle.loads(content) for content, _ in read_pickles("results-0.5.0").values()]
    values += [read_pickles("adversary-1"), gym_bincover.Frontier.load(SAMPLES / "frontier-3")]
    values += gym_bincover.read_instances(SAMPLES / "worst-case-2.json")
    values += [gym_bincover.evaluate({"runs": ["dnf", "random"]}, n_items=20, episodes=2)]
    paths = {path.removeprefix("gym_bincover.") for path in find_internal_paths(values)}
    assert paths - set(STORED_PATHS) == set()
