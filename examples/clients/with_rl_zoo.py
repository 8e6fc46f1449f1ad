"""Train with RL Zoo3 on the moves view, and evaluate the model that it saves."""

import subprocess
import sys
import tempfile
from pathlib import Path

from stable_baselines3 import PPO

from gym_bincover import evaluate

with tempfile.TemporaryDirectory() as logs:
    command = [sys.executable, "-m", "rl_zoo3.train", "--algo", "ppo", "--seed", "1000000"]
    command += ["--env", "gym_bincover/Bounded10-v0", "--gym-packages", "gym_bincover"]
    command += ["--conf-file", Path(__file__).with_name("zoo_ppo.yml"), "--log-folder", logs]
    command += ["--eval-freq", "-1", "--num-threads", "1", "--device", "cpu", "--verbose", "0"]
    subprocess.run(command, check=True)
    (saved,) = Path(logs).rglob("*Bounded10-v0.zip")
    model = PPO.load(saved, device="cpu")

print(evaluate({"dnf": "dnf", "trained": model}, "Bounded10", shield=0.5, episodes=20))
