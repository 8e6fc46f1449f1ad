"""`Model`: Stable-Baselines3 models and their files."""

import base64
import hashlib
import json
import pickle
import random
import zipfile

import cloudpickle
import numpy as np
import pytest
import torch
from helpers import SAMPLES, SHARED, get_covered, get_results, needs_shared
from models import make_untrained_model
from sb3_contrib import QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecNormalize

from gym_bincover import Batched, InputError, Model, Packer, evaluate, tradeoff, worst_case
from gym_bincover.agents import make_vec_env
from gym_bincover.baselines import Shield


@pytest.mark.parametrize("algorithm", [PPO, A2C, DQN, MaskablePPO, RecurrentPPO, QRDQN, TRPO])
def test_loaded_model_matches_original_and_restores_generators(algorithm, tmp_path):
    (model := make_untrained_model(algorithm=algorithm)).save(tmp_path / "saved")
    random.seed(7), torch.manual_seed(7)
    before = random.getstate(), torch.get_rng_state().tolist()
    loaded = Model(tmp_path / "saved")
    assert (random.getstate(), torch.get_rng_state().tolist()) == before
    assert type(loaded.model) is algorithm
    bare, wrapped = get_results(
        evaluate({"a": model, "b": loaded}, "HostilePair10", episodes=3)
    ).values()
    assert get_covered(bare) == get_covered(wrapped)


def test_deterministic_option_affects_identity_and_survives_pickling(tmp_path):
    model, arguments = make_untrained_model("Hostile10"), {"episodes": 2, "out": tmp_path}
    evaluate({"m": Model(model)}, "Hostile10", **arguments)
    with pytest.raises(InputError, match="'m'"):
        evaluate({"m": Model(model, deterministic=False)}, "Hostile10", **arguments)
    packers = [
        pickle.loads(pickle.dumps(Packer(Model(model, entry), "Uniform10")))
        for entry in (True, False)
    ]
    assert len({tuple(packer.place(2).bin for _ in range(60)) for packer in packers}) == 2


def test_bins_model_limits_open_bins_without_rule():
    model = make_untrained_model("Bounded10", view="bins", horizon_known=False)
    with pytest.raises(InputError, match="max_open_bins=4"):
        evaluate(model, "Uniform10")
    policies = {"own": Model(model), "expert": Shield("random", expert=Model(model), slack=0)}
    policies["shielded"] = Shield(Model(model), expert="gc", slack=0)
    free = get_results(evaluate(policies, "Uniform10", episodes=2, n_items=200))
    capped = get_results(evaluate({"m": model}, "Bounded10", episodes=2, n_items=200))["m"]
    assert get_covered(free["own"]) == get_covered(capped)
    assert free["shielded"]["peak_open_bins"] > 4 >= free["own"]["peak_open_bins"]
    assert min(np.subtract(get_covered(free["expert"]), get_covered(capped))) >= 0
    assert worst_case(Model(model), "Uniform10").proven == worst_case(model, "Bounded10").proven > 0


def count_covered(policy, **options):
    return get_covered(
        get_results(evaluate({"m": policy}, "HostilePair10", episodes=8, **options))["m"]
    )


def replace_entry(path, name, pickled, python="3.9.1"):
    """Rewrite a saved model, as if another Python had pickled one of its entries."""
    with zipfile.ZipFile(path) as archive:
        files = {entry: archive.read(entry) for entry in archive.namelist()}
    data = json.loads(files["data"])
    data[name] = {":type:": "function", ":serialized:": base64.b64encode(pickled).decode()}
    files |= {"data": json.dumps(data), "system_info.txt": f"- Python: {python}"}
    with zipfile.ZipFile(path, "w") as archive:
        for entry, content in files.items():
            archive.writestr(entry, content)
    return path


@pytest.mark.parametrize("name", ["learning_rate", "lr_schedule", "clip_range"])
def test_loading_model_runs_no_schedule(name, tmp_path):
    (model := make_untrained_model()).save(tmp_path / "m.zip")
    crash = cloudpickle.dumps(lambda left: 1 / 0)
    assert count_covered(Model(replace_entry(tmp_path / "m.zip", name, crash))) == count_covered(
        model
    )


def test_required_code_from_another_python_raises(tmp_path):
    make_untrained_model().save(tmp_path / "m.zip")
    with pytest.raises(InputError, match=r"policy_kwargs holds code for Python 3\.9"):
        Model(
            replace_entry(tmp_path / "m.zip", "policy_kwargs", cloudpickle.dumps({"f": lambda: 0}))
        )


