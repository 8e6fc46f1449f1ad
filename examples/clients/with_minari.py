"""Record the index rule in a Minari dataset, and clone its behaviour from the dataset."""

import os
import tempfile

import gymnasium
import minari
import numpy as np
import torch

from gym_bincover import evaluate
from gym_bincover.baselines import Index

torch.set_num_threads(1)
torch.manual_seed(0)
with tempfile.TemporaryDirectory() as dataset_directory:
    os.environ["MINARI_DATASETS_PATH"] = dataset_directory  # leave this out to keep the dataset
    # Only an episode's last step has an info, so leave record_infos off. The mask is in each obs.
    # The default format, HDF5, needs h5py, which has no build for Python 3.15.
    env = minari.DataCollector(gymnasium.make("gym_bincover/Bounded10-v0"), data_format="arrow")
    teacher = Index()
    for seed in range(1_000_000, 1_000_010):
        (obs, _), done = env.reset(seed=seed), False
        teacher.reset(env.unwrapped.problem, obs)
        while not done:
            obs, _, done, _, _ = env.step(teacher.act(obs))
    env.create_dataset("bincover/index-v0", algorithm_name="index", description="Bounded10")
    env.close()

    dataset = minari.load_dataset("bincover/index-v0")
    print("The dataset rebuilds its environment:", dataset.recover_environment().spec.id)
    episodes = list(dataset.iterate_episodes())

keys, network = (
    ("item", "open_bins", "action_mask"),
    torch.nn.Sequential(torch.nn.Linear(21, 64), torch.nn.ReLU(), torch.nn.Linear(64, 10)),
)


def logits(obs):
    item, open_bins, mask = (torch.as_tensor(obs[key]) for key in keys)
    inputs = torch.cat([torch.nn.functional.one_hot(item, 11), open_bins], dim=-1).float()
    return network(inputs).masked_fill(mask == 0, -1e8)


seen = {
    key: np.concatenate([episode.observations[key][:-1] for episode in episodes]) for key in keys
}
actions = torch.as_tensor(np.concatenate([episode.actions for episode in episodes]))
optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
for _ in range(300):
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(logits(seen), actions).backward()
    optimizer.step()

policies = {"dnf": "dnf", "trained": lambda obs: int(logits(obs).argmax())}
print(evaluate(policies, "Bounded10", episodes=20))
