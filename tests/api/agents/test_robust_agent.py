"""The shipped policy for the worst case, and the callback that chooses checkpoints."""

import csv
import subprocess
import sys

import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.logger import configure

from gym_bincover import InputError, Model, evaluate, tradeoff
from gym_bincover.agents import RobustAgent, TradeoffCallback, make_vec_env

PAIR = [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "max_shortfall"),
    [("Hostile10", 0.02), ("HostilePair10", 0.04), ("HostileMix10", 0.08)],
)
def test_shortfall_is_small_and_below_hybrid(task, max_shortfall):
    frontier = tradeoff("robust-agent", task, suite="validation")
    assert frontier.shortfall("robust-agent") <= max_shortfall
    if task == "Hostile10":
        assert frontier.shortfall("quota") <= 0.015
    else:
        assert frontier.shortfall("quota:robustness=0.5") <= 0.015
        assert frontier.shortfall("robust-agent") < frontier.shortfall("hybrid")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("items", "prediction", "min_ratio"),
    [
        ([1] * 20_000, None, 0.67),
        ([1] * 10_000 + [9] * 10_000, None, 0.67),
        ([1] * 20_000, PAIR, 0.46),
        ([1] * 10_000 + [9] * 10_000, PAIR, 0.76),
    ],
)
def test_ratios_hold_on_inputs_longer_than_in_training(items, prediction, min_ratio):
    assert (
        evaluate({"r": RobustAgent()}, items=items, prediction=prediction).scores("r") >= min_ratio
    )


@pytest.mark.parametrize(
    ("sizes", "threshold"), [(range(1, 11), 10), ([3, 5, 8, 11, 14], 20), (range(7, 41), 60)]
)
def test_ratio_is_high_on_uniform_items(sizes, threshold):
    report = evaluate({"r": RobustAgent()}, sizes=sizes, threshold=threshold, episodes=5)
    assert report.scores("r") >= 0.94


def test_order_of_the_sizes_does_not_change_the_actions():
    items = np.random.default_rng(0).choice([3, 5, 8, 11, 14], 400)
    reports = [
        evaluate({"r": RobustAgent()}, sizes=sizes, threshold=20, items=items, episodes=3)
        for sizes in ([3, 5, 8, 11, 14], [11, 3, 14, 8, 5])
    ]
    assert reports[0].scores("r") == pytest.approx(reports[1].scores("r"))


def test_max_open_bins_is_rejected():
    with pytest.raises(InputError, match="does not support max_open_bins="):
        evaluate("robust-agent", "Bounded10", seed=0)


@pytest.mark.slow
def test_robust_agent_does_not_import_pytorch():
    code = "import sys, gym_bincover; gym_bincover.evaluate('robust-agent', episodes=2)"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'torch' not in sys.modules"], check=True)


@pytest.mark.slow
def test_callback_logs_and_saves_the_best_model_without_changing_training(tmp_path):
    def train_model(callback):
        model = PPO("MlpPolicy", make_vec_env("HostilePair10", 16), 0.01, n_steps=64, seed=10**6)
        model.set_logger(configure(str(tmp_path), ["csv"]))
        return model.learn(4096, callback).policy.parameters_to_vector()

    plain = train_model(None)
    callback = TradeoffCallback("HostilePair10", every=1500, out=tmp_path / "out", n_items=40)
    assert np.array_equal(train_model(callback), plain)
    rows = csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())
    logged = [float(row["tradeoff/shortfall"]) for row in rows if row["tradeoff/robustness"]]
    best = {"best": Model(tmp_path / "out" / "best_model.zip", deterministic=False)}
    rescored = tradeoff(best, "HostilePair10", suite="validation", n_items=40).shortfall("best")
    assert len(logged) == 3
    assert min(logged) == rescored.item()