@needs_shared
def test_model_saved_by_python_3_12_runs(bincover):
    policy = f"model:file={SHARED.parent / 'faults' / 'python312-schedule.zip'}"
    arguments = ("--episodes", 3, "--seed", 0, "-p", policy)
    assert "0.4333" in bincover("evaluate", "HostilePair10", *arguments).out


def test_zip_beside_directory_loads_and_other_torch_files_raise(tmp_path):
    (model := make_untrained_model()).save(tmp_path / "run.zip")
    (tmp_path / "run").mkdir()
    assert count_covered(Model(tmp_path / "run")) == count_covered(model)
    model.policy.save(tmp_path / "policy.pt")
    with zipfile.ZipFile(tmp_path / "script.pt", "w") as archive:  # an older PyTorch's TorchScript
        for member in ("data.pkl", "constants.pkl"):
            archive.writestr(f"script/{member}", pickle.dumps(()))
    for name, cause in (("policy.pt", "policy.save wrote it"), ("script.pt", "TorchScript")):
        with pytest.raises(InputError, match=cause):
            Model(tmp_path / name)


def test_model_loads_vec_normalize_statistics(tmp_path):
    envs = VecNormalize(make_vec_env("HostilePair10", 4))
    (model := PPO("MlpPolicy", envs, n_steps=32, seed=10**6).learn(128)).save(tmp_path / "m.zip")
    envs.save(stats := tmp_path / "stats.pkl")
    loaded = Model(tmp_path / "m.zip", vec_normalize=stats)
    twice_pickled = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(loaded))))
    message = f"model:file={tmp_path / 'm.zip'},vec_normalize={stats}"
    assert list(map(count_covered, (loaded, twice_pickled, message))) == [count_covered(model)] * 3
    assert loaded.file_hashes["stats.pkl"] == hashlib.sha256(stats.read_bytes()).hexdigest()
    plain = PPO("MlpPolicy", make_vec_env("HostilePair10", 4), n_steps=16).learn(64)
    for call, message in (
        (lambda: count_covered(Model(tmp_path / "m.zip")), "vec_normalize="),
        (lambda: Model(plain, vec_normalize=stats), "not trained under"),
        (
            lambda: Model(make_untrained_model("Hostile10"), vec_normalize=stats),
            "other observations",
        ),
        (lambda: Model(model, vec_normalize=tmp_path / "m.zip"), "as a VecNormalize"),
    ):
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model("missing.zip"), "cannot load missing.zip"),
        (lambda: Model(SAMPLES / "items.txt"), "cannot load"),
        (lambda: Model(lambda obs: 0), "must be a Stable-Baselines3 model"),
        (lambda: evaluate("model:file=a.zip,deterministic=maybe", "Narrow"), "deterministic"),
        (lambda: Model(PPO), "must be a Stable-Baselines3 model"),
        (lambda: Model(make_untrained_model(), deterministic="no"), "deterministic"),
        (
            lambda: evaluate(make_untrained_model(), "Hostile10", prediction=None),
            "needs a prediction",
        ),
    ],
)
def test_invalid_model_arguments_raise(make, message):
    with pytest.raises(InputError, match=message):
        make()


def choose_first_row(observations, masks):
    return np.zeros(len(masks), dtype=int)


@pytest.mark.parametrize("entry_point", [evaluate, tradeoff, worst_case, Packer])
@pytest.mark.parametrize(
    "make_policy",
    [
        lambda: make_untrained_model("Uniform10", view="moves"),
        lambda: Shield(Model(make_untrained_model("Uniform10", view="moves"))),
        lambda: Batched(choose_first_row, view="moves"),
    ],
)
def test_network_without_problem_raises(entry_point, make_policy):
    with pytest.raises(InputError, match="needs a scenario, sizes or items"):
        entry_point(make_policy(), threshold=10)


@pytest.mark.parametrize(
    "problem",
    [{"scenario": "BinCover"}, {"sizes": [4, 6], "threshold": 10}, {"items": [4, 6] * 5}],
)
def test_scenario_sizes_or_items_specify_problem(problem):
    policies = {"batched": Batched(choose_first_row, view="moves"), "first-move": "first-move"}
    report = evaluate(policies, episodes=1, **problem)
    assert report.scores("batched") == report.scores("first-move")
